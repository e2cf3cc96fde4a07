"""The law of a direct estimate, given its area's linear predictor.

Arrays of data have one entry for each sampled row. Arrays of predictors may have more axes in front.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, expit, gammaln, logit

_LARGEST_EXPONENT = 60.0
# Single precision rounds a log-likelihood of this magnitude by 0.05, which importance weights do not feel.
_SINGLE_PRECISION = 5e5


@dataclass(frozen=True, eq=False)
class NormalFamily:
    """direct = predictor + error, whose variance is `variance` times a factor of the row.

    The factor is scaled inverse chi-squared on `freedom` degrees, so the error is Student's t; with None it
    is 1. `effect_freedom` does the same for the row's own effect.
    """

    direct: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray | None = None
    effect_freedom: float = math.inf

    @property
    def conjugate(self) -> bool:
        """Whether everything is normal once the hyperparameters are given."""
        return self.freedom is None and math.isinf(self.effect_freedom)

    def working(self) -> tuple[np.ndarray, np.ndarray]:
        return self.direct, self.variance

    def simulate(self, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = predictor.shape
        errors = rng.standard_normal(shape) if self.freedom is None else rng.standard_t(self.freedom, shape)
        return predictor + np.sqrt(self.variance) * errors

    def moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return predictor, self.variance


@dataclass(frozen=True, eq=False)
class Counted(ABC):
    """A share or a rate, `direct`, from an effective sample `size` that need not be whole."""

    direct: np.ndarray
    size: np.ndarray

    @abstractmethod
    def kernel(self, predictor: np.ndarray) -> np.ndarray:
        """The log-likelihood, less `constant`."""

    @property
    @abstractmethod
    def constant(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def magnitude(self) -> np.ndarray:
        """The size of the terms that `kernel` adds up, which sets its rounding error."""

    @cached_property
    def quick(self) -> Counted:
        """The same data in single precision, which is three times as fast, if that is accurate enough."""
        if np.linalg.norm(self.magnitude) > _SINGLE_PRECISION:
            return self
        return type(self)(self.direct.astype(np.float32), self.size.astype(np.float32))

    @abstractmethod
    def working(self) -> tuple[np.ndarray, np.ndarray]:
        """Rough estimates of the predictors and their variances, to start from."""

    @abstractmethod
    def moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of a direct estimate."""

    @abstractmethod
    def simulate(self, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New direct estimates."""


def _softplus(predictor: np.ndarray) -> np.ndarray:
    """log(1 + exp(predictor)), at a third of the cost of `np.logaddexp`."""
    found = np.minimum(predictor, _LARGEST_EXPONENT)
    np.exp(found, out=found)
    found += 1
    return np.maximum(np.log(found, out=found), predictor, out=found)


def whole_sizes(size: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Effective sizes rounded up or down at random, and at least 1."""
    return np.maximum(np.floor(size + rng.random(shape)), 1).astype(np.int64)


class Binomial(Counted):
    """size * direct cases among `size` trials, with the logit link."""

    def kernel(self, predictor: np.ndarray) -> np.ndarray:
        return self.size * (self.direct * predictor - _softplus(predictor))

    @cached_property
    def constant(self) -> np.ndarray:
        cases = self.size * self.direct
        return -betaln(cases + 1, self.size - cases + 1) - np.log1p(self.size)

    @property
    def magnitude(self) -> np.ndarray:
        return self.size

    def working(self) -> tuple[np.ndarray, np.ndarray]:
        overall = (self.size @ self.direct + 0.5) / (self.size.sum() + 1)
        share = (self.size * self.direct + overall) / (self.size + 1)
        return logit(share), 1 / (self.size * share * (1 - share))

    def moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = expit(predictor)
        return share, share * expit(-predictor) / self.size

    def simulate(self, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        trials = whole_sizes(self.size, predictor.shape, rng)
        return rng.binomial(trials, expit(predictor)) / trials


class Beta(Binomial):
    """The extended beta law of Fabrizi, Ferrante and Trivisano (2016), with the logit link.

    For an area's share p, the estimate is 0 with probability (1 - p)^size, and 1 with probability p^size.
    Otherwise it is beta with precision size - 1, and with the mean that keeps the estimate unbiased.
    """

    @cached_property
    def _trials(self) -> np.ndarray:
        """One unit cannot give a share between 0 and 1."""
        return np.where((self.direct > 0) & (self.direct < 1), np.maximum(self.size, 2.0), self.size)

    @cached_property
    def _inside(self) -> np.ndarray:
        return np.where((self.direct > 0) & (self.direct < 1), self.direct, 0.5)

    def _shapes(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two shapes of the beta part, and its probability."""
        predictor, precision = np.clip(predictor, -30, 30), np.maximum(self._trials - 1, 1e-6)
        log_rest = -_softplus(predictor)
        log_share = predictor + log_rest
        first = -np.exp(log_share) * np.expm1(precision * log_share) + 1e-300
        second = -np.exp(log_rest) * np.expm1(precision * log_rest) + 1e-300
        between = first + second
        return precision * first / between, precision * second / between, between

    def kernel(self, predictor: np.ndarray) -> np.ndarray:
        first, second, between = self._shapes(predictor)
        value = self._inside
        inside = (first - 1) * np.log(value) + (second - 1) * np.log1p(-value) + np.log(between)
        inside += gammaln(np.maximum(self._trials - 1, 1e-6)) - gammaln(first) - gammaln(second)
        return np.where(value == self.direct, inside, super().kernel(predictor))

    @cached_property
    def constant(self) -> np.ndarray:
        return np.zeros(self.size.size)

    @property
    def magnitude(self) -> np.ndarray:
        """Its shapes can be too small for single precision."""
        return np.array([np.inf])

    def simulate(self, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        first, second, between = self._shapes(predictor)
        chance = rng.random(predictor.shape)
        extreme = chance > 1 - expit(predictor) ** np.maximum(self._trials, 1)
        return np.where(chance < between, np.clip(rng.beta(first, second), 1e-12, 1 - 1e-12), extreme)


class Poisson(Counted):
    """size * direct events in the exposure `size`, with the log link."""

    def kernel(self, predictor: np.ndarray) -> np.ndarray:
        return self.size * (self.direct * predictor - np.exp(np.minimum(predictor, _LARGEST_EXPONENT)))

    @cached_property
    def constant(self) -> np.ndarray:
        events = self.size * self.direct
        return events * np.log(self.size) - gammaln(events + 1)

    @property
    def magnitude(self) -> np.ndarray:
        return np.abs(self.size * self.direct * self.working()[0]) + self.size * self.direct

    def working(self) -> tuple[np.ndarray, np.ndarray]:
        expected = self.size * (self.size @ self.direct + 0.5) / self.size.sum()
        events = (self.size * self.direct + 1) * expected / (expected + 1)
        return np.log(events / self.size), 1 / events

    def moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(predictor)
        return rate, rate / self.size

    def simulate(self, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(self.size * np.exp(predictor), 1e15)) / self.size


def continuation(
    shares: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, list[tuple[Binomial, np.ndarray]]]:
    """A multinomial sample as binomial ones: each category among the units that those before it left.

    Returns the order of the categories, and each step with the rows that have units left. The most common
    category goes first, so that the fit does not depend on how the categories are named.
    """
    order, steps = np.argsort(-(size @ shares), kind="stable"), []
    for k, category in enumerate(order[:-1]):
        left = shares[:, order[k:]].sum(axis=1)
        rows = np.flatnonzero(left > 0)
        steps.append((Binomial(shares[rows, category] / left[rows], size[rows] * left[rows]), rows))
    return order, steps


Family = NormalFamily | Counted
