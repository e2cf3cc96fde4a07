"""povmap's ways to fit the nested-error model: two more transformations, ML, and weights as precisions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pysae_bridge._errors import InputError, choice
from pysae_bridge._tables import where
from pysae_bridge.compat import emdi
from pysae_bridge.compat._differences import follows_r, keeps_convention
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._ebp_transform import TRANSFORMS, CustomScale, fit_options, read_response
from pysae_native.unit.fitting import Refitter, fit
from pysae_native.unit.model import FitOptions, Parameters, Sample, UnitFit
from pysae_native.unit.ordered_quantile import OrderedQuantile
from pysae_native.unit.power import search_interval
from pysae_native.unit.transformations import Transformation

# Beyond these log odds, R takes the odds to be 2^52 or its inverse.
_LOG_ODDS_R_KEEPS = 30.0
_NOTICEABLE = 1e-7


def _arcsine(y: np.ndarray) -> CustomScale:
    if (outside := (y < 0) | (y > 1)).any():
        raise InputError(
            f"transformation='arcsin' needs shares from 0 to 1, but the response has others in "
            f"{where(outside)}. Correct them, or use another transformation."
        )
    return CustomScale(there=_to_angles, back=_from_angles)


def _to_angles(y: np.ndarray) -> np.ndarray:
    return np.arcsin(np.sqrt(y))


def _from_angles(t: np.ndarray) -> np.ndarray:
    if (t.min() < 0 or t.max() > np.pi / 2) and not keeps_convention("povmap-Q11"):
        t = np.clip(t, 0, np.pi / 2)
    return np.sin(t) ** 2


class _OwnScales:
    """Builds the two transformations that emdi lacks. It warns once if R's tails change any income."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._as_r: bool | None = None

    def __call__(self, y: np.ndarray) -> CustomScale:
        if self._name == "arcsin":
            return _arcsine(y)
        scale = OrderedQuantile.fit(y)
        return CustomScale(there=scale.forward, back=partial(self._from_scores, scale))

    def _from_scores(self, scale: OrderedQuantile, t: np.ndarray) -> np.ndarray:
        y = scale.inverse(t)
        for end, outside in ((0, t < scale.scores[0]), (-1, t > scale.scores[-1])):
            in_r = _tail_in_r(scale, end, t[outside])
            if self._as_r is None and not np.allclose(in_r, y[outside], rtol=_NOTICEABLE, atol=0):
                self._as_r = follows_r("povmap-Q4")
            if self._as_r:
                y[outside] = in_r
        return y


def _tail_in_r(scale: OrderedQuantile, end: int, t: np.ndarray) -> np.ndarray:
    """The inverse beyond one end of the sample, through a probability. If that rounds to 1, it is 0."""
    log_odds = scale.intercept + scale.slope * scale.values[end]
    odds = np.exp(log_odds) if abs(log_odds) <= _LOG_ODDS_R_KEEPS else 2.0 ** (52 * np.sign(log_odds))
    probability = ndtr(t - scale.scores[end] + ndtri(odds / (1 + odds)))
    with np.errstate(divide="ignore"):
        y = (np.log(probability / (1 - probability)) - scale.intercept) / scale.slope
    return np.where(np.isfinite(y), y, 0.0)


_OWN_SCALES = ("arcsin", "ordernorm")
TRANSFORMATIONS = (*TRANSFORMS, *_OWN_SCALES)


def data_transformation(
    fixed: str, smp_data: Any, transformation: str, lambda_: float | None = None
) -> RList:
    """As `emdi.data_transformation`, and also for "arcsin" and "ordernorm", which have no `lambda_` or shift.

    Examples
    --------
    >>> from pysae_bridge.compat import povmap
    >>> result = povmap.data_transformation("y ~ 1", {"y": [5, 70, 9]}, "ordernorm")
    >>> result.transformed_data["y"].round(3).tolist()
    [-0.967, 0.967, 0.0]
    """
    name = choice("transformation", transformation, TRANSFORMATIONS)
    if name not in _OWN_SCALES:
        return emdi.data_transformation(fixed, smp_data, name, lambda_)
    table, response, y = read_response(fixed, smp_data)
    table[response] = _OwnScales(name)(y).forward(y)
    return RList({"transformed_data": table, "shift": None})


