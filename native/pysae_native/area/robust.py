"""The outlier-robust Fay-Herriot fit: the equations of Sinha and Rao (2009), as in Warnholz (2016).

With Huber's weight w(z) = min(1, k / |z|), r = y - X beta and s = V^-1 [w(r / sqrt(diag V)) r]:

    X' s = 0        s' V_j s = K tr(V^-1 V_j), for each variance parameter j

where K = E [w(z) z]^2 for a standard normal z. Arrays cover the sampled areas. A matrix that is diagonal
is held as a vector, so independent effects cost O(m); correlated effects use dense matrices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pysae_native.area.structure import CORRELATION_LIMIT

MAX_CORRELATED_AREAS = 1_500
_TOLERANCE = 1e-11
_MAX_ITERATIONS = 2_000

Shape = Callable[[float], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class RobustModel:
    """`shape(rho)` gives the covariance of correlated effects at A = 1, and its derivative."""

    direct: np.ndarray
    design: np.ndarray
    sampling_variance: np.ndarray
    tuning: float = 1.345
    shape: Shape | None = None

    @cached_property
    def consistency(self) -> float:
        k = self.tuning
        density = np.exp(-k * k / 2) / np.sqrt(2 * np.pi)
        return float(2 * scipy.special.ndtr(k) - 1 - 2 * k * density + 2 * k * k * scipy.special.ndtr(-k))

    def weight(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        bound = self.tuning * np.sqrt(variance)
        size = np.abs(values)
        return np.divide(bound, size, out=np.ones_like(size), where=size > bound)

    def at(self, area_variance: float, correlation: float) -> Equations:
        if self.shape is None:
            return Equations(self, area_variance, np.ones(self.direct.size), np.zeros(self.direct.size))
        return Equations(self, area_variance, *self.shape(correlation))


class Equations:
    """The robust estimating equations at one value of the variance parameters."""

    def __init__(
        self, model: RobustModel, area_variance: float, shape: np.ndarray, slope: np.ndarray
    ) -> None:
        self.model, self.area_variance, self.shape, self.slope = model, area_variance, shape, slope
        self.effect_covariance = area_variance * shape
        total = self.effect_covariance + _like(shape, model.sampling_variance)
        self.variance = _diagonal(total)
        self.inverse = 1 / total if total.ndim == 1 else np.linalg.inv(total)
        self.solved_design = _times(self.inverse, model.design)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return self.model.direct - self.model.design @ coefficients

    def coefficient_map(self, coefficients: np.ndarray | None) -> np.ndarray:
        """The (p, m) matrix that takes y to the next coefficients; plain GLS for None."""
        weighted = self.solved_design.T
        if coefficients is not None:
            weighted = weighted * self.model.weight(self.residuals(coefficients), self.variance)
        return np.linalg.solve(weighted @ self.model.design, weighted)

    def clipped(self, coefficients: np.ndarray) -> np.ndarray:
        """s, in the formula above."""
        residuals = self.residuals(coefficients)
        return _times(self.inverse, self.model.weight(residuals, self.variance) * residuals)

    def sides(self, coefficients: np.ndarray, derivative: np.ndarray) -> tuple[float, float]:
        """The two sides of the equation for the parameter whose derivative of V is given."""
        clipped = self.clipped(coefficients)
        expected = self.model.consistency * np.sum(self.inverse * derivative)
        return float(clipped @ _times(derivative, clipped)), float(expected)

    def effect_map(self, residuals: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The matrix that takes the residuals to the next effects, in Fellner's (1986) equations."""
        model, covariance = self.model, self.effect_covariance
        precision = model.weight(residuals - effects, model.sampling_variance) / model.sampling_variance
        pulled = covariance * precision
        damping = model.weight(effects, _diagonal(covariance))
        if covariance.ndim == 1:
            return pulled / (pulled + damping)
        return np.linalg.solve(pulled + np.diag(damping), pulled)


@dataclass(frozen=True, eq=False)
class RobustFit:
    model: RobustModel
    coefficients: np.ndarray
    area_variance: float
    correlation: float
    effects: np.ndarray
    converged: bool

    @property
    def synthetic(self) -> np.ndarray:
        return self.model.design @ self.coefficients

    @cached_property
    def equations(self) -> Equations:
        return self.model.at(self.area_variance, self.correlation)

    def estimate(self, limit: float | None = None) -> np.ndarray:
        """X beta + u, kept within `limit` standard errors of the direct estimate if that is given."""
        estimate = self.synthetic + self.effects
        if limit is None:
            return estimate
        reach = limit * np.sqrt(self.model.sampling_variance)
        return np.clip(estimate, self.model.direct - reach, self.model.direct + reach)


@dataclass(frozen=True, eq=False)
class LinearForm:
    """A predictor with its weights frozen: H y, where H = own + loading @ coefficient_map."""

    own: np.ndarray
    loading: np.ndarray
    coefficient_map: np.ndarray

    def apply(self, y: np.ndarray) -> np.ndarray:
        return _times(self.own, y) + self.loading @ (self.coefficient_map @ y)

    def with_rows(self, rows: np.ndarray, factors: np.ndarray) -> LinearForm:
        """The same form, except that each of `rows` (a mask) predicts factor * y."""
        own = self.own.copy()
        own[rows] = _like(own, factors)[rows]
        return LinearForm(own, np.where(rows[:, None], 0.0, self.loading), self.coefficient_map)


def fit_robust(model: RobustModel) -> RobustFit:
    """Solve the equations by bracketing: rho outside, then A (which may be exactly 0), then beta."""
    correlation = 0.0
    if model.shape is not None:

        def imbalance(value: float) -> float:
            equations, coefficients, _ = _solve_variance(model, value)
            return float(np.subtract(*equations.sides(coefficients, equations.slope)))

        correlation = _root_from_zero(imbalance)
    equations, coefficients, converged = _solve_variance(model, correlation)
    effects, settled = _solve_effects(equations, coefficients)
    return RobustFit(
        model, coefficients, equations.area_variance, correlation, effects, converged and settled
    )


