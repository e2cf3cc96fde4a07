"""The path by which R's saeRobust reaches the robust fit, and its way of limiting the estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysae_native.area.robust import RobustFit, RobustModel, linear_form, pseudo_linear_mse

_SMALLEST_VARIANCE = 1e-5
_CORRELATION_LIMIT = 0.99999
_DIFFERENCE_STEP = 0.01
_INNER_STEPS = 10
_EFFECT_STEPS = 100


@dataclass(frozen=True)
class Cycles:
    """Update beta, A and rho in turn, each by a short loop of its own, then the effects.

    A loop stops when log(1 + mean |change| / max(1, max |old|)) is below `tolerance`. The fit counts as
    converged if the outer loop stopped so, and rho never touched its limit.
    """

    tolerance: float = 1e-4
    max_iterations: int = 100

    def __call__(self, model: RobustModel, start: RobustFit | None = None) -> RobustFit:
        spatial = model.shape is not None
        if start is None:
            variance, correlation = 1.0, 0.01 if spatial else 0.0
            coefficients = model.at(variance, correlation).coefficient_map(None) @ model.direct
        else:
            coefficients, variance, correlation = start.coefficients, start.area_variance, start.correlation
        converged, inside = False, True
        for _ in range(self.max_iterations):
            before = np.r_[coefficients, variance, [correlation] * spatial]
            coefficients = self._coefficients(model, coefficients, variance, correlation)
            variance = self._variance(model, coefficients, variance, correlation)
            if spatial:
                correlation = self._correlation(model, coefficients, variance, correlation)
                inside &= abs(correlation) < _CORRELATION_LIMIT
            if converged := self._settled(before, np.r_[coefficients, variance, [correlation] * spatial]):
                break
        equations = model.at(variance, correlation)
        residuals, product = equations.residuals(coefficients), np.matmul if spatial else np.multiply
        effects = self._loop(
            lambda effects: product(equations.effect_map(residuals, effects), residuals),
            product(equations.effect_covariance, equations.clipped(coefficients))
            if start is None
            else start.effects,
            _EFFECT_STEPS,
        )
        return RobustFit(model, coefficients, variance, correlation, effects, converged and inside)

    def _coefficients(
        self, model: RobustModel, start: np.ndarray, variance: float, correlation: float
    ) -> np.ndarray:
        equations = model.at(variance, correlation)
        return self._loop(lambda old: equations.coefficient_map(old) @ model.direct, start, _INNER_STEPS)

    def _variance(
        self, model: RobustModel, coefficients: np.ndarray, start: float, correlation: float
    ) -> float:
        def step(old: np.ndarray) -> np.ndarray:
            equations = model.at(float(old), correlation)
            observed, expected = equations.sides(coefficients, equations.shape)
            return np.maximum(_SMALLEST_VARIANCE, old * observed / expected)

        return float(self._loop(step, np.array(start), _INNER_STEPS))

    def _correlation(
        self, model: RobustModel, coefficients: np.ndarray, variance: float, start: float
    ) -> float:
        def imbalance(correlation: float) -> np.ndarray:
            equations = model.at(variance, correlation)
            return np.subtract(*equations.sides(coefficients, equations.slope))

        def step(old: np.ndarray) -> np.ndarray:
            here = imbalance(float(old))
            change = here - imbalance(max(float(old) - _DIFFERENCE_STEP, -_CORRELATION_LIMIT))
            if change == 0:
                return old
            return np.clip(old - _DIFFERENCE_STEP * here / change, -_CORRELATION_LIMIT, _CORRELATION_LIMIT)

        return float(self._loop(step, np.array(start), _INNER_STEPS))

    def _loop(self, step: Callable[[np.ndarray], np.ndarray], value: np.ndarray, limit: int) -> np.ndarray:
        for _ in range(limit):
            old, value = value, step(value)
            if self._settled(old, value):
                break
        return value

    def _settled(self, old: np.ndarray, new: np.ndarray) -> bool:
        return bool(np.log1p(np.mean(np.abs(new - old)) / max(1.0, np.max(np.abs(old)))) < self.tolerance)


def limited_prediction(fit: RobustFit, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimates within `limit` standard errors of the direct ones, and their pseudo-linear MSE.

    An estimate held at the limit is written as a multiple of its direct estimate. Where that is 0 there is
    no such multiple, and the MSE is (1 + limit^2) psi.
    """
    direct, limited = fit.model.direct, fit.estimate(limit)
    held = limited != fit.estimate()
    form = linear_form(fit).with_rows(held, limited / np.where(direct == 0, 1.0, direct))
    mse = np.where(
        held & (direct == 0), (1 + limit**2) * fit.model.sampling_variance, pseudo_linear_mse(fit, form)
    )
    return np.where(held, limited, form.apply(direct)), mse
