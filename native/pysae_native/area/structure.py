"""What a covariance structure must offer to the area-level linear mixed model.

    direct = design @ coefficients + effects + errors,   Var(effects) = G(theta),   Var(errors) known

All arrays cover the N rows to be predicted, sampled or not. V is G plus the sampling covariance on the
sampled rows, and W is its inverse padded with zeros to N by N. M = I - G W, and G_j is the derivative of G
in the j-th of the q parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

Normals = Callable[[np.ndarray], np.ndarray]
"""Draws one normal of mean 0 for each standard deviation in a vector."""

CORRELATION_LIMIT = 0.999


class Covariance(Protocol):
    """A structure at given parameters."""

    log_determinant: float

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """W @ columns, (N, k)."""

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        """G @ columns, (N, k)."""

    def derivatives(self, columns: np.ndarray) -> np.ndarray:
        """G_j @ columns for each parameter, (q, N, k)."""

    def traces(self) -> np.ndarray:
        """tr(W G_j), (q,)."""

    def trace_products(self) -> np.ndarray:
        """tr(W G_j W G_k), (q, q)."""

    def effect_variance(self) -> np.ndarray:
        """diag(G), (N,)."""

    def prediction_variance(self) -> np.ndarray:
        """g1 = diag(M G), (N,)."""

    def variance_slope(self, direction: np.ndarray) -> np.ndarray:
        """The derivative of g1 along `direction` d: sum_j d_j diag(M G_j M'), (N,)."""

    def parameter_terms(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g3 and g4 for parameters whose estimates have the covariance `variance` J.

        g3 = sum_jk J_jk diag(M G_j W G_k M'),   g4 = sum_jk J_jk diag(M G_jk M') / 2.

        As in the literature, only the spatial Fay-Herriot model has g4. For the others it is 0: with a
        range or an autocorrelation it adds noise, and often makes the MSE negative.
        """

    def draw_effects(self, normals: Normals) -> np.ndarray:
        """One draw of the effects, (N,)."""


class Structure(Protocol):
    """A family of covariances. `lower` and `upper` bound the parameters, which `names` names.

    `restricted_information` says whether the literature of the model takes the covariance of the estimated
    parameters from the information of the restricted likelihood or of the full one. They agree to the
    order of the MSE.
    """

    names: tuple[str, ...]
    sampled: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    restricted_information: bool

    def at(self, parameters: np.ndarray) -> Covariance:
        """Raises `numpy.linalg.LinAlgError` where V is singular."""

    def starts(self, residual: np.ndarray) -> np.ndarray:
        """Points (k, q) along a path through the plausible parameters, given least squares residuals."""

    def draw_errors(self, normals: Normals) -> np.ndarray:
        """One draw of the sampling errors, (N,), with 0 in unsampled rows."""
