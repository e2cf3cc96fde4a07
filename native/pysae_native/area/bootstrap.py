"""The bootstrap of the area-level model: one loop for every structure, way of drawing and statistic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pysae_native.area.likelihood import ModelFit
from pysae_native.area.mse import blup_mse
from pysae_native.area.spatial import SpatialCovariance
from pysae_native.errors import InputError
from pysae_native.r_random import RStream

Draw = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives the effects and the sampling errors of one replicate, both (N,)."""

ATTEMPTS_PER_REPLICATE = 20
MAX_RESAMPLED_AREAS = 5_000


def parametric_draws(fit: ModelFit, rng: np.random.Generator | RStream, *, skip_zero: bool = True) -> Draw:
    """Normal effects for all rows, then normal errors for the sampled ones.

    On R's stream, `skip_zero` draws nothing for a standard deviation of 0, as `rnorm` does.
    """

    def normals(deviation: np.ndarray) -> np.ndarray:
        if skip_zero and isinstance(rng, RStream):
            return rng.normal(deviation)
        return deviation * rng.standard_normal(deviation.size)

    return lambda: (fit.covariance.draw_effects(normals), fit.structure.draw_errors(normals))


def resampled_draws(fit: ModelFit, rng: np.random.Generator | RStream) -> Draw:
    """Resample the standardised innovations and residuals of a spatial fit with one row per area.

    With T = I - rho W, the pools are (T G P G T')^(-1/2) T effects and (Psi P Psi)^(-1/2) residuals,
    each centred and scaled to variance 1. Molina, Salvati and Pratesi (2009).
    """
    covariance, sampled = fit.covariance, fit.structure.sampled
    if not isinstance(covariance, SpatialCovariance) or covariance.structure.n_periods > 1:
        raise InputError("The nonparametric bootstrap is for the spatial model with neighbours only.")
    if sampled.size > MAX_RESAMPLED_AREAS:
        raise InputError(
            f"The nonparametric bootstrap needs dense area-by-area matrices, and takes at most "
            f"{MAX_RESAMPLED_AREAS:,} areas, not {sampled.size:,}. Use the parametric bootstrap."
        )
    point, spatial_filter = fit.point, covariance.filter
    rank = point.likelihood.n - point.likelihood.p
    variance = covariance.structure.within.sampling_covariance[sampled, 0, 0]
    projection = covariance.solve(np.eye(sampled.size))
    projection -= point.weighted_basis @ point.basis_covariance @ point.weighted_basis.T
    error_pool = _standardise(
        variance * point.projected[sampled],
        projection[np.ix_(sampled, sampled)] * np.outer(variance, variance),
        rank,
    )
    innovation_pool = np.zeros(sampled.size)
    if covariance.variance > 0:
        half = spatial_filter @ covariance.multiply(projection)
        spread = spatial_filter @ covariance.multiply(half.T)
        innovation_pool = np.sqrt(covariance.variance) * _standardise(
            spatial_filter @ fit.effects, spread, rank
        )

    def resample(pool: np.ndarray) -> np.ndarray:
        return rng.sample(pool, pool.size) if isinstance(rng, RStream) else rng.choice(pool, pool.size)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        effects, errors = covariance.spread(resample(innovation_pool)), np.zeros(sampled.size)
        errors[sampled] = np.sqrt(variance) * resample(error_pool)
        return effects, errors

    return draw


def _standardise(values: np.ndarray, covariance: np.ndarray, rank: int) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(eigenvalues > 0)[-rank:]
    pool = vectors[:, kept] @ (values @ vectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return (pool - pool.mean()) / (pool.std() or 1.0)


@dataclass(frozen=True, eq=False)
class Replicate:
    """The `truth` of every row, the `direct` estimates drawn round it (NaN if unsampled), and their `fit`."""

    truth: np.ndarray
    direct: np.ndarray
    fit: ModelFit


class Replicates:
    """The replicates of a fitted model, to iterate over. `used` and `failed` count them.

    A replicate fails if its fit does not converge or meets a singular matrix. It is then left out or, with
    `redraw`, drawn anew; there are at most 20 attempts for each replicate asked for.
    `progress(done, count)` is called after each replicate.
    """

    def __init__(
        self,
        fit: ModelFit,
        draw: Draw,
        count: int,
        *,
        refit: Callable[[np.ndarray], ModelFit] | None = None,
        redraw: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        self.fit, self.count, self.used, self.failed = fit, count, 0, 0
        self._draw, self._refit, self._redraw, self._progress = draw, refit or fit.refit, redraw, progress

    def __iter__(self) -> Iterator[Replicate]:
        self.used = self.failed = 0
        attempts = self.count * (ATTEMPTS_PER_REPLICATE if self._redraw else 1)
        while self.used < self.count and self.used + self.failed < attempts:
            replicate = self._attempt()
            if replicate is None:
                self.failed += 1
            else:
                self.used += 1
                yield replicate
            if self._progress:
                self._progress(self.used if self._redraw else self.used + self.failed, self.count)

    def _attempt(self) -> Replicate | None:
        effects, errors = self._draw()
        truth = self.fit.synthetic + effects
        direct = np.where(self.fit.structure.sampled, truth + errors, np.nan)
        try:
            refit = self._refit(direct)
        except np.linalg.LinAlgError:
            return None
        usable = refit.converged and np.isfinite(refit.estimate).all()
        return Replicate(truth, direct, refit) if usable else None


@dataclass(frozen=True, eq=False)
class BootstrapMse:
    """`mse` and `corrected` are (N,), and NaN if no replicate could be used."""

    mse: np.ndarray
    corrected: np.ndarray | None
    used: int
    failed: int


def bootstrap_mse(replicates: Replicates, *, corrected: bool = False) -> BootstrapMse:
    """mse = E (EBLUP* - truth*)^2, with E the mean over the replicates.

    The bias-corrected version of Butar and Lahiri (2003) is

        2 (g1 + g2) - E (g1* + g2*) + E (EBLUP* - BLUP*)^2,

    where BLUP* keeps the original covariance parameters. It can be negative.
    """
    fit = replicates.fit
    squares, correction = np.zeros(fit.estimate.size), np.zeros(fit.estimate.size)
    for replicate in replicates:
        estimate = replicate.fit.estimate
        squares += (estimate - replicate.truth) ** 2
        if corrected:
            correction += (estimate - fit.predict(replicate.direct)) ** 2 - blup_mse(replicate.fit).total
    used = replicates.used or np.nan
    adjusted = 2 * blup_mse(fit).total + correction / used if corrected else None
    return BootstrapMse(squares / used, adjusted, replicates.used, replicates.failed)
