"""Choosing a transformation's parameter by the restricted likelihood of the nested-error model.

Each candidate is scaled to have Jacobian 1, so that their likelihoods compare: Gurka and others
(2006), Rojas-Perilla and others (2020).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from pysae_native.unit.model import FitOptions
from pysae_native.unit.search import minimise
from pysae_native.unit.transformations import Transformation, shift_for

# Maps responses (B, n) to their REML deviances (B,).
Deviance = Callable[[np.ndarray], np.ndarray]

_POWER_INTERVALS = {"box_cox": (-1.0, 2.0), "dual": (0.0, 2.0)}
_DIFFERENCE_STEP = 1e-4
_EMDI_TOLERANCE = 2.0**-13


def search_interval(y: np.ndarray, options: FitOptions) -> tuple[float, float]:
    """Where the power, or the constant of the shifted logarithm, is sought."""
    if options.interval is not None:
        return options.interval
    if options.transform in _POWER_INTERVALS:
        return _POWER_INTERVALS[options.transform]
    smallest, width = float(y.min()), float(np.ptp(y))
    if options.search == "emdi":
        low, high = sorted((shift_for(y), width / 2))
        return low, high
    # The likelihood grows without bound as the smallest shifted value nears 0, so it is kept away.
    low = 0.0 if smallest > 0 else 1e-3 * float(y.std()) - smallest
    return low, low + 10 * width


def choose_transformations(
    responses: np.ndarray,
    options: FitOptions,
    deviance: Deviance,
    *,
    has_constant: bool,
    weights: np.ndarray | None = None,
) -> list[Transformation]:
    """The transformation for each row of `responses` (B, n); `has_constant` if the design spans one."""
    if not options.estimates_parameter:
        return [candidate(y, options, options.parameter or 0.0, weights) for y in responses]
    searched, settings = responses, options
    if options.transform == "box_cox" and has_constant:
        # The unit then leaves the best power as it is, and values near 1 keep their digits at every power.
        shifted = responses + [[candidate(y, options, 0.0).shift] for y in responses]
        searched = shifted / np.exp(np.log(shifted).mean(axis=1, keepdims=True))
        settings = dataclasses.replace(options, shift=0.0)
    found = (_brent_search if options.search == "emdi" else _exact_search)(searched, settings, deviance)
    return [candidate(y, options, float(value)) for y, value in zip(responses, found, strict=True)]


def candidate(
    y: np.ndarray, options: FitOptions, parameter: float, weights: np.ndarray | None = None
) -> Transformation:
    """The transformation of y with this parameter. Only the ordered quantiles use the weights."""
    if options.transform == "ordered_quantile":
        return Transformation.ordered(y, weights)
    if options.transform == "none":
        return Transformation()
    if options.transform == "shifted_log":
        return Transformation("shifted_log", shift=parameter)
    shift = shift_for(y) if options.shift is None else options.shift
    return Transformation(options.transform, 0.0 if options.transform == "log" else parameter, shift)


def _standardised(y: np.ndarray, options: FitOptions, parameter: float) -> np.ndarray:
    transformation = candidate(y, options, parameter)
    return transformation.forward(y) * np.exp(-transformation.mean_log_slope(y))


def _standardiser(
    responses: np.ndarray, options: FitOptions
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`_standardised` for some rows of the responses, each at its own parameter. Powers share a logarithm."""
    if options.transform == "shifted_log":
        return lambda rows, shifts: np.array(
            [_standardised(y, options, shift) for y, shift in zip(responses[rows], shifts, strict=True)]
        )
    logarithms = np.log(responses + [[candidate(y, options, 0.0).shift] for y in responses])
    mean_log = logarithms.mean(axis=1)

    def box_cox(y: np.ndarray, mean: float, power: float, out: np.ndarray) -> None:
        np.expm1(power * y, out=out)
        out *= np.exp((1 - power) * mean) / power

    def dual(y: np.ndarray, mean: float, power: float, out: np.ndarray) -> None:
        # With m = exp|x| - 1 and r = m/(m + 1), 2·sinh|x| = m + r and 2·cosh x = 2 + m·r.
        rise = np.expm1(power * np.abs(y))
        ratio = rise / (rise + 1)
        np.copysign(rise + ratio, y, out=out)
        rise *= ratio
        rise += 2
        out *= np.exp(mean - np.log(rise, out=rise).sum() / y.size) / power

    def standardised(rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
        found = np.empty((rows.size, logarithms.shape[1]))
        for row, power, out in zip(rows, powers, found, strict=True):
            # A tiny power gives the logarithm to within rounding.
            (dual if options.transform == "dual" else box_cox)(
                logarithms[row], mean_log[row], power or 1e-20, out
            )
        return found

    return standardised


def _brent_search(responses: np.ndarray, options: FitOptions, deviance: Deviance) -> np.ndarray:
    from scipy.optimize import fminbound

    def objective(parameter: float, y: np.ndarray) -> float:
        return float(deviance(_standardised(y, options, parameter)[None])[0])

    return np.array(
        [fminbound(objective, *search_interval(y, options), (y,), xtol=_EMDI_TOLERANCE) for y in responses]
    )


def _exact_search(responses: np.ndarray, options: FitOptions, deviance: Deviance) -> np.ndarray:
    """The root of the deviance's slope, over a position from 0 to 1 in the interval.

    A shift acts through the logarithm of the smallest shifted value, so positions are evenly
    spaced in that; the dual family is even in its power, so there they are in the squared power.
    """
    low, high = np.array([search_interval(y, options) for y in responses]).T
    smallest = responses.min(axis=1)
    if options.transform == "shifted_log":
        # A given interval may not suit a bootstrap response with a lower minimum.
        low = np.where(low + smallest > 0, low, 1e-3 * responses.std(axis=1) - smallest)
        high = np.where(high > low, high, low + np.ptp(responses, axis=1))

    def parameter_at(position: np.ndarray) -> np.ndarray:
        if options.transform == "shifted_log":
            return low + (low + smallest) * np.expm1(position * np.log((high + smallest) / (low + smallest)))
        if options.transform == "dual":
            return np.sqrt(low**2 + position * (high**2 - low**2))
        return low + position * (high - low)

    standardised = _standardiser(responses, options)
    last, value, slope = np.full((3, len(responses)), np.nan)

    def objective(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A response whose search has ended stays at its position, and is not evaluated again.
        position = np.broadcast_to(position, last.shape)
        if (rows := np.flatnonzero(position != last)).size:
            step = _DIFFERENCE_STEP * (np.sqrt(position) + 1e-2 if options.transform == "dual" else 1)
            before, after = np.maximum(position - step, 0), np.minimum(position + step, 1)
            both = np.concatenate([standardised(rows, parameter_at(end)[rows]) for end in (before, after)])
            first, second = deviance(both).reshape(2, -1)
            value[rows], slope[rows] = (first + second) / 2, (second - first) / (after - before)[rows]
            last[:] = position
        return value.copy(), slope.copy()

    grid = [np.array([position]) for position in (0.0, 0.1, 0.35, 0.65, 1.0)]
    position = minimise(objective, grid, tolerance=1e-7)[0]
    return np.where(position == 1, high, parameter_at(position))
