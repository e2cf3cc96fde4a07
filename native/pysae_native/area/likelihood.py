"""The likelihood of the area-level linear mixed model, and its fit, for any covariance structure.

The notation is that of `structure`. X is the design, Q = (X' W X)^-1 and P = W - W X Q X' W.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysae_native.area.search import Maximum, Rule, SearchOutcome
from pysae_native.area.structure import Covariance, Structure

_LOG_TWO_PI = float(np.log(2 * np.pi))


class Likelihood:
    """The likelihood as a function of the covariance parameters, with the coefficients profiled out.

    It works on `basis`, the design made orthonormal over the sampled rows, and on the least squares
    `residual`, so that large means and badly scaled covariates cost no accuracy.
    """

    def __init__(
        self, direct: np.ndarray, design: np.ndarray, structure: Structure, *, restricted: bool = True
    ) -> None:
        self.design, self.structure, self.restricted = design, structure, restricted
        self.n, self.p = int(np.count_nonzero(structure.sampled)), design.shape[1]
        observed = design if self.n == direct.size else design[structure.sampled]
        triangle = np.asarray(np.linalg.qr(observed, mode="r"))
        self.to_coefficients = np.linalg.inv(triangle)
        self.design_log_determinant = 2 * float(np.log(np.abs(triangle.diagonal())).sum())
        self._set_columns((self.to_coefficients.T @ design.T).T, direct)

    def _set_columns(self, basis: np.ndarray, direct: np.ndarray) -> None:
        sampled = self.structure.sampled
        self.direct = direct
        self.columns = np.empty((direct.size, self.p + 1), order="F")
        self.basis, self.residual = self.columns[:, :-1], self.columns[:, -1]
        self.basis[:] = basis
        self.least_squares = np.where(sampled, direct, 0.0) @ self.basis
        self.residual[:] = np.where(sampled, direct - self.basis @ self.least_squares, 0.0)

    def with_direct(self, direct: np.ndarray) -> Likelihood:
        """The same model for other direct estimates."""
        other = copy.copy(self)
        other._set_columns(self.basis, direct)
        return other

    def with_structure(self, structure: Structure) -> Likelihood:
        """The same data under another structure with the same sampled rows."""
        other = copy.copy(self)
        other.structure = structure
        return other

    def at(self, parameters: np.ndarray) -> Point:
        return Point(self, np.asarray(parameters, dtype=float))


class Point:
    """The likelihood at given parameters. With r the generalised least squares residuals,

        full       = -(n log 2 pi + log |V| + r' W r) / 2
        restricted = full - log |X' W X| / 2

    and `value` is the one being maximised.
    """

    def __init__(self, likelihood: Likelihood, parameters: np.ndarray) -> None:
        self.likelihood, self.parameters = likelihood, parameters
        self.covariance = likelihood.structure.at(parameters)
        # With W the inverse covariance, this holds W X and then W y. That last column is later overwritten
        # with P y, the weighted residuals.
        self._solved = self.covariance.solve(likelihood.columns)
        self.weighted_basis, self.projected = self._solved[:, :-1], self._solved[:, -1]
        gram = likelihood.basis.T @ self._solved
        self.basis_covariance = np.linalg.inv(gram[:, :-1])
        self.shift = self.basis_covariance @ gram[:, -1]
        work = self.weighted_basis @ self.shift
        self.projected -= work
        np.matmul(likelihood.basis, self.shift, out=work)
        self.quadratic = float(np.subtract(likelihood.residual, work, out=work) @ self.projected)
        self.full = -(likelihood.n * _LOG_TWO_PI + self.covariance.log_determinant + self.quadratic) / 2
        gram_log_determinant = float(np.linalg.slogdet(gram[:, :-1])[1]) + likelihood.design_log_determinant
        self.restricted = self.full - gram_log_determinant / 2
        self.value = self.restricted if likelihood.restricted else self.full

    @cached_property
    def _derivatives(self) -> np.ndarray:
        return self.covariance.derivatives(self._solved)

    @cached_property
    def _forms(self) -> np.ndarray:
        return self._solved.T @ self._derivatives

    def design_traces(self) -> np.ndarray:
        """tr(Q X' W G_j W X), by which the traces of the two likelihoods differ."""
        return (self._forms[:, :-1, :-1] * self.basis_covariance).sum(axis=(1, 2))

    def score(self) -> np.ndarray:
        """(y' P G_j P y - tr(R G_j)) / 2, with R = P for the restricted likelihood and W for the full."""
        traces = self.covariance.traces()
        if self.likelihood.restricted:
            traces = traces - self.design_traces()
        return (self._forms[:, -1, -1] - traces) / 2

    def information(self, restricted: bool | None = None) -> np.ndarray:
        """The expected information tr(R G_j R G_k) / 2."""
        products = self.covariance.trace_products()
        if self.likelihood.restricted if restricted is None else restricted:
            moved = self._derivatives[:, :, :-1]
            solved = np.stack([self.covariance.solve(part) @ self.basis_covariance for part in moved])
            forms = self._forms[:, :-1, :-1] @ self.basis_covariance
            products = (
                products
                - 2 * np.einsum("jna,kna->jk", moved, solved)
                + np.einsum("jab,kba->jk", forms, forms)
            )
        return products / 2

    def average_information(self) -> np.ndarray:
        """y' P G_j P G_k P y / 2, which needs no trace. Gilmour, Thompson and Cullis (1995)."""
        moved = self._derivatives[:, :, -1]
        along_design = self._forms[:, -1, :-1]
        return (
            moved @ self.covariance.solve(moved.T) - along_design @ self.basis_covariance @ along_design.T
        ) / 2


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A fitted model: `estimate` = `synthetic` + `effects` is the EBLUP of each of the N rows.

    `rule` found the `parameters`; it is None if they were given. `boundary` (q,) marks those on a bound.
    """

    parameters: np.ndarray
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    synthetic: np.ndarray
    effects: np.ndarray
    estimate: np.ndarray
    log_likelihood: float
    converged: bool
    iterations: int
    boundary: np.ndarray
    rule: Rule | None
    optimum: SearchOutcome
    point: Point

    @property
    def direct(self) -> np.ndarray:
        return self.point.likelihood.direct

    @property
    def design(self) -> np.ndarray:
        return self.point.likelihood.design

    @property
    def structure(self) -> Structure:
        return self.point.likelihood.structure

    @property
    def restricted(self) -> bool:
        return self.point.likelihood.restricted

    @property
    def covariance(self) -> Covariance:
        return self.point.covariance

    def refit(self, direct: np.ndarray) -> ModelFit:
        """Fit other direct estimates in the same way."""
        likelihood = self.point.likelihood.with_direct(direct)
        return _finish(
            likelihood, self.rule(likelihood) if self.rule else SearchOutcome(self.parameters), self.rule
        )

    def predict(self, direct: np.ndarray) -> np.ndarray:
        """The BLUP from other direct estimates: new coefficients, but these covariance parameters."""
        point = self.point
        observed = np.where(self.structure.sampled, direct, 0.0)
        fitted = point.likelihood.basis @ (point.basis_covariance @ (observed @ point.weighted_basis))
        return fitted + self.covariance.multiply(self.covariance.solve((observed - fitted)[:, None]))[:, 0]


def fit_model(
    direct: np.ndarray,
    design: np.ndarray,
    structure: Structure,
    *,
    restricted: bool = True,
    rule: Rule | None = None,
) -> ModelFit:
    """Estimate the covariance parameters by REML or ML, and predict X beta + G W (y - X beta).

    `direct` is (N,), and `design` (N, p) has full rank on the sampled rows. The default `rule` finds the
    maximum. Henderson (1975).
    """
    likelihood = Likelihood(direct, design, structure, restricted=restricted)
    rule = rule or Maximum()
    return _finish(likelihood, rule(likelihood), rule)


def fit_at(
    direct: np.ndarray,
    design: np.ndarray,
    structure: Structure,
    parameters: np.ndarray,
    *,
    restricted: bool = True,
) -> ModelFit:
    """Generalised least squares and the BLUP at given covariance parameters."""
    likelihood = Likelihood(direct, design, structure, restricted=restricted)
    return _finish(likelihood, SearchOutcome(np.atleast_1d(np.asarray(parameters, dtype=float))), None)


def _finish(likelihood: Likelihood, optimum: SearchOutcome, rule: Rule | None) -> ModelFit:
    point = optimum.point or likelihood.at(optimum.parameters)
    rotated = likelihood.least_squares + point.shift
    back, structure = likelihood.to_coefficients, likelihood.structure
    synthetic = likelihood.basis @ rotated
    effects = point.covariance.multiply(point.projected[:, None])[:, 0]
    return ModelFit(
        parameters=point.parameters,
        coefficients=back @ rotated,
        coefficient_covariance=back @ point.basis_covariance @ back.T,
        synthetic=synthetic,
        effects=effects,
        estimate=synthetic + effects,
        log_likelihood=point.full,
        converged=optimum.converged,
        iterations=optimum.iterations,
        boundary=(point.parameters <= structure.lower) | (point.parameters >= structure.upper),
        rule=rule,
        optimum=optimum,
        point=point,
    )
