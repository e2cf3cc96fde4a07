"""Change between two periods of a panel, or between two surveys."""

from __future__ import annotations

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
    warn,
)
from pysae_bridge._labels import label_text, why_unmatched
from pysae_bridge._record import UNBOUNDED
from pysae_bridge._results import Result, estimate_table
from pysae_bridge.inference._areas import own_sizes
from pysae_bridge.inference._persons import warn_if_change_mixes_units
from pysae_bridge.inference._rows import ChosenRows, Names, find_rows
from pysae_native.indicators.definitions import NAMES
from pysae_native.inference import combinations
from pysae_native.inference.combinations import combine, first_minus_second
from pysae_native.inference.sources import SummedErrors
from pysae_native.replicates.joint import JointErrors, picking

_NAMED = {*NAMES, "total", "proportion", "ratio"}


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
    simultaneous: bool,
    confidence: float,
    seed: int | None,
) -> Result:
    """`errors` covers the rows of `after`, and then those of `before`."""
    table, size = after.table, after.table.height
    weights = first_minus_second(np.arange(size), size + np.arange(size), 2 * size)
    estimate, mse, n = (np.r_[after.numbers(name), before.numbers(name)] for name in ("estimate", "mse", "n"))
    found = combine(estimate, mse, errors, weights, confidence)
    facts: dict[str, Any] = {
        "intervals": "simultaneous" if simultaneous else "pointwise",
        "confidence": confidence,
    }
    if simultaneous:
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
