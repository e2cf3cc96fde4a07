"""Benchmarking inside the replicates, so that the MSEs cover the adjustment and the targets' own errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pysae_native.inference.margins import Margin, MarginAdjustment
from pysae_native.inference.sources import as_posterior, as_replicates
from pysae_native.matrices import root
from pysae_native.replicates.joint import FactorErrors, JointErrors, ReplicateErrors, picking
from pysae_native.replicates.loop import Batch
from pysae_native.replicates.tally import Tally

#: The number of replicates that are drawn for a model whose errors are analytic.
DRAWS = 2000
_MOST_KEPT_VALUES = 1 << 24
_MOST_CORRELATED_TARGETS = 1000


@dataclass(frozen=True, eq=False)
class _TargetErrors:
    """The errors of one margin's targets: a `share` of the errors of the model's `sums`, plus the `rest`.

    An exact target has no error. Targets with variances V are taken to come from the model's own survey. The
    error of a best predictor is uncorrelated with any function of the data, such as the gap between a target
    and the model's sum. So if the sums have the covariance W, the gaps are independent of them, with the
    covariance V - W. A target more precise than the model shares only the fraction V / W of its error.
    """

    sums: sparse.csr_array
    share: np.ndarray
    rest: FactorErrors

    @classmethod
    def of(cls, source: JointErrors, sums: sparse.csr_array, margin: Margin) -> _TargetErrors:
        own, variance = source.variance(sums), margin.variance
        share = np.divide(variance, own, out=np.ones(own.size), where=own > variance)
        rest = np.maximum(variance - share**2 * own, 0.0)
        if not rest.any() or rest.size > _MOST_CORRELATED_TARGETS:
            return cls(sums, share, FactorErrors(np.sqrt(rest)))
        covariance = -np.outer(share, share) * source.covariance(sums) * np.outer(rest > 0, rest > 0)
        np.fill_diagonal(covariance, rest)
        factor = root(covariance)
        # `root` drops negative eigenvalues, which adds to the diagonal.
        lengths = np.linalg.norm(factor, axis=1)
        return cls(
            sums,
            share,
            FactorErrors(shared=factor * (np.sqrt(rest) / np.where(lengths > 0, lengths, 1))[:, None]),
        )

    def draw(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rest = np.concatenate(list(self.rest.draw(len(errors), rng)))
        return self.share * np.nan_to_num(self.sums @ errors.T).T + rest


@dataclass(frozen=True, eq=False)
class BenchmarkedReplicates:
    """The replicates of `source`, each benchmarked like the estimates. They can be run again from the `seed`.

    `links` (n_rows, n_rows) carries the move of each adjusted row to itself and to the rows that hold it.
    """

    source: JointErrors
    before: np.ndarray
    after: np.ndarray
    mse: np.ndarray
    adjustments: tuple[MarginAdjustment, ...]
    links: sparse.csr_array
    seed: int

    def errors(self) -> ReplicateErrors:
        own = as_replicates(self.source)
        count = DRAWS if own is None else own.count
        batches = list(self) if count * self.after.size <= _MOST_KEPT_VALUES else self
        return ReplicateErrors(batches, count, posterior=as_posterior(self.source) is not None)

    def __iter__(self) -> Iterator[Batch]:
        rng, posterior = np.random.default_rng([self.seed, 1]), as_posterior(self.source) is not None
        for errors in self._errors():
            # A posterior's draws are values in their own right. Other errors are adjusted to first order.
            truth = (self.before if posterior else self.after) - errors
            moves = np.zeros(truth.shape)
            for each, noise in zip(self.adjustments, self._target_errors, strict=True):
                values = truth[:, each.rows]
                values = np.where(np.isfinite(values), values, self.after[each.rows])
                targets = [
                    m.target - own.draw(errors, rng) for m, own in zip(each.margins, noise, strict=True)
                ]
                rule = each if posterior else replace(each, limits=(-np.inf, np.inf), proportional=False)
                moves[:, each.rows] = (
                    rule.apply(values, rule.reconciled(targets), 1e-7).estimate.reshape(values.shape) - values
                )
            yield Batch(self.after[None], truth + (self.links @ moves.T).T)

    @cached_property
    def _target_errors(self) -> list[list[_TargetErrors]]:
        return [
            [
                _TargetErrors.of(self.source, each.sums(m) @ picking(each.rows, self.after.size), m)
                for m in each.margins
            ]
            for each in self.adjustments
        ]

    def _errors(self) -> Iterator[np.ndarray]:
        if own := as_replicates(self.source):
            return (batch.errors for batch in own.batches)
        return (
            errors * self._correction for errors in self.source.draw(DRAWS, np.random.default_rng(self.seed))
        )

    @cached_property
    def _correction(self) -> np.ndarray:
        """Scales drawn errors to their exact MSE, so that only the adjustment has Monte Carlo error."""
        drawn = map(Tally.of, self.source.draw(DRAWS, np.random.default_rng(self.seed)))
        squares = sum(drawn, Tally.empty(self.mse.size)).mean_square
        return np.sqrt(np.divide(self.mse, squares, out=np.zeros(squares.size), where=squares > 0))
