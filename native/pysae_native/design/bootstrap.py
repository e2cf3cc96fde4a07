"""Resampling a survey: bootstrap weights and rows, and the calibration of each replicate."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pysae_native.design.calibration import calibrate
from pysae_native.design.groups import divide, group_rows
from pysae_native.design.linear import weighted_sums
from pysae_native.design.sample import Calibrated, Design, Stage


def _resamples(stage: Stage, rank: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """How often each cluster is drawn, n - 1 draws in a stratum of n. Clusters are taken in order of
    their units' `rank`, so that the order of the rows does not change a seeded result."""
    lowest = np.full(len(stage.stratum), len(rank))
    np.minimum.at(lowest, stage.cluster, rank)
    order = np.lexsort((lowest, stage.stratum))
    first = np.repeat(np.cumsum(stage.count) - stage.count, stage.count - 1)
    choices = np.repeat(stage.count, stage.count - 1)
    while True:
        yield np.bincount(order[first + rng.integers(choices)], minlength=len(order))


def repeated_rows(design: Design, rank: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Replicates as row numbers, for a statistic that takes no weights: first-stage clusters are repeated
    as often as they are drawn. Of the finite-population correction, only complete strata are honoured."""
    stage = design.stages[0]
    fixed = ((stage.count == 1) | (stage.share == 0))[stage.stratum]
    for times in _resamples(stage, rank, rng):
        yield np.repeat(np.arange(len(rank)), np.where(fixed, 1, times)[stage.cluster])


def rescaled_weights(
    design: Design, rank: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray | None]:
    """Replicate weights under which a total has exactly the variance that `Domains.variance` gives it.

    In each stratum n - 1 of the n clusters are drawn with replacement, and a cluster drawn m times has its
    weights multiplied by 1 + s (m n / (n - 1) - 1), where s² is 1 - f (Rao, Wu and Yue 1992). A later stage
    does the same, with s² divided by the mean square of the earlier factors. Calibrated weights are
    calibrated again; a replicate in which that fails is None.
    """
    known = design.calibrated
    for draws in zip(*(_resamples(stage, rank, rng) for stage in design.stages), strict=True):
        weights = (design.weights if known is None else known.base_weights).copy()
        mean_square = np.ones(len(design.stages[0].count))
        for stage, times in zip(design.stages, draws, strict=True):
            deviation = times * divide(stage.count, stage.count - 1, 0.0)[stage.stratum] - 1
            alone = stage.single[stage.stratum]
            deviation[alone] = rng.choice([-1.0, 1.0], np.count_nonzero(alone))
            variance = np.where(stage.scale > 0, stage.share, 0.0) / mean_square
            weights *= (1 + np.sqrt(variance)[stage.stratum] * deviation)[stage.cluster]
            mean_square = (mean_square * (1 + variance))[stage.stratum]
        yield weights if known is None else recalibrated(weights, known, design.weights)


def recalibrated(weights: np.ndarray, known: Calibrated, calibrated: np.ndarray) -> np.ndarray | None:
    """A replicate's weights, calibrated to the totals that the full sample's meet; None if that fails."""
    totals = weighted_sums(known.x, calibrated, known.group, known.n_groups)
    again = calibrate(
        weights, known.x, totals, distance=known.distance, group=known.group, instrument=known.instrument
    )
    return again.weights if again.met.all() else None


def resampled_rows(strata: np.ndarray, replicates: int, draw: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """(replicates, n) row numbers of the ordinary bootstrap, within (n,) `strata`.

    `draw(m, count)` gives `count` integers below m. Strata draw in turn; within one, the first position of
    every replicate is filled before the second. A stratum of one row draws nothing.
    """
    chosen = np.empty((replicates, len(strata)), dtype=np.int32)
    for rows in group_rows(strata, int(strata.max()) + 1):
        if len(rows) > 1:
            chosen[:, rows] = rows[draw(len(rows), len(rows) * replicates)].reshape(-1, replicates).T
        else:
            chosen[:, rows] = rows
    return chosen
