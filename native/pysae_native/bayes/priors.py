"""Priors of the hyperparameters, each given by its quantile function.

The computation works on normal scores, value = quantile(Phi(score)). Every prior is then standard normal,
and a posterior that piles up at a standard deviation of 0 still has a short tail.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

# Beyond this score, a normal tail probability is too small for the inverse functions.
_FARTHEST_SCORE = 25.0


@dataclass(frozen=True)
class HyperPrior:
    """A law by its name, with its parameters.

    For a standard deviation: gamma(shape, scale), exponential(mean), half_normal(scale), half_cauchy(scale),
    uniform(low, high), or uniform_variance(largest variance). For a share or a correlation: beta(a, b) or
    uniform(low, high). fixed(value) is a known value.
    """

    law: str
    parameters: tuple[float, ...]

    def value(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile at Phi(score). Each tail is computed from its own small probability."""
        score = np.clip(score, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        below, above = special.ndtr(score), special.ndtr(-score)
        first, last = self.parameters[0], self.parameters[-1]
        match self.law:
            case "gamma":
                tails = special.gammaincinv(first, below), special.gammainccinv(first, above)
                return last * np.where(score < 0, *tails)
            case "exponential":
                return -first * special.log_ndtr(-score)
            case "half_normal":
                tails = special.erfinv(below), special.erfcinv(above)
                return first * np.sqrt(2) * np.where(score < 0, *tails)
            case "half_cauchy":
                return first * np.sin(np.pi / 2 * below) / np.sin(np.pi / 2 * above)
            case "uniform":
                return first + (last - first) * below
            case "uniform_variance":
                return np.sqrt(first * below)
            case "beta":
                return special.betaincinv(first, last, below)
            case "fixed":
                return np.full(np.shape(score), first)
        raise ValueError(f"unknown law {self.law!r}")
