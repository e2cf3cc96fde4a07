"""Checking the options of a nested-error fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pysae_bridge._errors import InputError, choice, number, switch
from pysae_bridge._screening import screen_logarithms
from pysae_bridge._tables import where
from pysae_bridge.unit._survey import Columns, UnitSurvey
from pysae_native.unit.model import METHODS, VARIANCE_BOUNDS, FitOptions
from pysae_native.unit.transformations import POWER_FAMILIES, TRANSFORMATIONS

_LARGEST_POWER = 5.0


def fit_options(
    method: str, transform: str | None, power: object, shift: object, area_effect: bool
) -> FitOptions:
    if isinstance(method, str) and method.casefold().replace("-", "_") == "pseudo_eblup":
        raise InputError("For the pseudo-EBLUP give weights=, with method='reml', 'ml' or 'henderson'.")
    method = choice("method", method, METHODS)
    name = choice("transform", "none" if transform is None else transform, TRANSFORMATIONS)
    switch("area_effect", area_effect)
    if power is not None and name not in POWER_FAMILIES:
        raise InputError("power= belongs to transform='box_cox' or 'dual'. Choose one, or leave it out.")
    if shift is not None and name == "none":
        raise InputError("shift= is added before a transformation. Give transform= too, or leave it out.")
    if shift is not None and name == "ordered_quantile":
        raise InputError("transform='ordered_quantile' uses ranks, which no shift= changes. Leave it out.")
    if name == "shifted_log":
        parameter, interval = _value_or_interval("shift", shift)
        constant = 0.0
    else:
        lowest = 0.0 if name == "dual" else -_LARGEST_POWER
        parameter, interval = _value_or_interval("power", power, at_least=lowest, at_most=_LARGEST_POWER)
        constant = 0.0 if shift is None else number("shift", shift)
    return FitOptions(method, name, parameter, constant, interval, area_effect=bool(area_effect))


def with_variance_model(options: FitOptions, formula: str | None, bounds: str, shift: float) -> FitOptions:
    bounds, shift = (
        choice("variance_bounds", bounds, VARIANCE_BOUNDS),
        number("variance_shift", shift, at_least=0),
    )
    if formula is None and (bounds != "fixed" or shift):
        raise InputError("variance_bounds= and variance_shift= belong to heteroscedasticity=. Give that too.")
    if shift and bounds == "estimated":
        raise InputError(
            "variance_shift= protects the logarithms of the squared residuals, which "
            "variance_bounds='estimated' does not take. Leave it out."
        )
    return replace(options, variance_bounds=bounds, variance_shift=shift)


def _value_or_interval(
    argument: str, value: object, **limits: float
) -> tuple[float | None, tuple[float, float] | None]:
    if value is None:
        return None, None
    if isinstance(value, str) or not isinstance(value, Sequence):
        return number(argument, value, **limits), None
    ends = [number(argument, end, **limits) for end in value]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{argument} must be a number or an interval (low, high), but is {value!r}.")
    return None, (ends[0], ends[1])


def check_combination(
    options: FitOptions, columns: Columns, heteroscedasticity: str | None, single_cluster: str
) -> None:
    if not options.area_effect and columns.cluster is None:
        raise InputError("area_effect=False leaves the model with no random effect. Give cluster= too.")
    if heteroscedasticity is not None and options.method not in ("reml", "ml", "henderson", "ell"):
        raise InputError(
            f"method='{options.method}' has no model of the unit variance. Give heteroscedasticity= with "
            "method='reml', 'ml', 'henderson' or 'ell'."
        )
    if heteroscedasticity is not None and columns.variance_factor is not None:
        raise InputError("variance_factor= gives the variances that heteroscedasticity= estimates. Give one.")
    if columns.variance_factor is not None and options.method in ("ell", "survey_regression", "pwigls"):
        raise InputError(
            f"method='{options.method}' has no known variance factors. Use method='reml' with "
            "variance_factor=, or with heteroscedasticity=."
        )
    if single_cluster != "error" and options.method != "survey_regression":
        raise InputError(
            "single_cluster= only enters the variance of method='survey_regression'. Leave it out."
        )


def check_transformable(y: np.ndarray, options: FitOptions, survey: UnitSurvey) -> None:
    if options.transform in ("none", "ordered_quantile"):
        return
    shift = options.shift
    if options.transform == "shifted_log":
        shift = options.interval[0] if options.interval else options.parameter
    if shift is not None and (bad := y + shift <= 0).any():
        added = f" plus the shift {shift:g}" if shift else ""
        raise InputError(
            f"transform='{options.transform}' needs positive values, but '{survey.response}'{added} is not "
            f"positive in {where(bad, survey.areas)}; the smallest is {y.min():g}. Pass a shift= above "
            f"{0 - y.min():g}, or transform='shifted_log' with no shift= to have one chosen."
        )
    if shift is not None and not (options.transform == "shifted_log" and options.interval):
        screen_logarithms(y, survey.response, lambda rows: where(rows, survey.areas), shift)