@dataclass(eq=False)
class PovmapModel:
    """Fits a response in two steps: its transformation is chosen, and then the model is fitted to T(y).

    `weights_type` is None for a sample without weights.
    """

    sample: Sample
    response: np.ndarray
    transformation: str
    interval: Any
    weights_type: str | None
    method: str

    def __post_init__(self) -> None:
        plain = fitted = replace(self.sample, weights=None)
        if self.weights_type == "Guadarrama":
            fitted = self.sample
        elif self.weights_type is not None:
            fitted = replace(plain, variance_factor=1 / self.sample.relative_weights)
        name = "no" if self.transformation in _OWN_SCALES else self.transformation
        self._own_scale = _OwnScales(self.transformation)
        self._options = fit_options(name, self.interval, self.response)
        self._search = Refitter(fitted if self.weights_type == "nlme_lambda" else plain, self._options)
        self._final = Refitter(fitted, FitOptions(self.method))
        self._other_spread = fitted.variance_factor is not None and self._weights_differ()

    def fit(self) -> tuple[UnitFit, UnitFit]:
        """The fit that predicts, and the mixed model that R stores, which has no Guadarrama weights."""
        y, scale = self.response, self._scale(self.response)
        self._search.check(y)
        fitted = stored = self._final.fit(scale.forward(y))
        if self.weights_type == "Guadarrama":
            stored = fit(replace(self.sample, weights=None), fitted.response, fitted.options)
        options = replace(self._options, method=self.method)
        ends = search_interval(y, options) if options.estimates_parameter else None
        common: dict[str, Any] = {"response": y, "options": options, "search_interval": ends}
        return (
            replace(fitted, parameters=self._for_drawing(fitted.parameters, scale), **common),
            replace(stored, parameters=replace(stored.parameters, transformation=scale), **common),
        )

    def refit(self, y: np.ndarray) -> Parameters:
        scale = self._scale(y)
        return self._for_drawing(self._final.fit_transformed(scale.forward(y)[None], scale)[0], scale)

    def bootstrap_error_scale(self) -> np.ndarray | float:
        """The spread of each sampled unit's error, relative to the common one. R gives all the same."""
        if self.weights_type in (None, "Guadarrama") or keeps_convention("povmap-Q6"):
            return 1.0
        return self.sample.relative_weights**-0.5

    def squared_weight_shares(self) -> np.ndarray:
        """δ = Σw² / (Σw)² of each sampled domain."""
        weights, groups = self.sample.relative_weights, self.sample.groups
        return groups.total(weights**2) / groups.total(weights) ** 2

    def _weights_differ(self) -> bool:
        """Whether R draws the effects with another variance than that of its weighted fit."""
        precision = self.sample.groups.total(self.sample.relative_weights)
        return not np.allclose(self.squared_weight_shares() * precision, 1) and follows_r("povmap-Q5")

    def _scale(self, y: np.ndarray) -> Transformation:
        if self.transformation in _OWN_SCALES:
            return self._own_scale(y)
        return self._search.fit_original(y[None])[0].transformation

    def _for_drawing(self, fitted: Parameters, scale: Transformation) -> Parameters:
        fitted = replace(fitted, transformation=scale)
        if not self._other_spread:
            return fitted
        noise = fitted.unit_variance * self.squared_weight_shares()
        remainder = noise / (fitted.area_variance + noise)
        return replace(
            fitted, area_shrinkage=1 - remainder, area_effect_variance=fitted.area_variance * remainder
        )
