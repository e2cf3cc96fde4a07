"""The joint errors of a result's rows. Aggregates, differences, ranks and benchmarks need nothing else.

An error is estimate - truth. A model offers its errors as a `JointErrors`: one of the classes here, or a
subclass of its own. Rows are those of the result, in order. `weights` is always a sparse (m, n_rows) matrix,
each of whose rows is one linear combination of them, such as a region's mean or a difference of two areas.

A source is made with every result, so it should be cheap until it is asked. It holds no lambda or local
function, so that a result can be pickled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_native.replicates.loop import Batch
from pysae_native.replicates.tally import tally

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The number of values that one step may hold in memory (32 MB).
CHUNK_VALUES = 1 << 22


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of range(count), each short enough that as many rows of `width` values fit in one step."""
    step = max(CHUNK_VALUES // max(width, 1), 1)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def picking(rows: np.ndarray, size: int, factors: np.ndarray | None = None) -> csr_array:
    """The weights that pick these rows out of `size`, each times its factor."""
    from scipy.sparse import csr_array

    values = np.ones(rows.size) if factors is None else factors
    return csr_array((values, rows, np.arange(rows.size + 1)), shape=(rows.size, size))


class JointErrors(ABC):
    """A source of joint errors."""

    @abstractmethod
    def covariance(self, weights: csr_array) -> np.ndarray:
        """The mean cross products of the combinations' errors, (m, m)."""

    @abstractmethod
    def variance(self, weights: csr_array) -> np.ndarray:
        """The diagonal of `covariance`, (m,), without forming the rest."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """`count` joint draws of the errors, in pieces of shape (some, n_rows)."""

    def freedom(self, weights: csr_array) -> np.ndarray:
        """The degrees of freedom of each combination's variance, (m,); infinite for normal intervals."""
        return np.full(weights.shape[0], np.inf)

    def combined(self, weights: csr_array) -> JointErrors:
        """The errors of the combinations, as a source of their own."""
        return CombinedErrors(self, weights)


@dataclass(frozen=True, eq=False)
class DeferredErrors(JointErrors):
    """The source `build(*arguments)`, which is built when it is first asked."""

    build: Callable[..., JointErrors]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return DeferredErrors, (self.build, self.arguments)

    @cached_property
    def source(self) -> JointErrors:
        return self.build(*self.arguments)

    def covariance(self, weights: csr_array) -> np.ndarray:
        return self.source.covariance(weights)

    def variance(self, weights: csr_array) -> np.ndarray:
        return self.source.variance(weights)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.source.draw(count, rng)

    def freedom(self, weights: csr_array) -> np.ndarray:
        return self.source.freedom(weights)

    def combined(self, weights: csr_array) -> JointErrors:
        return self.source.combined(weights)


@dataclass(frozen=True, eq=False)
class CombinedErrors(JointErrors):
    """Linear combinations of the rows of another source."""

    source: JointErrors
    weights: csr_array

    def covariance(self, weights: csr_array) -> np.ndarray:
        return self.source.covariance(weights @ self.weights)

    def variance(self, weights: csr_array) -> np.ndarray:
        return self.source.variance(weights @ self.weights)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return ((self.weights @ errors.T).T for errors in self.source.draw(count, rng))

    def freedom(self, weights: csr_array) -> np.ndarray:
        return self.source.freedom(weights @ self.weights)

    def combined(self, weights: csr_array) -> JointErrors:
        return CombinedErrors(self.source, weights @ self.weights)


@dataclass(frozen=True, eq=False)
class FactorErrors(JointErrors):
    """errors = own z + shared v, for standard normal vectors z and v.

    `own` is (n_rows,) standard deviations of errors that no two rows share, or a sparse (n_rows, r) matrix.
    `shared` is a dense (n_rows, k) matrix, such as the part that comes from estimated coefficients, or the
    scaled deviations of k sets of replicate weights. z and v are independent, unless `link` (n_rows, k) gives
    their correlations.
    """

    own: np.ndarray | csr_array | None = None
    shared: np.ndarray | None = None
    degrees_of_freedom: float = np.inf
    link: np.ndarray | None = None

    @classmethod
    def of_blocks(cls, roots: np.ndarray, shared: np.ndarray) -> FactorErrors:
        """For rows in groups of k, given the `roots` (groups, k, k) of the groups' own covariances."""
        from scipy.sparse import bsr_array

        steps = np.arange(len(roots) + 1)
        return cls(bsr_array((roots, steps[:-1], steps), shape=(len(shared),) * 2).tocsr(), shared)

    def _own(self, weights: csr_array) -> csr_array:
        if self.own is None:
            return weights[:, :0]
        return weights.multiply(self.own).tocsr() if self.own.ndim == 1 else weights @ self.own

    def covariance(self, weights: csr_array) -> np.ndarray:
        own = self._own(weights)
        found = (own @ own.T).toarray()
        if self.shared is not None:
            shared = weights @ self.shared
            found += shared @ shared.T
            if self.link is not None:
                cross = own @ self.link @ shared.T
                found += cross + cross.T
        return found

    def variance(self, weights: csr_array) -> np.ndarray:
        own = self._own(weights)
        found = np.asarray(own.multiply(own).sum(axis=1), dtype=float).ravel()
        if self.shared is not None:
            for rows in chunks(found.size, self.shared.shape[1]):
                shared = weights[rows] @ self.shared
                other = shared if self.link is None else shared + 2 * (own[rows] @ self.link)
                found[rows] += np.einsum("ij,ij->i", shared, other)
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        parts = [part for part in (self.own, self.shared) if part is not None]
        for some in chunks(count, max(max(part.shape) for part in parts)):
            errors = np.zeros((some.stop - some.start, parts[0].shape[0]))
            draws = [rng.standard_normal((len(errors), part.shape[-1])) for part in parts]
            if self.link is not None:
                values, vectors = np.linalg.eigh(self.link.T @ self.link)
                draws[1] = draws[0] @ self.link + draws[1] @ (vectors * np.sqrt(np.maximum(1 - values, 0))).T
            for part, normals in zip(parts, draws, strict=True):
                errors += normals * part if part.ndim == 1 else (part @ normals.T).T
            yield errors

    def freedom(self, weights: csr_array) -> np.ndarray:
        return np.full(weights.shape[0], self.degrees_of_freedom)


@dataclass(frozen=True, eq=False)
class ReplicateErrors(JointErrors):
    """The errors of a bootstrap or of a posterior.

    `batches` holds arrays of (some, n_rows), and gives the same `count` replicates each time it is iterated:
    it is a list, or an object that reads them from disk or runs them again from their seed.

    Under a `posterior`, each batch has the posterior mean as its one estimate, and draws as its truths.
    """

    batches: Iterable[Batch]
    count: int
    posterior: bool = False

    @classmethod
    def of_posterior(cls, draws: np.ndarray, mean: np.ndarray | None = None) -> ReplicateErrors:
        """From (count, n_rows) equally weighted draws, and the estimates if these are not their mean."""
        centre = draws.mean(axis=0) if mean is None else mean
        return cls([Batch(centre[None], draws)], len(draws), posterior=True)

    def pieces(self, weights: csr_array) -> Iterator[Batch]:
        """The replicates of the combinations."""
        for batch in self.batches:
            yield Batch((weights @ batch.estimate.T).T, (weights @ batch.truth.T).T)

    def covariance(self, weights: csr_array) -> np.ndarray:
        products, pairs = np.zeros((2, weights.shape[0], weights.shape[0]))
        for batch in self.pieces(weights):
            known = np.isfinite(errors := batch.errors)
            errors, counted = np.where(known, errors, 0.0), known.astype(float)
            products += errors.T @ errors
            pairs += counted.T @ counted
        with np.errstate(invalid="ignore"):
            return products / pairs

    def variance(self, weights: csr_array) -> np.ndarray:
        return tally(self.pieces(weights), weights.shape[0]).mean_square

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """A posterior's own draws, none twice before all are used.

        A bootstrap has too few replicates for that. Normal mixtures of them have the same cross products.
        """
        errors = self._all_errors()
        if self.posterior:
            rounds = -(-count // len(errors))
            chosen = np.concatenate([rng.permutation(len(errors)) for _ in range(rounds)])
            yield from (errors[chosen[some]] for some in chunks(count, errors.shape[1]))
            return
        counts = np.zeros(errors.shape[1])
        for some in chunks(*errors.shape):
            known = np.isfinite(errors[some])
            errors[some][~known] = 0.0
            counts += known.sum(axis=0)
        errors /= np.sqrt(np.maximum(counts, 1))
        yield from FactorErrors(shared=errors.T).draw(count, rng)

    def _all_errors(self) -> np.ndarray:
        """(count, n_rows). Every draw needs all the replicates, so they are held in memory, but only once."""
        errors, filled = np.empty((0, 0)), 0
        for batch in self.batches:
            if not filled:
                errors = np.empty((self.count, batch.errors.shape[1]))
            errors[filled : filled + len(batch)] = batch.errors
            filled += len(batch)
        return errors[:filled]

    def freedom(self, weights: csr_array) -> np.ndarray:
        return np.full(weights.shape[0], float(self.count))

    def combined(self, weights: csr_array) -> JointErrors:
        return ReplicateErrors(_Combinations(self, weights), self.count, self.posterior)


@dataclass(frozen=True, eq=False)
class _Combinations:
    source: ReplicateErrors
    weights: csr_array

    def __iter__(self) -> Iterator[Batch]:
        return self.source.pieces(self.weights)
