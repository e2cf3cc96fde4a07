"""Henderson's (1953) method III: variance components from residual sums of squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.unit.groups import Groups
from pysae_native.unit.shrinkage import VarianceComponents
from pysae_native.unit.sums import GroupedDesign, Sums, times


@dataclass(frozen=True, eq=False)
class _Regression:
    """A regression on the covariates and on fixed effects for `blocks` of the finest groups, if any."""

    blocks: Groups | None
    root: np.ndarray  # (p, rank): F with FF' the pseudo-inverse of its cross-products
    loadings: np.ndarray  # (G, rank): group totals of its orthonormal covariates
    degrees: int


class Henderson:
    """Equates the residual sums of squares of nested regressions to their expectations.

    The regressions have no effects, then fixed effects for each level from the coarsest down.
    With M a regression's residual projection and Z_l the incidence matrix of level l,
    E(y'My) = Σ_l σ_l² tr(Z_l'MZ_l) + σ_e² tr M. With one level these are eqs. (19) and (20) of
    Haslett, Isidro and Jones (2010), and with two those of Stukel and Rao (1997). Degrees of
    freedom follow the rank, so covariates may be constant within groups.
    """

    def __init__(self, design: GroupedDesign, levels: list[Groups]) -> None:
        """`levels` partitions the finest groups, the coarsest first and the identity last."""
        self._design = design
        self._levels = levels
        self._regressions = [self._regression(blocks) for blocks in [None, *levels]]
        self._expectation = np.array(
            [[*(self._trace(fit, level) for level in levels), fit.degrees] for fit in self._regressions]
        )

    def estimate(self, sums: Sums, *, clustered: bool) -> VarianceComponents:
        """Negative estimates are raised to 0 after the equations are solved."""
        squares = np.array([self._residual_square(fit, sums) for fit in self._regressions])
        *levels, unit = np.maximum(np.linalg.solve(self._expectation, squares), 0.0)
        if len(levels) == 1:
            return VarianceComponents.one_level(clustered, levels[0], unit, unit > 0)
        return VarianceComponents(levels[0], levels[1], unit, unit > 0)

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """Exact covariance under normality of the untruncated estimates of (levels..., unit).

        Cov(y'M_i y, y'M_j y) = 2 tr(M_i V M_j V), and M_i M_j is the smaller of the two projections.
        """
        *effects, unit = variances
        count = len(self._regressions)
        squares = np.empty((count, count))
        for i in range(count):
            for j in range(i, count):
                trace = (
                    unit**2 * self._regressions[j].degrees + 2 * unit * self._expectation[j, :-1] @ effects
                )
                # The effects of the levels that regression j fits leave no trace in its residuals.
                for a in range(j, count - 1):
                    for b in range(j, count - 1):
                        trace += effects[a] * effects[b] * self._product(i, j, a, b)
                squares[i, j] = squares[j, i] = 2 * trace
        inverse = np.linalg.inv(self._expectation)
        return inverse @ squares @ inverse.T

    def _regression(self, blocks: Groups | None) -> _Regression:
        design = self._design
        means = self._centre(design.means, blocks, axis=0)
        totals = means * design.size[:, None]
        root = design.inverse_root(design.within + totals.T @ means)
        degrees = design.weights.size - root.shape[1] - (0 if blocks is None else blocks.count)
        return _Regression(blocks, root, totals @ root, degrees)

    def _centre(self, means: np.ndarray, blocks: Groups | None, axis: int) -> np.ndarray:
        if blocks is None:
            return means
        size = self._design.size[:, None] if axis == 0 else self._design.size
        return means - blocks.spread(blocks.mean(means, size, axis), axis)

    def _residual_square(self, fit: _Regression, sums: Sums) -> np.ndarray:
        means = self._centre(sums.response_means, fit.blocks, axis=-1)
        explained = sums.within_cross @ fit.root + times(fit.loadings.T, means)
        return sums.within_square + means**2 @ sums.size - np.sum(explained**2, axis=-1)

    def _trace(self, fit: _Regression, level: Groups) -> float:
        """tr(Z'MZ)."""
        size = self._design.size
        if fit.blocks is not None and fit.blocks.count >= level.count:
            return 0.0
        fixed = 0.0 if fit.blocks is None else np.sum(fit.blocks.total(size**2) / fit.blocks.total(size))
        return float(size.sum() - fixed - np.sum(level.total(fit.loadings, axis=0) ** 2))

    def _product(self, i: int, j: int, a: int, b: int) -> float:
        """The inner product of Z_a'M_i Z_b and Z_a'M_j Z_b, each a sparse matrix less one of low rank."""
        from scipy import sparse

        size = self._design.size

        def incidence(groups: Groups) -> sparse.csr_array:
            return sparse.csr_array((np.ones(size.size), (groups.codes, np.arange(size.size))))

        def factor(fit: _Regression) -> sparse.csr_array:
            """F with Z'MZ = diag(size) - FF' for the finest groups."""
            parts = [sparse.csr_array(fit.loadings)]
            if fit.blocks is not None:
                scale = size / np.sqrt(fit.blocks.spread(fit.blocks.total(size)))
                parts.append(sparse.diags_array(scale) @ incidence(fit.blocks).T)
            return sparse.hstack(parts, format="csr")

        left, right = incidence(self._levels[a]), incidence(self._levels[b])
        plain = left @ sparse.diags_array(size) @ right.T
        first, second = factor(self._regressions[i]), factor(self._regressions[j])
        product = (plain * plain).sum()
        for part in (first, second):
            product -= ((plain @ (right @ part)) * (left @ part)).sum()
        product += (((left @ first).T @ (left @ second)) * ((right @ first).T @ (right @ second))).sum()
        return float(product)
