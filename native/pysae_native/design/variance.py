"""The one variance routine: the design variance of estimated totals, for all domains at once.

Every estimator is reduced to scores z, its weighted linearised values. With t the sum of z over a
cluster, each stage adds

    Σ_h share_h n_h / (n_h - 1) Σ_c (t_hc - mean_h t)²

(Särndal, Swensson and Wretman 1992, 4.3 and 5.5). A domain's scores are zero outside it, and those zeros
count: only the (domain, cluster) pairs that occur are stored, and the rest are added in closed form.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pysae_native.design.groups import (
    cross_codes,
    divide,
    group_count,
    group_cross,
    group_of,
    group_sum,
    over_group_total,
    spread,
)
from pysae_native.design.linear import Normal, apply, least_squares, normal_equations
from pysae_native.design.replicate_weights import Deviations
from pysae_native.design.sample import Design, Shared, Stage


class _Cells:
    """The (group, cluster) pairs of one stage that hold a unit, and their (group, stratum) blocks."""

    def __init__(self, stage: Stage, group: np.ndarray, n_groups: int) -> None:
        self.n_groups = n_groups
        self.of_unit, self.n_cells = cross_codes(group, stage.cluster)
        self.group = group_of(self.of_unit, self.n_cells, group)
        stratum = stage.stratum[group_of(self.of_unit, self.n_cells, stage.cluster)]
        self.block, self.n_blocks = cross_codes(self.group, stratum)
        self.block_group = group_of(self.block, self.n_blocks, self.group)
        self.block_stratum = block_stratum = group_of(self.block, self.n_blocks, stratum)
        single = stage.single[block_stratum]
        self.scale = stage.scale[block_stratum]
        self.random = stage.share[block_stratum] > 0
        self.centring = np.where(single, 0.0, 1 / stage.count[block_stratum])[:, None]
        self.absent = (stage.count[block_stratum] - group_count(self.block, self.n_blocks))[:, None]
        self.grand_centring = None
        if stage.centres_single:
            clusters = group_sum(stage.count[block_stratum], self.block_group, n_groups)
            self.grand_centring = over_group_total(single, clusters, self.block_group)[:, None]
        self.inflation = np.ones(n_groups)
        if stage.remedy == "average" and single.any():
            strata = group_count(self.block_group, n_groups)
            ratio = divide(strata, strata - group_sum(single, self.block_group, n_groups))
            self.inflation = np.where(strata > 0, ratio, 1.0)

    def covariance(self, left: np.ndarray, outer: _Cells, right: np.ndarray) -> np.ndarray:
        """(n_groups, p, q): covariance of each group's total of `left` with that of `right` over the
        group of `outer` that contains it."""
        t = group_sum(left, self.of_unit, self.n_cells)
        t_mean = group_sum(t, self.block, self.n_blocks) * self.centring
        if self.grand_centring is not None:
            assert outer is self and right is left
            t_mean += spread(group_sum(t, self.group, self.n_groups), self.block_group) * self.grand_centring
        if outer is self and right is left:
            u, u_mean, u_absent = t, t_mean, 0.0
        else:
            outer_cell = group_of(self.of_unit, self.n_cells, outer.of_unit)
            outer_block = group_of(self.block, self.n_blocks, outer.block[outer_cell])
            u = group_sum(right, outer.of_unit, outer.n_cells)
            u_sum = group_sum(u, outer.block, outer.n_blocks)[outer_block]
            u, u_mean = u[outer_cell], u_sum * self.centring
            u_absent = u_sum - group_sum(u, self.block, self.n_blocks)
        scale = self.scale[:, None]
        deviation = (t - t_mean[self.block]) * scale[self.block]
        present = group_cross(deviation, u - u_mean[self.block], self.group, self.n_groups)
        rest = group_cross(t_mean * scale, self.absent * u_mean - u_absent, self.block_group, self.n_groups)
        return present + rest


class Domains:
    """A design cut into domains, each of which keeps the whole design.

    `domain` is (n,), with -1 for a unit that is in the design and in no domain, such as one whose
    outcome is missing.
    """

    def __init__(self, design: Design, domain: np.ndarray | None = None, n_domains: int = 1) -> None:
        self.design = design
        self.domain = np.zeros(len(design.weights), np.intp) if domain is None else domain
        self.n_domains = n_domains

    @cached_property
    def _cells(self) -> list[_Cells]:
        return [_Cells(stage, self.domain, self.n_domains) for stage in self.design.stages]

    @cached_property
    def sample_size(self) -> np.ndarray:
        return group_count(self.domain, self.n_domains)

    @cached_property
    def estimated_size(self) -> np.ndarray:
        return self.sum(self.design.weights)

    @cached_property
    def one_cluster(self) -> np.ndarray:
        """Domains that lie in one randomly drawn cluster. Scores that sum to zero over a domain, as those
        of a mean do, then show no variance, whatever the true one is."""
        found = np.zeros(self.n_domains, dtype=bool)
        for cells in self._cells:
            random = group_sum(cells.random, cells.block_group, self.n_domains) > 0
            found |= random & (group_count(cells.group, self.n_domains) == 1)
        return found

    @cached_property
    def enumerated(self) -> np.ndarray:
        """Domains whose sampled units were all taken with certainty, and so show no variance."""
        random = sum(group_sum(cells.random, cells.block_group, self.n_domains) for cells in self._cells)
        return (
            (random == 0) & (self.sum(np.abs(self.design.weights - 1) > 1e-9) == 0) & (self.sample_size > 0)
        )

    def complete(self, size: np.ndarray | None) -> np.ndarray:
        """The `enumerated` domains that cannot have units outside the sample: their known `size` says so, or
        no stratum is shared by two domains, or the whole sample is a census."""
        if size is not None:
            return self.enumerated & (self.sample_size == size)
        return self.enumerated & (
            (self.fills_its_strata or self.enumerated.all())
            and not self.design.weights[self.domain < 0].any()
        )

    @property
    def fills_its_strata(self) -> bool:
        """Whether no stratum is shared by two domains."""
        cells = self._cells[0]
        return bool((np.bincount(cells.block_stratum[cells.block_group >= 0], minlength=1) <= 1).all())

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
        """The domain's clusters, less one for each stratum of which it has them all, and less at least one.

        They are counted at the first stage in which the domain has a randomly drawn cluster.
        """
        freedom = np.zeros(self.n_domains)
        for cells in reversed(self._cells):
            clusters = group_count(cells.block, cells.n_blocks) * cells.random
            total = group_sum(clusters, cells.block_group, self.n_domains)
            whole = group_sum(cells.random & (cells.absent[:, 0] == 0), cells.block_group, self.n_domains)
            freedom = np.where(total > 0, total - np.maximum(whole, 1), freedom)
        most = np.inf if self.design.replicates is None else self.design.replicates.freedom
        return np.clip(freedom, 1, most)

    @property
    def clusters(self) -> np.ndarray:
        """The first-stage clusters that hold a unit of the domain."""
        return group_count(self._cells[0].group, self.n_domains)

    @property
    def inflation(self) -> np.ndarray:
        """What the remedy "average" multiplies each domain's first-stage variance by."""
        return self._cells[0].inflation

    def sum(self, values: np.ndarray) -> np.ndarray:
        return group_sum(values, self.domain, self.n_domains)

    def variance(self, scores: np.ndarray, shared: Shared | None = None) -> np.ndarray:
        """(n_domains,) variance of each domain's sum of the (n,) `scores`, plus its `shared` part.

        On a calibrated design the scores are first replaced by their residuals.
        """
        scores = np.where(self.domain >= 0, scores, 0.0)
        design, known = self.design, self.design.calibrated
        if design.replicates is not None:
            return self.deviations(scores, shared).variance
        reaches_out = shared is not None or known is not None
        if (
            design.pairs is not None
            or (known is not None and not isinstance(known.x, np.ndarray))
            or (reaches_out and any(stage.centres_single for stage in design.stages))
        ):
            return self._from_score_matrix(scores, shared)
        if known is not None:
            return self._calibrated_variance(scores, shared)
        return self._variance(scores, shared)

    def _variance(self, scores: np.ndarray, shared: Shared | None) -> np.ndarray:
        local = scores[:, None]
        total = np.zeros(self.n_domains)
        for stage, cells in zip(self.design.stages, self._cells, strict=True):
            own = cells.covariance(local, cells, local)[:, 0, 0]
            if shared is None:
                total += own * cells.inflation
                continue
            outer = _Cells(stage, shared.group, shared.n_groups)
            cross = cells.covariance(local, outer, shared.scores)[:, 0]
            common = apply(
                outer.covariance(shared.scores, outer, shared.scores), shared.loading, shared.parent
            )
            rest = np.einsum("dq,dq->d", shared.loading, 2 * cross + common)
            # The two parts cancel for a total that calibration fixes; what is left then is rounding.
            total += np.where(own + rest < 1e-13 * own, 0.0, own + rest) * outer.inflation[shared.parent]
        return total

    @cached_property
    def _normal(self) -> tuple[Normal, np.ndarray]:
        known = self.design.calibrated
        assert known is not None
        weighted = known.instrument * known.base_weights[:, None]
        return normal_equations(weighted, known.x, known.group, known.n_groups), weighted

    def _residuals(self, scores: np.ndarray) -> np.ndarray:
        known, weights = self.design.calibrated, self.design.weights
        assert known is not None
        normal, weighted = self._normal
        return (
            weights * least_squares(normal, weighted, known.x, divide(scores, weights, 0.0), known.group)[1]
        )

    def _calibrated_variance(self, scores: np.ndarray, shared: Shared | None) -> np.ndarray:
        """Deville and Särndal (1992), eq. (3.4): scores w (z - x'B), with B fitted to each domain's z."""
        known, weights = self.design.calibrated, self.design.weights
        assert known is not None
        if shared is None and np.array_equal(self.domain, known.group):
            return self._variance(self._residuals(scores), None)
        inside = self.domain >= 0
        parent = group_of(self.domain, self.n_domains, known.group)
        nested = np.array_equal(parent[self.domain[inside]], known.group[inside])
        if not nested or (shared is not None and (known.n_groups > 1 or shared.parent.any())):
            return self._from_score_matrix(scores, shared)
        normal, weighted = self._normal
        slope = normal.solve(self.sum(weighted * divide(scores, weights, 0.0)[:, None]), parent)
        common, loading = known.x * weights[:, None], -slope
        if shared is not None:
            columns = (shared.scores * (shared.group == 0)[:, None]).T
            common = np.column_stack([common, *map(self._residuals, columns)])
            loading = np.column_stack([loading, shared.loading])
        return self._variance(scores, Shared(common, loading, known.group, parent))

    def _from_score_matrix(self, scores: np.ndarray, shared: Shared | None) -> np.ndarray:
        """For scores that reach across groups in ways that `_Cells` does not follow."""
        from pysae_native.design.score_matrix import ScoreCovariance, ScoreMatrix

        matrix = ScoreMatrix.of_domains(self.domain, self.n_domains, scores, shared).residuals(self.design)
        return ScoreCovariance(matrix, self.design).variance() * Domains(self.design).inflation[0]

    def deviations(self, scores: np.ndarray, shared: Shared | None = None) -> Deviations:
        """Those of the sums of the scores, under the design's replicate weights."""
        replicates, weights = self.design.replicates, self.design.weights
        assert replicates is not None
        errors = replicates.sums([divide(scores, weights, 0.0)], self.domain, self.n_domains)[0] - self.sum(
            scores
        )
        if shared is not None:
            count = shared.n_groups
            sums = replicates.sums(list(divide(shared.scores.T, weights, 0.0)), shared.group, count)
            sums = sums - group_sum(shared.scores, shared.group, count).T[:, None]
            errors = errors + sum(
                part[:, shared.parent] * slope for part, slope in zip(sums, shared.loading.T, strict=True)
            )
        return replicates.deviations(errors)

    def reweighted(self, weights: np.ndarray) -> Domains:
        """The same domains under other weights, with no design, so that no variance is worked out."""
        return Domains(Design(weights, ()), self.domain, self.n_domains)


def total_covariance(design: Design, scores: np.ndarray) -> np.ndarray:
    """(p, p) design covariance of the column sums of (n, p) `scores`, which already hold the weights."""
    whole = Domains(design)
    if design.calibrated is not None:
        scores = np.column_stack([whole._residuals(column) for column in scores.T])
    parts = [cells.covariance(scores, cells, scores)[0] * cells.inflation[0] for cells in whole._cells]
    return np.sum(parts, axis=0)
