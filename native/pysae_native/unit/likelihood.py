"""REML and ML estimates of the variance components, from per-group sums.

With V = σ_e² V₀, β and σ_e² are profiled out and the deviance is minimised over ratios λ:

    ln|V₀| + c·ln|X'V₀⁻¹X| + ν(1 + ln(2π r'V₀⁻¹r / ν))

REML has c = 1 and ν = n - p; ML has c = 0 and ν = n. For the effects with incidence matrix Z,
its slope in λ is tr(Z'V₀⁻¹Z) - c·tr((X'V₀⁻¹X)⁻¹X'V₀⁻¹ZZ'V₀⁻¹X) - ν|Z'V₀⁻¹r|² / r'V₀⁻¹r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.unit.groups import Groups
from pysae_native.unit.search import minimise_ratio
from pysae_native.unit.shrinkage import Shrinkage, VarianceComponents
from pysae_native.unit.sums import Sums, times


@dataclass(frozen=True, eq=False)
class _Profile:
    deviance: np.ndarray  # (B,)
    slope: np.ndarray
    unit_variance: np.ndarray
    coefficients: np.ndarray  # (B, p)
    inverse: np.ndarray  # (B or 1, p, p), of X'V₀⁻¹X


class UnitLikelihood:
    """The profiled likelihood of n units and p coefficients, restricted or not."""

    def __init__(self, n: int, p: int, *, restricted: bool) -> None:
        self.restricted = restricted
        self.degrees = n - p if restricted else n

    def one_level(self, sums: Sums, *, clustered: bool) -> VarianceComponents:
        """Effects for the groups of `sums` alone. Their variance is exactly 0 on the boundary."""
        ratio, converged, profile = self._best_ratio(sums, float(sums.size.mean()))
        unit = profile.unit_variance
        return VarianceComponents.one_level(clustered, ratio * unit, unit, converged, profile.deviance)

    def two_fold(self, sums: Sums, parents: Groups) -> VarianceComponents:
        """Effects for clusters and for their domains.

        At a given cluster ratio, the clusters' means merge into a one-level problem for the domains.
        """
        cluster_size = float(sums.size.mean())

        def solve(cluster_ratio: np.ndarray) -> tuple[VarianceComponents, np.ndarray]:
            spread = cluster_ratio[:, None] * sums.size
            precision = sums.size / (1 + spread)
            domain_size = cluster_size * float(parents.sizes.mean())
            area_ratio, converged, profile = self._best_ratio(sums.merge(precision, parents), domain_size)
            shrinkage = Shrinkage(1 / sums.size, parents, area_ratio, cluster_ratio)
            residual = shrinkage.deviation(sums.residual_means(profile.coefficients)[..., None])[..., 0]
            design_score = precision[..., None] * shrinkage.deviation(sums.design_means[None])
            slope = self._slope(
                np.sum(precision * (1 - shrinkage.area_weight), axis=-1),
                design_score.mT @ design_score,
                precision * residual,
                profile.inverse,
                profile.unit_variance,
            )
            unit, deviance = profile.unit_variance, profile.deviance + np.log1p(spread).sum(axis=-1)
            return VarianceComponents(
                area_ratio * unit, cluster_ratio * unit, unit, converged, deviance
            ), slope

        def objective(cluster_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            components, slope = solve(cluster_ratio)
            assert components.deviance is not None
            return components.deviance, slope

        cluster_ratio, converged = minimise_ratio(objective, cluster_size)
        best = solve(cluster_ratio)[0]
        return VarianceComponents(
            best.area, best.cluster, best.unit, best.converged & converged, best.deviance
        )

    def _best_ratio(self, sums: Sums, typical_size: float) -> tuple[np.ndarray, np.ndarray, _Profile]:
        def objective(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            profile = self._profile(sums, ratio)
            return profile.deviance, profile.slope

        ratio, converged = minimise_ratio(objective, typical_size)
        return ratio, converged, self._profile(sums, ratio)

    def _profile(self, sums: Sums, ratio: np.ndarray) -> _Profile:
        spread = ratio[:, None] * sums.size
        precision = sums.size / (1 + spread)
        information = sums.within_design + sums.between_design(precision)
        inverse = np.linalg.inv(information)
        between_cross = times(sums.design_means.mT, precision * sums.response_means)
        coefficients = times(inverse, sums.within_cross + between_cross)
        residual = sums.residual_means(coefficients)
        score = precision * residual
        square = sums.within_residual(coefficients) + np.sum(score * residual, axis=-1)
        unit_variance = np.maximum(square / self.degrees, np.finfo(float).tiny)
        deviance = np.log1p(spread).sum(axis=-1) + self.degrees * (1 + np.log(2 * np.pi * unit_variance))
        if self.restricted:
            deviance += np.linalg.slogdet(information)[1]
        design_square = sums.between_design(precision**2)
        slope = self._slope(precision.sum(axis=-1), design_square, score, inverse, unit_variance)
        return _Profile(deviance, slope, unit_variance, coefficients, inverse)

    def _slope(
        self,
        trace: np.ndarray,
        design_square: np.ndarray,
        residual_score: np.ndarray,
        inverse: np.ndarray,
        unit_variance: np.ndarray,
    ) -> np.ndarray:
        """`design_square` is X'V₀⁻¹ZZ'V₀⁻¹X (B, p, p), and `residual_score` is Z'V₀⁻¹r (B, G)."""
        slope = trace - np.sum(residual_score**2, axis=-1) / unit_variance
        if self.restricted:
            slope -= np.sum(design_square * inverse, axis=(-2, -1))
        return slope
