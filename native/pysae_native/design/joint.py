"""The joint errors of design-based estimates. Rows go domain by domain, and within one by indicator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from pysae_native.design.bootstrap import rescaled_weights
from pysae_native.design.direct import DomainEstimate
from pysae_native.design.groups import cross_codes, divide
from pysae_native.design.influence import Influence
from pysae_native.design.linear import by_group
from pysae_native.design.sample import Design
from pysae_native.design.score_matrix import ScoreCovariance, ScoreMatrix
from pysae_native.design.variance import Domains
from pysae_native.replicates.joint import JointErrors, chunks, picking


@dataclass(frozen=True, eq=False)
class ErrorPart:
    """A source of error that is independent of the others.

    The columns of `scores` are the units of a `sample`, or its replicates. Without a sample they are
    independent effects, such as the areas' departures from a model.
    """

    scores: ScoreMatrix
    sample: Domains | None = None
    replicated: bool = False

    @cached_property
    def covariance(self) -> ScoreCovariance:
        return ScoreCovariance(
            self.scores, None if self.sample is None or self.replicated else self.sample.design
        )

    def combined(self, weights: sparse.csr_array) -> ErrorPart:
        return replace(self, scores=self.scores.combined(weights))

    def shares_its_sample_with(self, other: ErrorPart) -> bool:
        """Whether both have the same units in the same order, cut into the same domains."""
        if self.sample is None or other.sample is None or self.replicated != other.replicated:
            return False
        one, two = self.sample.design.stages[0], other.sample.design.stages[0]
        if self.scores.own.shape != other.scores.own.shape or not np.array_equal(one.cluster, two.cluster):
            return False
        both = (self.sample.domain >= 0) & (other.sample.domain >= 0)
        first, second = self.sample.domain[both], other.sample.domain[both]
        return np.array_equal(one.scale, two.scale) and cross_codes(first, second)[1] == np.unique(first).size


@dataclass(frozen=True, eq=False)
class DesignErrors(JointErrors):
    """The sum of independent parts. With `domains`, variances have that design's degrees of freedom."""

    parts: Sequence[ErrorPart]
    domains: Domains | None = None

    def covariance(self, weights: sparse.csr_array) -> np.ndarray:
        return np.sum([part.covariance.covariance(weights) for part in self.parts], axis=0)

    def variance(self, weights: sparse.csr_array | None) -> np.ndarray:
        return np.sum([part.covariance.variance(weights) for part in self.parts], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for some in chunks(count, max(part.covariance.width for part in self.parts)):
            yield np.sum([part.covariance.draw(some.stop - some.start, rng) for part in self.parts], axis=0)

    @cached_property
    def row_variance(self) -> np.ndarray:
        return np.maximum(self.variance(None), 0)

    def freedom(self, weights: sparse.csr_array) -> np.ndarray:
        """Satterthwaite's (1946) combination of the domains' degrees of freedom, and at most the design's."""
        if self.domains is None:
            return super().freedom(weights)
        count, own = self.domains.n_domains, self.domains.degrees_of_freedom
        owner = np.repeat(np.arange(count), weights.shape[1] // count)
        # The tiny term gives a domain of variance 0 its own degrees of freedom when it stands alone.
        shares = weights.power(2) @ picking(owner, count, self.row_variance + 1e-100)
        found = divide(np.asarray(shares.sum(axis=1)).ravel() ** 2, shares.power(2) @ (1 / own), 1.0)
        return np.minimum(found, max(Domains(self.domains.design).degrees_of_freedom[0], own.max()))


@dataclass(frozen=True, eq=False)
class PartlyResampledErrors(JointErrors):
    """For a result in which only some rows were bootstrapped. The others keep their exact covariances."""

    linear: DesignErrors
    resampled: DesignErrors
    is_resampled: np.ndarray  # (n_rows,)

    def _needs_replicates(self, weights: sparse.csr_array) -> np.ndarray:
        return abs(weights) @ self.is_resampled.astype(float) > 0

    def variance(self, weights: sparse.csr_array) -> np.ndarray:
        needed = self._needs_replicates(weights)
        return np.where(needed, self.resampled.variance(weights), self.linear.variance(weights))

    def covariance(self, weights: sparse.csr_array) -> np.ndarray:
        if not self._needs_replicates(weights).any():
            return self.linear.covariance(weights)
        found = self.resampled.covariance(weights)
        unit = np.sqrt(divide(self.variance(weights), np.diag(found), 0.0))
        return found * np.outer(unit, unit)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.resampled.draw(count, rng)

    def freedom(self, weights: sparse.csr_array) -> np.ndarray:
        return self.resampled.freedom(weights)


def design_errors(values: Sequence[DomainEstimate]) -> JointErrors:
    """The errors of several indicators of one sample."""
    influences = _influences(values)
    domains = influences[0].domains
    errors = DesignErrors(error_parts(values), domains if influences[0].bias is None else None)
    resampled = np.array([influence.deviations is not None for influence in influences])
    if resampled.all() or not resampled.any():
        return errors
    linear = DesignErrors([ErrorPart(_scores(influences), domains)], domains)
    return PartlyResampledErrors(linear, errors, np.tile(resampled, domains.n_domains))


def error_parts(values: Sequence[DomainEstimate]) -> list[ErrorPart]:
    """The sampling errors and, for synthetic estimates, the biases."""
    influences = _influences(values)
    domains = influences[0].domains
    if any(influence.deviations is not None for influence in influences):
        sampling = ErrorPart(_replicates(influences), domains, replicated=True)
    else:
        sampling = ErrorPart(_scores(influences), domains)
    if influences[0].bias is None:
        return [sampling]
    bias = _biases(influences[0], values[0].variance)
    copies = picking(
        np.repeat(np.arange(domains.n_domains), len(values)), domains.n_domains, _factors(influences)
    )
    return [sampling, ErrorPart(bias.combined(copies))]


def _influences(values: Sequence[DomainEstimate]) -> list[Influence]:
    found = [value.influence for value in values if value.influence is not None]
    assert len(found) == len(values)
    return found


def _factors(influences: list[Influence]) -> np.ndarray:
    ones = np.ones(influences[0].domains.n_domains)
    return np.nan_to_num(np.column_stack([ones * influence.factor for influence in influences]).ravel())


def _interleaved(influences: list[Influence], parts: list[ScoreMatrix]) -> ScoreMatrix:
    order = np.arange(len(parts) * influences[0].domains.n_domains).reshape(len(parts), -1).T.ravel()
    return ScoreMatrix.stacked(parts).combined(picking(order, order.size, _factors(influences)))


def _scores(influences: list[Influence]) -> ScoreMatrix:
    domains, parts = influences[0].domains, []
    for influence in influences:
        scores = (
            np.zeros(len(domains.domain)) if influence.scores is None else np.nan_to_num(influence.scores)
        )
        parts.append(
            ScoreMatrix.of_domains(influence.domains.domain, domains.n_domains, scores, influence.shared)
        )
    return _interleaved(influences, parts).residuals(domains.design)


def _replicates(influences: list[Influence]) -> ScoreMatrix:
    """The deviations of all rows. Those that were linearised go through the bootstrap of the others."""
    width = max(item.deviations.values.shape[1] for item in influences if item.deviations is not None)
    count = influences[0].domains.n_domains
    values = [np.zeros((count, width)) if i.deviations is None else i.deviations.values for i in influences]
    found = _interleaved(influences, [ScoreMatrix.of(np.nan_to_num(part)) for part in values])
    if all(influence.deviations is not None for influence in influences):
        return found
    design, scores = influences[0].domains.design, _scores(influences)
    rank, seed = next(influence.resampling for influence in influences if influence.resampling is not None)
    draws = islice(rescaled_weights(design, rank, np.random.default_rng(seed)), width)
    errors = np.column_stack([_linear_errors(scores, design, weights) for weights in draws])
    unit = divide(ScoreCovariance(scores, design).variance(), np.square(errors).sum(axis=1), 0.0)
    return found + ScoreMatrix.of(errors * np.sqrt(np.maximum(unit, 0))[:, None])


def _linear_errors(scores: ScoreMatrix, design: Design, weights: np.ndarray | None) -> np.ndarray:
    change = np.zeros(len(design.weights)) if weights is None else divide(weights, design.weights, 1.0) - 1
    return scores.own @ change + scores.loading @ (scores.common @ change)


def _biases(influence: Influence, mse: np.ndarray) -> ScoreMatrix:
    """Biases that come from independent area effects, as large as the MSEs less the variances say.

    The coefficients absorb the effects' weighted mean, so the biases cancel over the areas that share them.
    """
    bias, shared = influence.bias, influence.shared
    assert bias is not None and shared is not None
    wanted = np.nan_to_num(np.maximum(mse - influence.variance(), 0) / influence.factor**2)
    n_regions = int(shared.parent.max()) + 1
    loading = by_group(shared.loading, shared.parent, n_regions)

    def scores(deviation: np.ndarray) -> ScoreMatrix:
        common = by_group(bias.sums, shared.parent, n_regions, deviation).T.tocsr()
        return ScoreMatrix(sparse.diags_array(-bias.units * deviation, format="csr"), loading, common)

    # An area's bias depends on the other areas' effects too, so their variances are found by iteration.
    start = variance = divide(wanted, bias.units**2, 0.0)
    for _ in range(8):
        found = ScoreCovariance(scores(np.sqrt(variance))).variance()
        variance = np.minimum(variance * divide(wanted, found, 1.0), 100 * start)
    return scores(np.sqrt(variance))


def _rescaled(values: Sequence[DomainEstimate], rows: np.ndarray, variance: np.ndarray) -> list[ErrorPart]:
    """These rows of direct estimates (-1 for none), with the `variance` that a composite has used."""
    (part,) = error_parts(values)
    stated = np.column_stack([value.variance for value in values]).ravel()
    own, variance = part.covariance.variance()[rows], np.where(rows >= 0, np.nan_to_num(variance), 0.0)
    usable = (stated[rows] > 0) & (own > 0)
    scale = np.sqrt(divide(variance, own * usable, 0.0))
    apart = ScoreMatrix.of(sparse.diags_array(np.sqrt(variance * ~usable)))
    return [part.combined(picking(np.maximum(rows, 0), stated.size, scale)), ErrorPart(apart)]


def composite_errors(
    weight: np.ndarray,
    direct: tuple[Sequence[DomainEstimate], np.ndarray, np.ndarray],
    synthetic: tuple[Sequence[DomainEstimate], np.ndarray],
) -> DesignErrors:
    """For fixed weights. Each side has its indicators and its row for each row of the composite.

    The two sides of one area are nearly uncorrelated, but those of a large aggregate have the same error.
    """
    first = [part.combined(sparse.diags_array(weight, format="csr")) for part in _rescaled(*direct)]
    values, rows = synthetic
    share = picking(rows, len(values) * len(values[0].estimate), 1 - weight)
    second = [part.combined(share) for part in error_parts(values)]
    if first[0].shares_its_sample_with(second[0]):
        first[0] = replace(first[0], scores=first[0].scores + second.pop(0).scores)
    return DesignErrors(first + second)


def national_errors(
    weight: np.ndarray,
    direct: tuple[Sequence[DomainEstimate], np.ndarray, np.ndarray],
    share: np.ndarray,
    between_variance: np.ndarray,
) -> DesignErrors:
    """For the composition with a national mean, in which each row has this `share`."""
    indicator = np.arange(len(weight)) % len(direct[0])
    left = picking(indicator, len(direct[0]), 1 - weight)
    right = picking(indicator, len(direct[0]), share).T.tocsr()

    def composed(part: ErrorPart, own: np.ndarray) -> ErrorPart:
        scores = part.scores.combined(sparse.diags_array(own, format="csr"))
        return replace(part, scores=scores + part.scores.through(left, right))

    effects = ErrorPart(ScoreMatrix.of(sparse.diags_array(np.sqrt(between_variance))))
    return DesignErrors(
        [*(composed(part, weight) for part in _rescaled(*direct)), composed(effects, weight - 1)]
    )
