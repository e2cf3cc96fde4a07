"""The regression with fixed area effects and autocorrelated errors of Choudhry and Hidiroglou (1987).

    y_dt = x_dt' beta + level_d + e_dt,   e_dt = rho e_d,t-1 + innovation_dt,   Var(innovation_dt) = sigma_d^2

It has no random effects and no known variances, so it is not a case of the mixed model. The levels are
removed area by area, which keeps time and memory at O(rows).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from pysae_native.area.regression import quadratic_rows
from pysae_native.area.structure import CORRELATION_LIMIT
from pysae_native.matrices import root
from pysae_native.replicates.joint import DeferredErrors, FactorErrors, JointErrors

_GRID = CORRELATION_LIMIT * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 15))
_DIFFERENCE = 1e-5
_TOLERANCE = 1e-11
_MAX_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class SerialFit:
    """`coefficients` (1 + p,) start with the mean level, from which the `effects` (areas,) deviate.

    `fitted`, `estimate`, `variance` and `forecast_mse` cover all rows; `standardised` holds the innovations
    of the sampled rows over their standard deviations.
    """

    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    effects: np.ndarray
    innovation_variance: np.ndarray
    correlation: float
    fitted: np.ndarray
    estimate: np.ndarray
    variance: np.ndarray
    forecast_mse: np.ndarray
    standardised: np.ndarray
    log_likelihood: float
    converged: bool
    errors: JointErrors


class _Whitened:
    """The sampled rows with their autocorrelation (Prais and Winsten) and their area's level taken out."""

    def __init__(self, columns: np.ndarray, starts: np.ndarray, lag: np.ndarray, rho: float) -> None:
        self.counts = np.diff(starts, append=len(columns))
        carry = np.where(lag > 0, rho**lag, 0.0)
        spread = np.sqrt((1 - carry**2) / (1 - rho**2))
        ones = (1 - carry) / spread
        white = (columns - carry[:, None] * np.roll(columns, 1, axis=0)) / spread[:, None]
        self.log_determinant = 2 * float(np.log(spread).sum())
        self.level_precision = np.add.reduceat(ones**2, starts)
        self.means = np.add.reduceat(ones[:, None] * white, starts) / self.level_precision[:, None]
        self.within = white - ones[:, None] * np.repeat(self.means, self.counts, axis=0)
        self._starts = starts

    def regress(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes, their covariance and the innovations, given the variance of each area."""
        design, y = self.within[:, :-1], self.within[:, -1]
        weighted = design.T / np.repeat(variance, self.counts)
        covariance = np.linalg.inv(weighted @ design)
        slopes = covariance @ (weighted @ y)
        return slopes, covariance, y - design @ slopes

    def deviance(self, variance: np.ndarray, restricted: bool) -> float:
        """-2 log-likelihood, less n log 2 pi."""
        _, covariance, innovations = self.regress(variance)
        value = self.log_determinant + self.counts @ np.log(variance)
        value += np.add.reduceat(innovations**2, self._starts) @ (1 / variance)
        if restricted:
            value += np.log(self.level_precision / variance).sum() - np.linalg.slogdet(covariance)[1]
        return float(value)

    def best_variances(self, restricted: bool, equal: bool) -> tuple[np.ndarray, bool]:
        """The EM iteration from ordinary least squares, and whether it converged."""
        variance, freedom = np.ones(self.counts.size), self.counts - restricted
        for iteration in range(_MAX_ITERATIONS):
            _, covariance, innovations = self.regress(variance)
            squares = innovations**2
            if restricted and iteration:
                squares += quadratic_rows(self.within[:, :-1], covariance)
            totals, old = np.add.reduceat(squares, self._starts), variance
            variance = np.full(totals.size, totals.sum() / freedom.sum()) if equal else totals / freedom
            if iteration and np.all(np.abs(variance - old) <= _TOLERANCE * variance):
                return variance, True
        return variance, False


def fit_serial_regression(
    direct: np.ndarray,
    design: np.ndarray,
    area: np.ndarray,
    time: np.ndarray,
    *,
    restricted: bool = True,
    equal_variances: bool = False,
    positive: bool = False,
) -> SerialFit:
    """Fit by REML or ML, and predict each row from its fit and the last residual before it.

    Rows are sorted by `area` (0, 1, ...), then by the whole-numbered `time`. `direct` is NaN where unsampled,
    and `design` (rows, p) has no intercept. `positive` keeps rho at or above 0. If the area was last sampled
    k periods earlier, equations (4.5) and (4.6) of Hidiroglou's review become

        estimate = fitted + rho^k (direct - fitted)_earlier
        variance = Var(fitted) + rho^2k sigma_d^2 / (1 - rho^2)

    and without an earlier sample rho^k is 0. `forecast_mse` is the error in predicting the direct estimate.
    """
    rows = np.flatnonzero(~np.isnan(direct))
    starts = np.flatnonzero(np.diff(area[rows], prepend=-1))
    lag = np.diff(time[rows], prepend=0)
    lag[starts] = 0
    centre = np.r_[design[rows].mean(axis=0), direct[rows].mean()]
    columns = np.column_stack([design, direct]) - centre
    back = np.linalg.inv(np.linalg.qr(_Whitened(columns[rows, :-1], starts, lag, 0.0).within, mode="r"))
    columns[:, :-1] = basis = columns[:, :-1] @ back

    rho, converged = _best_correlation(columns[rows], starts, lag, restricted, equal_variances, positive)
    white = _Whitened(columns[rows], starts, lag, rho)
    variance, settled = white.best_variances(restricted, equal_variances)
    slopes, covariance, innovations = white.regress(variance)
    mean_design, level_variance = white.means[:, :-1], variance / white.level_precision
    level = centre[-1] + white.means[:, -1] - mean_design @ slopes
    fitted, within = basis @ slopes + level[area], basis - mean_design[area]

    earlier = rows[np.maximum(np.searchsorted(rows, np.arange(direct.size)) - 1, 0)]
    steps = np.where(area[earlier] == area, np.maximum(time - time[earlier], 0), 0)
    carry, stationary = np.where(steps > 0, rho**steps, 0.0), variance[area] / (1 - rho**2)
    forecast_mse = (1 - carry**2) * stationary + (1 - carry) ** 2 * level_variance[area]
    forecast_mse += quadratic_rows(within - carry[:, None] * within[earlier], covariance)

    to_coefficients = np.vstack([-mean_design.mean(axis=0) - centre[:-1] @ back, back])
    coefficient_covariance = to_coefficients @ covariance @ to_coefficients.T
    coefficient_covariance[0, 0] += level_variance.sum() / level.size**2
    return SerialFit(
        coefficients=np.r_[level.mean() - centre[:-1] @ back @ slopes, back @ slopes],
        coefficient_covariance=coefficient_covariance,
        effects=level - level.mean(),
        innovation_variance=variance,
        correlation=rho,
        fitted=fitted,
        estimate=fitted + carry * (direct - fitted)[earlier],
        variance=level_variance[area] + quadratic_rows(within, covariance) + carry**2 * stationary,
        forecast_mse=forecast_mse,
        standardised=innovations / np.sqrt(variance[area[rows]]),
        log_likelihood=-(white.deviance(variance, False) + rows.size * float(np.log(2 * np.pi))) / 2,
        converged=converged and settled,
        errors=DeferredErrors(
            _joint_errors,
            (
                area,
                time[earlier],
                rho,
                carry * np.sqrt(stationary),
                level_variance,
                within @ root(covariance),
            ),
        ),
    )


def _joint_errors(
    area: np.ndarray,
    earlier_time: np.ndarray,
    rho: float,
    carried: np.ndarray,
    level_variance: np.ndarray,
    slopes: np.ndarray,
) -> JointErrors:
    """The rows of an area share the error of its level, and carry over errors that follow one AR(1)."""
    blocks = []
    for rows, variance in zip(
        np.split(np.arange(area.size), np.flatnonzero(np.diff(area)) + 1), level_variance, strict=True
    ):
        correlation = rho ** np.abs(earlier_time[rows, None] - earlier_time[rows])
        blocks.append(root(variance + np.outer(carried[rows], carried[rows]) * correlation))
    return FactorErrors(sparse.csr_array(sparse.block_diag(blocks)), slopes)


def _best_correlation(
    columns: np.ndarray, starts: np.ndarray, lag: np.ndarray, restricted: bool, equal: bool, positive: bool
) -> tuple[float, bool]:
    """The root of the slope of the profile likelihood beside its best point on a grid, or else a bound."""

    def deviance(rho: float) -> float:
        white = _Whitened(columns, starts, lag, rho)
        return white.deviance(white.best_variances(restricted, equal)[0], restricted)

    def slope(rho: float) -> float:
        # At their optimum, a change in the variances adds nothing to the slope.
        variance, _ = _Whitened(columns, starts, lag, rho).best_variances(restricted, equal)
        sides = (_Whitened(columns, starts, lag, rho + step) for step in (_DIFFERENCE, -_DIFFERENCE))
        return next(sides).deviance(variance, restricted) - next(sides).deviance(variance, restricted)

    grid = np.r_[1e-3, _GRID[_GRID > 0.01]] if positive else _GRID
    here = int(np.argmin([deviance(rho) for rho in grid]))
    downhill = -1 if slope(grid[here]) > 0 else 1
    while 0 <= here + downhill < grid.size:
        if slope(grid[here + downhill]) * downhill >= 0:
            rho, report = brentq(
                slope, grid[here], grid[here + downhill], xtol=1e-12, full_output=True, disp=False
            )
            return float(rho), bool(report.converged)
        here += downhill
    return 0.0 if positive and here == 0 else float(grid[here]), True
