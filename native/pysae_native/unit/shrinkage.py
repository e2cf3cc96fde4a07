"""Best linear prediction of the random effects from group means, and the coefficients that go with it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.unit.groups import Groups
from pysae_native.unit.sums import GroupedDesign, Sums, times


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """Variance components for a batch of responses; arrays are (B,)."""

    area: np.ndarray
    cluster: np.ndarray
    unit: np.ndarray
    converged: np.ndarray
    deviance: np.ndarray | None = None  # -2 ln L in the orthonormal basis, for likelihood methods

    @classmethod
    def one_level(
        cls,
        clustered: bool,
        group: np.ndarray,
        unit: np.ndarray,
        converged: np.ndarray,
        deviance: np.ndarray | None = None,
    ) -> VarianceComponents:
        """For a model whose only effects are those of the finest groups."""
        absent = np.zeros_like(group)
        return cls(*((absent, group) if clustered else (group, absent)), unit, converged, deviance)


class Shrinkage:
    """Predictors of u_d and v_c from group means r_c = u_d + v_c + error, with Var(error) = σ_e²·noise.

    With λ_u = σ_u²/σ_e², λ_v = σ_v²/σ_e², h_c = 1/(λ_v + noise_c) and H_d = Σ_c h_c:

        û_d = γ_d Σ h_c r_c / H_d,   γ_d = λ_u H_d / (1 + λ_u H_d)
        v̂_c = γ_c (r_c - û_d),       γ_c = λ_v h_c

    Without clusters each domain is its own group and λ_v = 0. Ratios are (B,); values are
    (B or 1, G, columns).
    """

    def __init__(
        self, noise: np.ndarray, parents: Groups, area_ratio: np.ndarray, cluster_ratio: np.ndarray
    ) -> None:
        self.parents = parents
        self.precision = 1 / (cluster_ratio[:, None] + noise)
        self.cluster_factor = cluster_ratio[:, None] * self.precision
        self.cluster_remainder = noise * self.precision
        signal = area_ratio[:, None] * parents.total(self.precision)
        self.area_remainder = 1 / (1 + signal)
        self.area_factor = signal * self.area_remainder
        # û_d = Σ_c area_weight_c · r_c
        self.area_weight = area_ratio[:, None] * parents.spread(self.area_remainder) * self.precision

    def area_effect(self, values: np.ndarray) -> np.ndarray:
        return self.parents.total(self.area_weight[..., None] * values, axis=-2)

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """r_c - û_d, in a form that keeps its digits when γ_d is close to 1."""
        means = self.parents.mean(values, self.precision[..., None], axis=-2)
        kept = self.parents.spread(means * self.area_remainder[..., None], axis=-2)
        return values - self.parents.spread(means, axis=-2) + kept


def solve_coefficients(sums: Sums, shrinkage: Shrinkage) -> np.ndarray:
    """(B, p) solutions of Σ_i w_i x_i (y_i - x_i'β - û_d(β) - v̂_c(β)) = 0.

    This is You and Rao's (2002) estimator, eqs. (16) and (17) of Haslett, Isidro and Jones
    (2010). With equal survey weights it is generalised least squares.
    """
    weighted = np.swapaxes(sums.design_means * (sums.size * shrinkage.cluster_remainder)[..., None], -1, -2)
    left = sums.within_design + weighted @ shrinkage.deviation(sums.design_means[None])
    right = sums.within_cross + times(weighted, shrinkage.deviation(sums.response_means[..., None])[..., 0])
    return np.linalg.solve(left, right[..., None])[..., 0]


def instruments(design: GroupedDesign, shrinkage: Shrinkage) -> np.ndarray:
    """(n, p) matrix Z with which `solve_coefficients` solves Z'(y - Xβ) = 0, for a batch of one."""
    parents = shrinkage.parents
    direct = design.means * (design.size * shrinkage.cluster_remainder[0])[:, None]
    by_group = direct - shrinkage.area_weight[0][:, None] * parents.spread(parents.total(direct, 0), 0)
    by_unit = design.groups.spread(by_group / design.size[:, None], axis=0)
    return design.weighted_centred + design.weights[:, None] * by_unit
