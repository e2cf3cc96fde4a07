"""From the targets of one indicator to its adjustment, with the checks of both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, listing, warn
from pysae_bridge._indicators import is_total
from pysae_bridge._labels import match_labels
from pysae_bridge._tables import where
from pysae_bridge.inference._areas import AreaFacts
from pysae_bridge.inference._rows import ChosenRows, find_rows, group_codes
from pysae_bridge.inference._targets import Targets
from pysae_native.inference.margins import Margin, MarginAdjustment, round_to_margins

_LARGE_GAP = 0.25
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class BenchmarkOptions:
    method: str
    totals: bool
    counts: bool
    rounded: bool


@dataclass(frozen=True, eq=False)
class _NamedMargin:
    """A margin on the scale of totals. Dividing by `unit` gives the figures that the user wrote."""

    margin: Margin
    names: np.ndarray
    unit: np.ndarray


def adjust(
    rows: ChosenRows, areas: AreaFacts, targets: Sequence[Targets], options: BenchmarkOptions
) -> tuple[MarginAdjustment, np.ndarray]:
    """The adjustment of the rows of one indicator, and their new estimates."""
    indicator, labels, estimate = rows.indicators[0], rows.table["domain"], rows.numbers("estimate")
    if np.isnan(estimate).any():
        raise InputError(
            f"'{indicator}' has no estimate in {where(np.isnan(estimate), labels)}, so the areas cannot add "
            "up to the target. Benchmark a result that covers them, such as that of a model."
        )
    plain = options.counts or is_total(indicator)
    if options.rounded and not plain:
        raise InputError(
            f"rounded=True is for counts, and '{indicator}' is a mean or a rate. Benchmark its totals, as "
            "aggregate(totals=True) gives them, or pass counts=True if the estimates are counts."
        )
    weight = np.ones(estimate.size) if plain else areas.require_size(indicator)
    named = [_margin(rows, areas, each, options) for each in targets]
    limits = rows.record.limits_of(indicator)
    limits = (0.0, limits[1]) if options.counts and estimate.min() >= 0 else limits
    spread, proportional = _spread(rows, options.method), options.method == "ratio"
    adjustment = MarginAdjustment(
        rows.positions, weight, spread, tuple(each.margin for each in named), limits, proportional
    )
    adjustment = _agreeing(adjustment, indicator, options.rounded)
    found = adjustment.apply(estimate[None], [margin.target[None] for margin in adjustment.margins])
    for each, margin in zip(named, adjustment.margins, strict=True):
        sums = adjustment.sums(margin)
        scale = np.maximum(np.abs(margin.target), sums @ np.abs(estimate))
        missed = (np.abs(sums @ found.estimate - margin.target) > 1e-8 * scale) | (each.unit == 0)
        if missed.any():
            others = ", or the margins contradict each other" * (len(named) > 1)
            raise InputError(
                f"The target of '{indicator}' cannot be met in {listing(each.names[missed])}: its areas have "
                f"no size, nothing for method='{options.method}' to scale, or no room within {limits[0]:g} "
                f"to {limits[1]:g}{others}. Check the target's unit, or use method='difference'."
            )
        before = sums @ estimate
        # A direct estimate of a small region may be far off by chance alone.
        chance = _STANDARD_ERRORS * np.sqrt(np.nan_to_num(margin.variance))
        far = np.abs(margin.target - before) > np.maximum(_LARGE_GAP * scale, chance)
        if far.any():
            warn(
                f"The target of '{indicator}' is far from the estimates in {listing(each.names[far])}: the "
                f"first is {(margin.target / each.unit)[far][0]:g}, against "
                f"{(before / each.unit)[far][0]:g}. Check its unit, and totals= or counts=.",
                EstimateWarning,
            )
    if found.held.any():
        warn(
            f"The adjustment of '{indicator}' stops at the edge of its range in {where(found.held, labels)}, "
            "and the other areas take up the rest.",
            EstimateWarning,
        )
    if not options.rounded:
        return adjustment, found.estimate
    whole = round_to_margins(found.estimate, [margin.group for margin in adjustment.margins])
    if whole is None:
        raise InputError(
            f"No rounding of '{indicator}' keeps all its margins. Use two margins, or no rounded=."
        )
    return adjustment, whole


def _agreeing(adjustment: MarginAdjustment, indicator: str, rounded: bool) -> MarginAdjustment:
    """The adjustment with margins that add up to the same whole and, if asked, are whole numbers."""
    margins = adjustment.margins
    if rounded:
        margins = (replace(margins[0], target=np.rint(margins[0].target)), *margins[1:])
    targets = [target[0] for target in adjustment.reconciled([margin.target[None] for margin in margins])]
    for margin, target in zip(margins[1:], targets[1:], strict=True):
        gap = np.abs(target - margin.target).sum() / (np.abs(margin.target).sum() or 1.0)
        if (
            np.abs(target - margin.target).sum()
            <= 1e-9 * np.abs(target).sum() + rounded * margins[0].target.size / 2
        ):
            continue
        found = f"The margins of '{indicator}' do not add up to the same whole: they differ by {gap:.2%}."
        if not (margin.variance.any() or margins[0].variance.any()):
            raise InputError(f"{found} No estimates can meet both. Correct the targets.")
        warn(f"{found} The first is met, and the later one is scaled to agree with it.", EstimateWarning)
    if rounded:
        for index, (margin, target) in enumerate(zip(margins, targets, strict=True)):
            whole = round_to_margins(target, [adjustment.linked(margin)[1]])
            targets[index] = target if whole is None else whole
    return replace(
        adjustment, margins=tuple(replace(m, target=t) for m, t in zip(margins, targets, strict=True))
    )


def _spread(rows: ChosenRows, method: str) -> np.ndarray:
    indicator, estimate, mse = rows.indicators[0], rows.numbers("estimate"), rows.numbers("mse")
    if method == "ratio" and estimate.min() < 0 < estimate.max():
        raise InputError(
            f"method='ratio' needs estimates of one sign, but '{indicator}' is negative in "
            f"{where(estimate < 0, rows.table['domain'])}. Use method='difference' or 'mse_weighted'."
        )
    if method == "mse_weighted" and not (mse >= 0).all():
        raise InputError(
            f"method='mse_weighted' needs the MSE of '{indicator}', which is missing or negative in "
            f"{where(~(mse >= 0), rows.table['domain'])}. Estimate it, or use method='ratio'."
        )
    return {"ratio": np.abs(estimate), "difference": np.ones(estimate.size), "mse_weighted": mse}[method]


def _margin(rows: ChosenRows, areas: AreaFacts, targets: Targets, options: BenchmarkOptions) -> _NamedMargin:
    indicator = rows.indicators[0]
    group, names = _groups(rows.table, [areas.regions[name] for name in targets.region_columns], targets)
    unit: np.ndarray = np.ones(targets.values.size)
    if not (options.totals or options.counts or targets.are_totals):
        unit = np.bincount(group, areas.require_size(indicator))
    return _NamedMargin(Margin(group, targets.values * unit, targets.variances * unit**2), names, unit)


def _groups(table: pl.DataFrame, regions: list[pl.Series], targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The position of each row's target, and a name for each target."""
    if ("period" in table.columns) != (targets.periods is not None):
        raise InputError("Only one of result and target has periods. Give a panel a target for each period.")
    ours, theirs, count = regions, list(targets.regions), targets.values.size
    if targets.periods is not None:
        ours, theirs = [*ours, table["period"]], [*theirs, targets.periods]
    for own, given in zip(ours, theirs, strict=True):
        match_labels(own, given, source="the result", target="target", remedy="Add them.")
    names = np.array(
        [" in ".join(map(str, each)) for each in zip(*theirs, strict=True)] or ["the whole"] * count
    )
    codes = group_codes(theirs, count)[0]
    if codes.max() + 1 < count:
        repeated = listing(names[np.bincount(codes)[codes] > 1])
        raise InputError(f"target has several figures for {repeated}. Keep one, or pass region=.")
    group = find_rows(ours, theirs) if ours else np.zeros(table.height, dtype=np.int64)
    if (group < 0).any():
        raise InputError(
            f"target has no figure for the region and period of {where(group < 0, table['domain'])}."
        )
    unused = np.bincount(group, minlength=count) == 0
    if unused.any():
        raise InputError(f"No area of the result lies in {listing(names[unused])}. Remove these from target.")
    return group, names
