"""Scales on which an area-level model is fitted, and the way back from each.

Given the data, an area's value on the model scale is about normal. The best predictor on the original
scale is the mean of the inverse transformation under that law, not the inverse of its mean.
All arrays are (n_areas,).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy

_REACH = 8.5  # Standard deviations beyond which a normal law holds less than 1e-16.
_HALF_PI = np.pi / 2


class Scale(ABC):
    """An increasing transformation of the direct estimates, whose original values lie within `bounds`."""

    bounds: tuple[float, float]

    @abstractmethod
    def forward(self, y: np.ndarray) -> np.ndarray:
        """Original values on the model scale."""

    @abstractmethod
    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Model-scale values on the original scale."""

    @abstractmethod
    def sampling_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The delta-method variance of forward(y), from that of y."""

    @abstractmethod
    def mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E inverse(Z) for Z ~ N(centre, variance)."""

    @abstractmethod
    def squared_error(self, estimate: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E (inverse(Z) - estimate)^2 for Z ~ N(centre, variance)."""


class LogScale(Scale):
    """z = log y. The mean is exp(centre + variance / 2): Slud and Maiti (2006)."""

    bounds = (0.0, np.inf)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)

    def sampling_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return variance / y**2

    def mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.exp(centre + variance / 2)

    def squared_error(self, estimate: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        mean = self.mean(centre, variance)
        return mean**2 * np.expm1(variance) + (mean - estimate) ** 2


class _RateScale(Scale):
    """A scale for rates, from which the way back is a numerical integral."""

    bounds = (0.0, 1.0)

    def mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.clip(self._expect(lambda rate: rate, centre, variance), 0, 1)

    def squared_error(self, estimate: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._expect(lambda rate: (rate - estimate) ** 2, centre, variance)

    @abstractmethod
    def _expect(
        self, function: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """E function(inverse(Z)) for Z ~ N(centre, variance)."""


class ArcsineScale(_RateScale):
    """z = arcsin(sqrt y). Values below 0 or above pi / 2 stand for rates of 0 and 1."""

    _NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(y))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.sin(np.clip(z, 0, _HALF_PI)) ** 2

    def sampling_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return variance / (4 * y * (1 - y))

    def mean_below_one(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The part of the mean that comes from Z < pi / 2."""
        return self._expect(lambda rate: rate, centre, variance, count_ones=False)

    def _expect(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        centre: np.ndarray,
        variance: np.ndarray,
        count_ones: bool = True,
    ) -> np.ndarray:
        """Gauss-Legendre quadrature where the law has its mass, plus the point masses at 0 and 1."""
        deviation = np.maximum(np.sqrt(variance), 1e-150)
        start, end = (np.clip((edge - centre) / deviation, -_REACH, _REACH) for edge in (0, _HALF_PI))
        total = scipy.special.ndtr(start) * function(np.zeros_like(centre))
        if count_ones:
            total += scipy.special.ndtr(-end) * function(np.ones_like(centre))
        middle, half = (start + end) / 2, (end - start) / 2
        for node, weight in zip(self._NODES, self._WEIGHTS, strict=True):
            z = middle + half * node
            total += weight * half * _density(z) * function(np.sin(centre + deviation * z) ** 2)
        return total


class LogitScale(_RateScale):
    """z = log(y / (1 - y))."""

    def forward(self, y: np.ndarray) -> np.ndarray:
        return scipy.special.logit(y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return scipy.special.expit(z)

    def sampling_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return variance / (y * (1 - y)) ** 2

    def _expect(
        self, function: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The trapezoidal rule, whose error here is about exp(-2 pi^2 / (step * deviation))."""
        deviation = np.sqrt(variance)
        step = 0.5 / np.clip(np.nanmax(deviation, initial=0.0), 1.0, 200.0)
        count = int(np.ceil(_REACH / step))
        total = np.zeros_like(centre)
        for z in step * np.arange(-count, count + 1):
            total += step * _density(z) * function(scipy.special.expit(centre + deviation * z))
        return total


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


SCALES: dict[str, Scale] = {"log": LogScale(), "arcsine": ArcsineScale(), "logit": LogitScale()}


def effective_sizes(rate: np.ndarray, variance: np.ndarray, sample_size: np.ndarray | None) -> np.ndarray:
    """rate (1 - rate) / variance: the size of a simple random sample that is as precise.

    That is undefined at a rate of 0 or 1. There it is the sample size over the median design effect of the
    other areas or, without sample sizes, the same formula at the mean rate. NaN where neither exists.
    """
    size = np.full(rate.size, np.nan)
    known = (rate > 0) & (rate < 1) & (variance > 0)
    size[known] = rate[known] * (1 - rate[known]) / variance[known]
    extreme = (rate == 0) | (rate == 1)
    if sample_size is not None and known.any():
        size[extreme] = sample_size[extreme] / np.median(sample_size[known] / size[known])
    elif known.any():
        usable = extreme & (variance > 0)
        mean = np.nanmean(rate)
        size[usable] = mean * (1 - mean) / variance[usable]
    return size


def rate_variance(scale: str, rate: np.ndarray, effective_size: np.ndarray) -> np.ndarray:
    """The sampling variance of a rate on the "arcsine" or the "logit" scale."""
    return 1 / (4 * effective_size) if scale == "arcsine" else 1 / (effective_size * rate * (1 - rate))


def pull_inside(rate: np.ndarray, effective_size: np.ndarray) -> np.ndarray:
    """Add half a success and half a failure to the samples whose rate is exactly 0 or 1."""
    moved = (rate * effective_size + 0.5) / (effective_size + 1)
    return np.where((rate == 0) | (rate == 1), moved, rate)


def slud_maiti_mse(
    synthetic: np.ndarray, synthetic_variance: np.ndarray, sampling_variance: np.ndarray, area_variance: float
) -> np.ndarray:
    """The second-order MSE of exp(EBLUP + g1 / 2) under maximum likelihood: Slud and Maiti (2006).

    Arguments are on the log scale and cover the sampled areas.
    """
    total = area_variance + sampling_variance
    factor = area_variance / total
    squared = (1 - factor) ** 2
    decay = np.exp(-factor * sampling_variance)
    spread = 2 / np.sum(total**-2.0)
    trace = np.sum(synthetic_variance / total**2)
    curvature = 2 + 2 * (squared - 1) * decay
    curvature -= squared * decay / total * (1 + sampling_variance**2 / (2 * total))
    leading = (1 - decay) * (1 - 2 * synthetic_variance)
    leading += spread * (trace * (2 + (squared - 2) * decay) - curvature)
    estimation = squared * (synthetic_variance + spread * ((1 + 3 * factor) ** 2 / 4 + 1 / total))
    level = np.exp(2 * synthetic + area_variance)
    return level * (np.exp(area_variance) * leading + np.exp(area_variance * factor) * estimation)
