"""Ways to estimate the area variance of the Fay-Herriot model, as rules for `fit_model`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from pysae_native.area.diagnostics import Statistic, chi_squared
from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import Likelihood
from pysae_native.area.moments import NewtonRule, fay_herriot_moments, prasad_rao_moments
from pysae_native.area.search import Maximum, SearchOutcome

Adjusted = Literal["li_lahiri", "yoshimori_lahiri"]

#: The size of a log-likelihood beyond which the likelihood cannot safely be computed with.
LOG_RANGE = 680.0


def scaled_noise(likelihood: Likelihood) -> np.ndarray:
    """The sampling variances over the squared scale factors, in the sampled areas."""
    structure = cast(Independent, likelihood.structure)
    return (structure.sampling_variance / structure.squared_scale)[structure.rows]


def area_effects_test(likelihood: Likelihood) -> Statistic:
    """T = sum r^2 / sampling_variance, with r the weighted least squares residuals at A = 0.

    T is chi-squared on m - p degrees of freedom when there are no area effects. Datta, Hall and
    Mandal (2011); Molina, Rao and Datta (2015), section 4.
    """
    return chi_squared(max(0.0, likelihood.at(np.zeros(1)).quadratic), likelihood.n - likelihood.p)


@dataclass(frozen=True)
class MomentRule:
    """A moment estimator. Dividing each area by its scale factor gives the plain model."""

    method: Literal["fay_herriot", "prasad_rao"]
    newton: NewtonRule | None = None

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        structure = cast(Independent, likelihood.structure)
        scaled = (likelihood.columns / np.sqrt(structure.squared_scale)[:, None])[structure.rows]
        data = (scaled[:, -1], scaled[:, :-1], scaled_noise(likelihood))
        if self.method == "prasad_rao":
            fit = prasad_rao_moments(*data)
        else:
            fit = fay_herriot_moments(*data, newton=self.newton)
        return SearchOutcome(np.array([fit.area_variance]), fit.converged, fit.iterations)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """log h(A), for a factor h of the likelihood that is 0 at A = 0 and so keeps the estimate positive.

    Li and Lahiri (2010) take h = A; Yoshimori and Lahiri (2014) take h = arctan(sum gamma)^(1 / m).
    """

    kind: Adjusted
    noise: np.ndarray

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient and minus the second derivative."""
        variance = parameters[0]
        if variance <= 0:
            return -np.inf, np.full(1, np.inf), np.full((1, 1), np.inf)
        if self.kind == "li_lahiri":
            return float(np.log(variance)), np.full(1, 1 / variance), np.full((1, 1), variance**-2.0)
        weight, n_areas = 1 / (variance + self.noise), self.noise.size
        trace, change = variance * weight.sum(), self.noise * weight**2
        slope, curvature = change.sum(), -2 * change @ weight
        angle = np.arctan(trace)
        outer = 1 / (angle * (1 + trace**2))
        second = outer * curvature - (outer * slope) ** 2 * (1 + 2 * trace * angle)
        return (
            float(np.log(angle)) / n_areas,
            np.full(1, outer * slope / n_areas),
            np.full((1, 1), -second / n_areas),
        )


@dataclass(frozen=True)
class AdjustedMaximum:
    """The maximum of an adjusted likelihood, which is strictly positive."""

    kind: Adjusted

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        structure = cast(Independent, likelihood.structure)
        positive = _PositiveStarts(structure.sampling_variance, np.sqrt(structure.squared_scale))
        moved = likelihood.with_structure(positive)
        return replace(Maximum(Adjustment(self.kind, scaled_noise(likelihood)))(moved), point=None)


class _PositiveStarts(Independent):
    """The same structure, for a search that cannot start at 0."""

    def starts(self, residual: np.ndarray) -> np.ndarray:
        noise = (self.sampling_variance / self.squared_scale)[self.rows]
        return np.unique(np.maximum(super().starts(residual), noise.min() / noise.size))[:, None]


@dataclass(frozen=True)
class BrentSearch:
    """Brent's search on an interval, with the absolute tolerance of R's `optimize`; it never tries an end.

    Under Yoshimori and Lahiri's adjustment R searches the likelihood itself, not its logarithm, which ends
    at a slightly different point. So does this rule, unless the likelihood is out of floating-point range.
    """

    interval: tuple[float, float]
    adjusted: Adjusted | None = None
    tolerance: float = 2.0**-13

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        adjustment = Adjustment(self.adjusted, scaled_noise(likelihood)) if self.adjusted else None

        def height(area_variance: float) -> float:
            point = likelihood.at(np.array([area_variance]))
            return point.value + (adjustment(point.parameters)[0] if adjustment else 0.0)

        if self.adjusted == "yoshimori_lahiri":
            found = self._maximise(lambda value: float(np.exp(min(height(value), LOG_RANGE))))
            if abs(height(found.parameters[0])) < LOG_RANGE:
                return found
        return self._maximise(height)

    def _maximise(self, function: Callable[[float], float]) -> SearchOutcome:
        from scipy.optimize import fminbound

        best, _, failed, calls = fminbound(
            lambda value: -function(value), *self.interval, xtol=self.tolerance, full_output=True, disp=0
        )
        return SearchOutcome(np.array([best]), not failed, calls)
