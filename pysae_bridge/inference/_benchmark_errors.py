"""The MSEs, intervals and joint errors of benchmarked estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysae_bridge._errors import EstimateWarning, InputError, listing, warn
from pysae_bridge._indicators import is_total
from pysae_bridge._results import normal_quantile
from pysae_bridge._tables import where
from pysae_bridge.inference._levels import companions, level_links
from pysae_bridge.inference._rows import ChosenRows
from pysae_native.inference.benchmarked_replicates import BenchmarkedReplicates
from pysae_native.inference.benchmarking import move_interval
from pysae_native.inference.margins import MarginAdjustment
from pysae_native.inference.sources import SummedErrors, posterior_summaries, with_published_mse
from pysae_native.replicates.intervals import critical_value
from pysae_native.replicates.joint import DeferredErrors, FactorErrors, JointErrors, picking


@dataclass(frozen=True, eq=False)
class BenchmarkedFigures:
    """The new figures of the `rows` that are returned."""

    rows: ChosenRows
    estimate: np.ndarray
    mse: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    errors: JointErrors | None


def beside_replicates(
    rows: ChosenRows, adjusted: Sequence[str], after: np.ndarray, *, covers: bool
) -> BenchmarkedFigures:
    """Keep the model's errors. If the MSE `covers` the adjustment, that counts as a bias."""
    before, mse, lower, upper = map(rows.numbers, ("estimate", "mse", "lower", "upper"))
    if left := [name for each in adjusted for name in companions(rows, each) if name not in adjusted]:
        warn(
            f"{listing(left)} has no target and is left as it is, so it no longer agrees with "
            f"{listing(adjusted)}. mse='replicates' moves both.",
            EstimateWarning,
        )
    bias, errors = covers * (after - before), rows.record.errors
    if errors is not None:
        errors = DeferredErrors(
            _with_bias, (errors, rows.result.estimates.height, rows.positions, mse, np.nan_to_num(bias))
        )
    interval = move_interval(before, after, lower, upper, covers * normal_quantile(rows.record.confidence))
    return BenchmarkedFigures(rows, after, mse + bias**2, interval, errors)


def _with_bias(
    errors: JointErrors, size: int, rows: np.ndarray, mse: np.ndarray, bias: np.ndarray
) -> JointErrors:
    return SummedErrors((with_published_mse(errors, size, rows, mse), FactorErrors(shared=bias[:, None])))


def inside_replicates(
    rows: ChosenRows, adjustments: Sequence[MarginAdjustment], after: np.ndarray, seed: int, *, rounded: bool
) -> BenchmarkedFigures:
    """Benchmark every replicate of all the `rows`. In `after`, only the adjusted level has moved."""
    before, mse, lower, upper = map(rows.numbers, ("estimate", "mse", "lower", "upper"))
    source, labels, links = rows.errors, rows.table["domain"], level_links(rows, adjustments)
    for each in adjustments:
        unknown = ~rows.known[each.rows]
        if unknown.any() or any(np.isnan(margin.variance).any() for margin in each.margins):
            lacking = (
                f"the estimates in {where(unknown, labels.gather(each.rows))}"
                if unknown.any()
                else "some targets"
            )
            raise InputError(
                f"mse='replicates' needs an MSE for {lacking}. Supply it, or use mse='adjusted'."
            )
    moved = np.diff(links.indptr) > 0
    estimate = np.where(moved, before + links @ np.nan_to_num(after - before), before)
    for each in adjustments:
        estimate[each.rows] = after[each.rows]
    if rounded:
        totals = (
            rows.table["indicator"].is_in([name for name in rows.indicators if is_total(name)]).to_numpy()
        )
        estimate = np.where(
            moved & totals & (np.abs(estimate - np.rint(estimate)) < 1e-6), np.rint(estimate), estimate
        )
    inside = np.clip(estimate, np.minimum(rows.limits[0], before), np.maximum(rows.limits[1], before))
    if (cut := moved & ~np.isclose(inside, estimate, rtol=1e-9, atol=1e-12)).any():
        warn(
            f"The adjustment stops at the edge of the range in {where(cut, labels)}, so their level does not "
            "quite add up. Benchmark the level with most areas.",
            EstimateWarning,
        )
    estimate = np.where(moved, inside, before)

    errors = BenchmarkedReplicates(
        source, before, estimate, np.nan_to_num(mse), tuple(adjustments), links, seed
    ).errors()
    weights, confidence = picking(np.flatnonzero(moved), moved.size), rows.record.confidence
    new_mse, lower, upper = mse.copy(), lower.copy(), upper.copy()
    new_mse[moved] = np.where((found := errors.variance(weights)) > 1e-12 * mse[moved], found, 0.0)
    if errors.posterior:
        lower[moved], upper[moved], _ = posterior_summaries(errors, weights, confidence)
    else:
        # Each limit stays as many standard errors from the estimate as before, so a skewed interval stays
        # skewed.
        normal = critical_value(np.inf, confidence) * np.sqrt(new_mse)
        with np.errstate(invalid="ignore", divide="ignore"):
            down, up = (
                np.where(mse > 0, arm * np.sqrt(new_mse / mse), normal)
                for arm in (before - lower, upper - before)
            )
        down = np.where(lower <= rows.limits[0], np.maximum(down, normal), down)
        up = np.where(upper >= rows.limits[1], np.maximum(up, normal), up)
        lower, upper = np.where(moved, estimate - down, lower), np.where(moved, estimate + up, upper)
    return BenchmarkedFigures(rows, estimate, new_mse, (lower, upper), errors)