def _root_from_zero(imbalance: Callable[[float], float]) -> float:
    """Walk from rho = 0 the way the equation points until it changes sign; stop at the limit otherwise."""
    direction, inner = float(np.sign(imbalance(0.0))), 0.0
    for outer in direction * np.array([0.3, 0.6, 0.8, 0.95, CORRELATION_LIMIT]):
        if direction * imbalance(outer) < 0:
            return float(scipy.optimize.brentq(imbalance, inner, outer, xtol=1e-10))
        inner = float(outer)
    return inner


def _solve_variance(model: RobustModel, correlation: float) -> tuple[Equations, np.ndarray, bool]:
    origin = model.at(0.0, correlation)

    def solve(area_variance: float) -> tuple[Equations, np.ndarray, bool]:
        equations = Equations(model, area_variance, origin.shape, origin.slope)
        return equations, *_solve_coefficients(equations)

    def excess(area_variance: float) -> float:
        equations, coefficients, _ = solve(area_variance)
        observed, expected = equations.sides(coefficients, equations.shape)
        return observed / expected - 1

    # Searching outwards from the typical variance finds an interior root even if 0 also solves the equation.
    typical = float(np.median(model.sampling_variance / _diagonal(origin.shape)))
    lower, upper = typical, typical
    while excess(lower) <= 0:
        if lower == 0:
            return solve(0.0)
        lower, upper = (lower / 4 if lower > 1e-3 * typical else 0.0), lower
    while excess(upper) > 0:
        lower, upper = upper, 4 * upper
    return solve(float(scipy.optimize.brentq(excess, lower, upper, xtol=1e-13 * typical, rtol=_TOLERANCE)))


def _solve_coefficients(equations: Equations) -> tuple[np.ndarray, bool]:
    model = equations.model
    coefficients = equations.coefficient_map(None) @ model.direct
    allowed = _TOLERANCE * np.sqrt(equations.variance) + 1e-13 * np.abs(model.direct).max()
    for _ in range(_MAX_ITERATIONS):
        step = equations.coefficient_map(coefficients) @ equations.residuals(coefficients)
        coefficients = coefficients + step
        if np.all(np.abs(model.design @ step) <= allowed):
            return coefficients, True
    return coefficients, False


def _solve_effects(equations: Equations, coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
    model, residuals = equations.model, equations.residuals(coefficients)
    area_variance, noise = equations.area_variance, model.sampling_variance
    if area_variance == 0:
        return np.zeros_like(residuals), True
    if model.shape is None:
        # Each area's equation is piecewise linear, and the term with the larger variance is clipped first.
        size = np.abs(residuals)
        plain = size * area_variance / equations.variance
        outlying_effect = np.maximum(plain, size - model.tuning * noise / np.sqrt(area_variance))
        outlying_error = np.minimum(plain, model.tuning * area_variance / np.sqrt(noise))
        return np.sign(residuals) * np.where(area_variance >= noise, outlying_effect, outlying_error), True
    effects = equations.effect_covariance @ equations.clipped(coefficients)
    for _ in range(_MAX_ITERATIONS):
        previous, effects = effects, equations.effect_map(residuals, effects) @ residuals
        if np.all(np.abs(effects - previous) <= 1e-8 * np.sqrt(equations.variance)):
            return effects, True
    return effects, False


def linear_form(fit: RobustFit) -> LinearForm:
    equations, design = fit.equations, fit.model.design
    own = equations.effect_map(equations.residuals(fit.coefficients), fit.effects)
    return LinearForm(own, design - _times(own, design), equations.coefficient_map(fit.coefficients))


def coefficient_covariance(fit: RobustFit, coefficient_map: np.ndarray) -> np.ndarray:
    """The covariance of the coefficients with their weights frozen: M V M'."""
    spread = _times(fit.equations.effect_covariance, coefficient_map.T)
    return coefficient_map @ (spread + fit.model.sampling_variance[:, None] * coefficient_map.T)


def pseudo_linear_mse(fit: RobustFit, form: LinearForm) -> np.ndarray:
    """diag[(H - I) G (H - I)' + H Psi H'] + (H X beta - X beta)^2: Chambers, Chandra and Tzavidis (2011)."""

    def variance(own: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        direct = own**2 * covariance if own.ndim == 1 else np.sum((own @ covariance) * own, axis=1)
        shared = _times(covariance, form.coefficient_map.T)
        through_fit = 2 * _times(own, shared) + form.loading @ (form.coefficient_map @ shared)
        return direct + np.sum(through_fit * form.loading, axis=1)

    identity = _like(form.own, np.ones(fit.effects.size))
    return (
        variance(form.own - identity, fit.equations.effect_covariance)
        + variance(form.own, _like(form.own, fit.model.sampling_variance))
        + (form.apply(fit.synthetic) - fit.synthetic) ** 2
    )


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (matrix * values.T).T if matrix.ndim == 1 else matrix @ values


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix if matrix.ndim == 1 else np.diagonal(matrix)


def _like(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A diagonal matrix, held in the same way as `matrix`."""
    return diagonal if matrix.ndim == 1 else np.diag(diagonal)


def autoregressive_shape(weights: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """C = [(I - rho W)' (I - rho W)]^-1 and its derivative in rho, as dense matrices."""
    spread = np.linalg.inv(np.eye(len(weights)) - correlation * weights)
    shape = spread @ spread.T
    half = spread @ weights @ shape
    return shape, half + half.T
