"""Differences between areas, and change between two periods or two surveys."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    DataWarning,
    InputError,
    listing,
    records_warnings,
    resolve_seed,
    switch,
    warn,
)
from pysae_bridge._labels import find_labels, label_text, why_unmatched
from pysae_bridge._record import UNBOUNDED
from pysae_bridge._results import Result, estimate_table
from pysae_bridge._tables import as_frame, as_series
from pysae_bridge.inference._areas import own_sizes
from pysae_bridge.inference._persons import warn_if_change_mixes_units
from pysae_bridge.inference._rows import ChosenRows, Names, find_rows, group_codes
from pysae_native.indicators.definitions import NAMES
from pysae_native.inference import combinations
from pysae_native.inference.combinations import combine, first_minus_second
from pysae_native.inference.sources import SummedErrors
from pysae_native.replicates.joint import JointErrors, picking

_MOST_PAIRS = 2_000_000
_NAMED = {*NAMES, "total", "proportion", "ratio"}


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


@records_warnings
def panel_change(
    result: Result,
    before: Any,
    after: Any,
    *,
    indicators: Names,
    simultaneous: bool,
    confidence: float | None,
    seed: int | None,
) -> Result:
    rows = ChosenRows.of(result, indicators)
    if "period" not in rows.table.columns:
        raise InputError("This result has no periods. To compare two surveys, use sb.change(before, after).")
    earlier, later = rows.having("period", [before], "before"), rows.having("period", [after], "after")
    if np.array_equal(earlier.positions, later.positions):
        raise InputError(f"before and after are both '{before}'. Name two different periods.")
    earlier, later = _paired(earlier, later, ["domain", "indicator"])
    both = ChosenRows(result, np.r_[later.positions, earlier.positions])
    title = f"{result.title}: change from {before} to {after}"
    return _change(earlier, later, both.errors, title, simultaneous, both.confidence(confidence), seed)


@records_warnings
def change(
    before: Result,
    after: Result,
    *,
    indicators: Names = None,
    simultaneous: bool = False,
    confidence: float | None = None,
    seed: int | None = None,
) -> Result:
    """Estimate how each area changed between two results whose errors are independent.

    That holds for direct estimates from independent surveys, and for models whose area effects are drawn
    anew. Where areas keep their effects from one year to the next, the MSE is too large. For rounds that
    share households or clusters, and for the most precise change, fit one panel and use its `change` method.

    Parameters
    ----------
    before, after
        Two results for the same areas. Rows that only one of them has are named in a warning.
    indicators
        Those to compare. By default, all that both have.
    simultaneous, seed
        Whether all the intervals are to hold together. Their critical value is simulated, with this seed.
    confidence
        The level of the intervals. By default, that of `after`.

    Returns
    -------
    Result
        `estimate` is after minus before, and `estimates` gains `p_value`. `details` has `before` and `after`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> surveys = (sb.example_data(seed=seed).survey for seed in (1, 2))
    >>> before, after = (sb.direct("income", survey, domain="region", weights="weight") for survey in surveys)
    >>> sb.change(before, after).estimates["domain"].to_list()
    ['Centre', 'East', 'West']
    """
    earlier, later = ChosenRows.of(before, indicators), ChosenRows.of(after, indicators)
    if before is after or (
        before._record.errors is not None and before._record.errors is after._record.errors
    ):
        raise InputError(
            "before and after are the same result. For two periods of a panel, use its change method."
        )
    warn_if_change_mixes_units(earlier, later)
    # Two results of one indicator each may call it by the name of a column that carries the year.
    lone = (
        len(earlier.indicators) == len(later.indicators) == 1
        and not {*earlier.indicators, *later.indicators} & _NAMED
    )
    if earlier.keys != later.keys:
        raise InputError("Only one of before and after has periods or levels. Estimate both in the same way.")
    earlier, later = _paired(earlier, later, ["domain", *later.keys[lone:]])
    size = later.table.height
    halves = [picking(np.arange(size) + offset, 2 * size).T.tocsr() for offset in (0, size)]
    errors = SummedErrors((later.errors.combined(halves[0]), earlier.errors.combined(halves[1])))
    title = f"{after.title}: change between two surveys"
    return _change(earlier, later, errors, title, simultaneous, later.confidence(confidence), seed)


def _paired(before: ChosenRows, after: ChosenRows, keys: list[str]) -> tuple[ChosenRows, ChosenRows]:
    """The rows that both have, in the order of `after`."""
    partner = find_rows([after.table[key] for key in keys], [before.table[key] for key in keys])
    if (partner < 0).all():
        areas = label_text(before.table["domain"]), label_text(after.table["domain"])
        raise InputError(
            f"before and after have no row in common: one has {listing(before.indicators)} in "
            f"{listing(areas[0])}, the other {listing(after.indicators)} in "
            f"{listing(areas[1])}.{why_unmatched(*areas)}"
        )
    unpaired = {"before": before.table.filter(~np.isin(np.arange(before.table.height), partner))}
    unpaired["after"] = after.table.filter(partner < 0)
    for side, table in unpaired.items():
        if table.height:
            warn(
                f"{table.height:,} rows of {side} have no partner, and get no change: "
                f"{listing(table['indicator'])} in {listing(table['domain'])}.",
                DataWarning,
            )
    return before.only(partner[partner >= 0]), after.only(partner >= 0)


def _change(
    before: ChosenRows,
    after: ChosenRows,
    errors: JointErrors,
    title: str,
    together: bool,
    confidence: float,
    seed: int | None,
) -> Result:
    """`errors` covers the rows of `after`, and then those of `before`."""
    table, size = after.table, after.table.height
    weights = first_minus_second(np.arange(size), size + np.arange(size), 2 * size)
    estimate, mse, n = (np.r_[after.numbers(name), before.numbers(name)] for name in ("estimate", "mse", "n"))
    found = combine(estimate, mse, errors, weights, confidence)
    facts: dict[str, Any] = {
        "intervals": "simultaneous" if together else "pointwise",
        "confidence": confidence,
    }
    if together:
        facts["seed"] = seed = resolve_seed(seed)
        found = combinations.simultaneous(found, errors, weights, confidence, np.random.default_rng(seed))
    same_period = "period" in table.columns and table["period"].equals(before.table["period"])
    more = after.labelled(p_value=found.p_value).drop("domain", "indicator")
    more = more if same_period else more.drop("period", strict=False)
    estimates = estimate_table(
        table["domain"],
        table["indicator"],
        found.estimate,
        found.mse,
        np.minimum(n[:size], n[size:]),
        (table["in_sample"] & before.table["in_sample"]).to_numpy(),
        confidence=confidence,
        interval=(found.lower, found.upper),
    )
    # A region's change is the mean of its areas' changes only if their sizes stay the same.
    sizes = own_sizes(before), own_sizes(after)
    same_sizes = sizes[0] is not None and sizes[1] is not None and np.array_equal(sizes[0], sizes[1])
    return Result(
        title=title,
        facts=facts,
        warnings=tuple(dict.fromkeys([*before.result.warnings, *after.result.warnings])),
        estimates=estimates.hstack(more),
        details=pl.DataFrame({"before": estimate[size:], "after": estimate[:size]}, nan_to_null=True),
        _record=replace(
            after.record,
            kind="change",
            period=after.record.period if same_period else None,
            limits=dict.fromkeys(after.indicators, UNBOUNDED),
            sizes=sizes[1] if same_sizes else None,
            confidence=confidence,
            errors=errors.combined(weights),
            withheld={**before.record.withheld, **after.record.withheld},
        ),
    )
