"""Calibration: the weights nearest to the design's that reproduce known totals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from pysae_native.design.groups import divide, group_sum
from pysae_native.design.linear import Covariates, predicted, weighted_normal, weighted_sums

_HALVINGS = 60


@dataclass(frozen=True)
class CalibrationDistance:
    """A distance of Deville and Särndal (1992), by its function F: a weight d becomes d F(x'λ)."""

    name: Literal["linear", "raking", "logit"] = "linear"
    lower: float = 0.0
    upper: float = np.inf

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An antiderivative of F, F, and its derivative."""
        if self.name == "linear":
            return u + u * u / 2, 1 + u, np.ones_like(u)
        if self.name == "raking":
            factor = np.exp(np.minimum(u, 300.0))
            return factor, factor, factor
        width = self.upper - self.lower
        rate = width / ((1 - self.lower) * (self.upper - 1))
        v = rate * u + np.log((1 - self.lower) / (self.upper - 1))
        integral = self.lower * u + width / rate * np.logaddexp(0, v)
        return (
            integral,
            self.lower + width * scipy.special.expit(v),
            width * rate * scipy.special.expit(v) * scipy.special.expit(-v),
        )


@dataclass(frozen=True)
class StopRule:
    """When Newton's method ends.

    By default a step is halved until it improves the fit, and each total is judged against the larger
    of itself and Σ d |x|. With `plain`, steps are whole and a gap is divided by its signed total.
    """

    tolerance: float = 1e-11
    max_iterations: int = 100
    plain: bool = False


@dataclass(frozen=True, eq=False)
class CalibratedWeights:
    weights: np.ndarray  # (n,)
    achieved: np.ndarray  # (n_groups, p) totals under the new weights
    met: np.ndarray  # (n_groups, p)
    impossible: np.ndarray  # (n_groups, p) totals that no weights at all can meet together
    iterations: int


def calibrate(
    weights: np.ndarray,
    x: Covariates,
    totals: np.ndarray,
    *,
    distance: CalibrationDistance,
    group: np.ndarray | None = None,
    instrument: Covariates | None = None,
    rule: StopRule | None = None,
) -> CalibratedWeights:
    """Find w = d F(h'λ) with Σ w x = totals in each group (Deville and Särndal 1992, eq. 2.2-2.4).

    `x` and `instrument` (h, by default x) are (n, p), and `totals` is (n_groups, p). Columns may be
    redundant if their totals agree. λ minimises the convex function Σ d ∫F(x'λ) - λ' totals.
    """
    rule = rule or StopRule()
    n_groups = len(totals)
    group = np.zeros(len(weights), np.intp) if group is None else group
    h = x if instrument is None else instrument
    whole_steps = rule.plain or distance.name == "linear"
    scale = np.maximum(np.abs(totals), weighted_sums(abs(x), weights, group, n_groups))
    normal = weighted_normal(h, weights, x, group, n_groups)
    impossible = normal.unexplained(totals)

    u = np.zeros(len(weights))
    integral, factor, slope = distance.evaluate(u)
    for iterations in range(rule.max_iterations + 1):
        achieved = weighted_sums(x, weights * factor, group, n_groups)
        gap = totals - achieved
        if rule.plain:
            met = divide(np.abs(gap), totals, np.inf) < rule.tolerance
            met |= gap == 0
        else:
            met = np.abs(gap) <= rule.tolerance * scale
        moving = ~met.all(axis=1) & ~impossible.any(axis=1)
        if not moving.any() or iterations == rule.max_iterations:
            break
        if iterations and distance.name != "linear":
            normal = weighted_normal(h, weights * slope, x, group, n_groups)
        step = normal.solve(gap) * np.reshape(moving, (-1, 1))
        change = predicted(h, step, group)
        gain = np.einsum("gj,gj->g", step, totals)
        rounding = 1e-13 * group_sum(weights * (1 + np.abs(integral)), group, n_groups)
        length = np.ones(n_groups)
        for _ in range(_HALVINGS):
            trial = u + length[group] * change
            values = distance.evaluate(trial)
            worse = group_sum(weights * (values[0] - integral), group, n_groups) - length * gain > rounding
            if whole_steps or not worse.any():
                break
            length[worse] /= 2
        u, (integral, factor, slope) = trial, values
        if np.abs(u).max() > 1e100 or not np.isfinite(u).all():
            break
    return CalibratedWeights(weights * factor, achieved, met, impossible, iterations)
