"""The bootstrap of the area-level model: the replicates of every structure, way of drawing and statistic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysae_native.area.likelihood import ModelFit
from pysae_native.area.mse import blup_mse
from pysae_native.errors import InputError
from pysae_native.r_random import RStream
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.replicates.tally import Tally

Draw = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives the effects and the sampling errors of one replicate, both (N,)."""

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
    # Loaded here, since a plain fit needs no sparse algebra.
    from pysae_native.area.spatial import SpatialCovariance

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
class Refit:
    """The `direct` estimates of one replicate, NaN if unsampled, and their `fit`."""

    direct: np.ndarray
    fit: Any


def area_replicates(
    fit: ModelFit,
    draw: Draw,
    count: int,
    *,
    refit: Callable[[np.ndarray], Any] | None = None,
    figures: Callable[[Any, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    redraw: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Replicates:
    """The replicates of a fitted model, one to a batch, each with its `Refit`.

    `refit(direct)` gives something with an `estimate` and `converged`; by default a fit like `fit`.
    `figures(refitted, truth)` gives the estimates and the truth on the scale on which they are published.
    """

    def make(_: range) -> Batch | None:
        effects, errors = draw()
        truth = fit.synthetic + effects
        direct = np.where(fit.structure.sampled, truth + errors, np.nan)
        refitted = (refit or fit.refit)(direct)
        if not (refitted.converged and np.isfinite(refitted.estimate).all()):
            return None
        estimate, truth = (refitted.estimate, truth) if figures is None else figures(refitted, truth)
        return Batch(estimate[None], truth[None], refits=(Refit(direct, refitted),))

    return Replicates(make, count, on_failure="redraw" if redraw else "drop", progress=progress)


@dataclass(frozen=True, eq=False)
class BootstrapMse:
    """`mse` and `corrected` are (N,), and NaN if no replicate could be used."""

    mse: np.ndarray
    corrected: np.ndarray | None


def bootstrap_mse(fit: ModelFit, replicates: Replicates, *, corrected: bool = False) -> BootstrapMse:
    """mse = E (EBLUP* - truth*)^2, with E the mean over the replicates.

    The bias-corrected version of Butar and Lahiri (2003) is

        2 (g1 + g2) - E (g1* + g2*) + E (EBLUP* - BLUP*)^2,

    where BLUP* keeps the original covariance parameters. It can be negative.
    """
    errors = correction = Tally.empty(fit.estimate.size)
    for batch in replicates:
        errors += Tally.of(batch.errors)
        if corrected:
            (each,) = batch.refits
            correction += Tally.of(
                (batch.estimate - fit.predict(each.direct)) ** 2 - blup_mse(each.fit).total
            )
    return BootstrapMse(errors.mean_square, 2 * blup_mse(fit).total + correction.mean if corrected else None)
