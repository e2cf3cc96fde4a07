"""Differences between areas, with their errors and tests."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    InputError,
    listing,
    resolve_seed,
    switch,
)
from pysae_bridge._labels import find_labels, label_text, why_unmatched
from pysae_bridge._results import Result
from pysae_bridge._tables import as_frame, as_series
from pysae_bridge.inference._rows import ChosenRows, Names, find_rows, group_codes
from pysae_native.inference import combinations
from pysae_native.inference.combinations import combine, first_minus_second

_MOST_PAIRS = 2_000_000


def differences(
    result: Result,
    pairs: Any,
    *,
    indicators: Names,
    level: str | None,
    period: Any,
    simultaneous: bool,
    confidence: float | None,
    seed: int | None,
) -> pl.DataFrame:
    switch("simultaneous", simultaneous)
    rows = ChosenRows.of(result, indicators, level, period)
    rows = rows.at_one_level(level) if pairs is None else rows
    first, second = _all_pairs(rows) if pairs is None else _read_pairs(pairs, rows)
    keys = [rows.table[name] for name in rows.keys if name != "level"]
    kinds = group_codes(keys, rows.table.height)[1]
    pair, kind = np.repeat(np.arange(len(first)), kinds.size), np.tile(kinds, len(first))
    ends = np.array(
        [
            find_rows(
                [labels.gather(pair), *(key.gather(kind) for key in keys)], [rows.table["domain"], *keys]
            )
            for labels in (first, second)
        ]
    )
    if (absent := (ends < 0).any(axis=0)).any():
        named = [f"{first[i]} - {second[i]}" for i in np.unique(pair[absent]).tolist()]
        raise InputError(
            f"The pairs {listing(named)} lack a row for some period or indicator. Choose one that both areas "
            "have in period= or indicators=."
        )
    used, ends = np.unique(ends, return_inverse=True)
    rows, ends = rows.only(used), ends.reshape(2, -1)
    weights, confidence = first_minus_second(ends[0], ends[1], used.size), rows.confidence(confidence)
    found = combine(rows.numbers("estimate"), rows.numbers("mse"), rows.errors, weights, confidence)
    if simultaneous:
        rng = np.random.default_rng(resolve_seed(seed))
        found = combinations.simultaneous(found, rows.errors, weights, confidence, rng)
    rows.warn_of_unknown("Their differences have no MSE.")
    table = rows.table[ends[0]]
    figures = {name: value for name, value in vars(found).items() if name != "freedom"}
    return table.select(
        pl.col("domain").alias("first"),
        rows.table["domain"].gather(ends[1]).alias("second"),
        "indicator",
        *(pl.Series(name, values, nan_to_null=True) for name, values in figures.items()),
        *(key.name for key in keys[1:]),
    )


def _all_pairs(rows: ChosenRows) -> tuple[pl.Series, pl.Series]:
    labels = rows.table["domain"].unique(maintain_order=True)
    if not 0 < rows.table.height * (len(labels) - 1) / 2 <= _MOST_PAIRS:
        raise InputError(
            f"All pairs need at least two areas, and may number at most {_MOST_PAIRS:,}, but the result has "
            f"{len(labels):,} areas. List the pairs, or choose fewer indicators."
        )
    first, second = np.triu_indices(len(labels), 1)
    return labels.gather(first), labels.gather(second)


def _read_pairs(pairs: Any, rows: ChosenRows) -> tuple[pl.Series, pl.Series]:
    """The two labels of each pair, as the result spells them."""
    example = "pairs must list pairs of areas, as in [('D01', 'D02')], or be a table of two columns"
    if isinstance(pairs, list | tuple | np.ndarray | zip) or (
        isinstance(pairs, Iterable) and iter(pairs) is pairs
    ):
        listed = list(pairs)
    else:
        listed = as_frame(pairs, "pairs").rows()
    if not listed or not all(
        isinstance(each, list | tuple | np.ndarray) and len(each) == 2 for each in listed
    ):
        raise InputError(f"{example}, but is {pairs!r:.80}.")
    first, second = (_labels([each[side] for each in listed], rows) for side in (0, 1))
    if (same := first == second).any():
        raise InputError(
            f"pairs compares {listing(first.filter(same))} with itself. Name two different areas."
        )
    return first, second


def _labels(given: list[Any], rows: ChosenRows) -> pl.Series:
    """A crossed domain may be given by its label, or as a tuple with a value for each of its columns."""
    own, crossed = rows.table["domain"], rows.domain_columns
    if len(crossed) > 1 and all(
        isinstance(each, list | tuple) and len(each) == len(crossed) for each in given
    ):
        parts = [
            as_series(list(part), name) for name, part in zip(crossed, zip(*given, strict=True), strict=True)
        ]
        positions = find_rows(parts, [rows.table[name] for name in crossed])
    else:
        positions = find_labels(as_series(given, "pairs"), own)
    if (positions < 0).any():
        absent, known = [str(given[i]) for i in np.flatnonzero(positions < 0)], label_text(own.unique())
        raise InputError(
            f"pairs names the areas {listing(absent)}, which the result does not have."
            f"{why_unmatched(absent, known)} It has {listing(own.head(1000))}."
        )
    labels = own.gather(positions)
    if "level" in rows.table.columns:
        areas = rows.table.select("domain", "level").unique()["domain"]
        if (repeated := labels.is_in(areas.filter(areas.is_duplicated()).to_list())).any():
            raise InputError(
                f"Several levels have an area {listing(labels.filter(repeated))}. Name one in level=."
            )
    return labels
