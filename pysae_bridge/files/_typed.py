"""The reading options on a column that has its type already, and the value labels attached to its codes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge._labels import label_text, require_unrounded
from pysae_bridge.files._numbers import without_missing_codes
from pysae_bridge.files._options import ReadOptions


def finished(column: pl.Series, options: ReadOptions, labels: Mapping[Any, str] | None = None) -> pl.Series:
    """The column after `missing_values`, `text` and `value_labels`, alike for every binary format."""
    textual = column.dtype == pl.String
    # Labels of Stata's .a and SAS's .A have text for a code, though the column is numeric.
    labels = {
        code: label
        for code, label in (labels or {}).items()
        if code is not None and isinstance(code, str) == textual and code == code
    }
    if options.missing_values:
        # A code is missing if it is listed itself, or if its label is.
        listed = [str(code) for code, label in labels.items() if label in options.missing_values]
        column = _without(column, [*options.missing_values, *listed])
    if column.name in options.text:
        require_unrounded(column, f"Column {column.name!r} of '{options.name}'")
        return label_text(column) if column.dtype.is_numeric() else column.cast(pl.String)
    if labels and options.value_labels and column.name not in options.unlabelled:
        return _labelled(column, dict(sorted(labels.items())), options)
    return column


def _without(column: pl.Series, missing: list[str]) -> pl.Series:
    if column.dtype.is_numeric():
        return without_missing_codes(column, missing)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Date):
        return column
    return column.clone().scatter(column.cast(pl.String).is_in(missing).arg_true(), None)


def _labelled(column: pl.Series, labels: Mapping[Any, str], options: ReadOptions) -> pl.Series:
    """An Enum in the order of the codes, if every value has a label and the call wants labels."""
    name, use = column.name, options.use
    distinct = column.drop_nulls().unique()
    observed = set((distinct.drop_nans() if distinct.dtype.is_float() else distinct).to_list())
    met = [code for code in labels if code in observed]
    listed = ", ".join(f"{_code_text(code)} = {labels[code]!r}" for code in met[:3])
    if len(met) < len(observed):
        if met:
            warn(
                f"Only some values of column {name!r} in '{options.name}' have a label ({listed}), so it "
                "keeps its codes. List any that mean missing in missing_values; value_labels=False reads "
                "codes only.",
                DataWarning,
            )
        return column
    # Labels that are all numbers, such as years, are the values that the user sees and means.
    worded = pl.Series([labels[code] for code in met], dtype=pl.String).cast(float, strict=False).has_nulls()
    if use is not None and worded and column.dtype != pl.String and name in use.numbers | use.codes:
        if name in use.numbers and not observed <= {0, 1}:
            warn(
                f"Column {name!r} of '{options.name}' has value labels ({listed}), and its codes were used "
                f"as numbers. If they are categories, compare them with a code, as in {name} == "
                f"{_code_text(met[0])}; value_labels=False confirms the numbers.",
                DataWarning,
            )
        return column
    # Two districts may share a name, and must not become one.
    counts = Counter(labels.values())
    names = {
        code: label if counts[label] == 1 else f"{label} ({_code_text(code)})"
        for code, label in labels.items()
    }
    levels = pl.Enum(list(names.values()))
    if not observed:
        return pl.Series(name, [None] * column.len(), dtype=levels)
    return column.replace_strict({code: names[code] for code in observed}, default=None, return_dtype=levels)


def _code_text(code: Any) -> str:
    return str(code).removesuffix(".0")
