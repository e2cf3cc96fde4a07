"""Stata, SPSS and SAS files, and the value labels that they attach to codes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.files._extras import require
from pysae_bridge.files._numbers import whole_numbers_as_integers
from pysae_bridge.files._options import ReadOptions

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_labelled(path: Path, options: ReadOptions) -> pl.DataFrame:
    """Read a file of one of the `READERS`; every kind of declared missing value becomes null."""
    pyreadstat = require("pyreadstat", "formats")
    suffix = path.suffix.lower()
    arguments: dict[str, Any] = {} if suffix == ".por" else {"encoding": options.encoding}
    try:
        table, meta = getattr(pyreadstat, READERS[suffix])(str(path), **arguments)
        labels = meta.variable_value_labels
        if suffix == ".sas7bdat" and options.value_labels:
            labels = _catalogue_labels(pyreadstat, path, meta.variable_to_label, options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise options.error(
            f"it cannot be opened as a {suffix} file ({error}). If its text is in an old code page, set "
            "encoding; otherwise export it again."
        ) from error
    columns = []
    for name in table.columns:
        values = table[name]
        column = pl.from_pandas(values.infer_objects()).alias(name)
        if column.dtype == pl.String:
            column = column.replace("", None)  # These programs have no other missing text.
        # Stata has integer types of its own, which arrive as floats only where values are missing.
        if suffix != ".dta" or meta.readstat_variable_types[name].startswith("int"):
            column = whole_numbers_as_integers(column)
        columns.append(with_value_labels(column, labels.get(name, {}), options))
    return pl.DataFrame(columns)


def _catalogue_labels(
    pyreadstat: Any, path: Path, formats: Mapping[str, str], options: ReadOptions
) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue beside the data."""
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            sets = pyreadstat.read_sas7bcat(str(catalogue), encoding=options.encoding)[1].value_labels
            named = {_format_name(form): labels for form, labels in sets.items()}
            return {name: named.get(_format_name(form), {}) for name, form in formats.items()}
    return {}


def _format_name(form: str) -> str:
    """A SAS format without its width: `school8.` is `SCHOOL`."""
    return form.rstrip("0123456789.").upper()


def with_value_labels(column: pl.Series, labels: Mapping[Any, str], options: ReadOptions) -> pl.Series:
    """An Enum in the order of the codes, if every value has a label; else the codes."""
    wanted = options.columns is None or column.name in options.columns
    textual = column.dtype == pl.String
    # Labels of Stata's .a and SAS's .A have text for a code, though the column is numeric.
    codes = sorted(code for code in labels if isinstance(code, str) == textual and code == code)
    if not (options.value_labels and wanted and codes):
        return column
    observed = set(column.drop_nulls().unique().to_list())
    if not observed.issubset(codes):
        if met := [code for code in codes if code in observed]:
            listed = ", ".join(f"{code} = {labels[code]!r}" for code in met[:3])
            warn(
                f"Only some values of column {column.name!r} in '{options.name}' have a label ({listed}), so "
                "it keeps its codes. Recode any that mean missing; value_labels=False reads codes only.",
                DataWarning,
            )
        return column
    # Two districts may share a name, and must not become one.
    counts = Counter(labels[code] for code in codes)
    names = {
        code: labels[code]
        if counts[labels[code]] == 1
        else f"{labels[code]} ({str(code).removesuffix('.0')})"
        for code in codes
    }
    levels = pl.Enum(list(names.values()))
    if not observed:
        return pl.Series(column.name, [None] * column.len(), dtype=levels)
    mapping = {value: names[value] for value in observed}
    return column.replace_strict(mapping, default=None, return_dtype=pl.String).cast(levels)
