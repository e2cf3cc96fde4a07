"""A native nested-error fit with its labels put back: the tables and facts that users see."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._results import coefficient_table
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.diagnostics import fit_statistics, standardised_effects, unit_influence
from pysae_native.unit.model import UnitFit
from pysae_native.unit.transformations import POWER_FAMILIES, Transformation

ZERO_AREA_VARIANCE = (
    "The area variance is estimated as exactly 0, so the areas get no effects of their own and MSEs may be "
    "too small. Compare the estimates with direct ones."
)
ZERO_CLUSTER_VARIANCE = (
    "The cluster variance is estimated as exactly 0, so the clusters get no effects of their own. A model "
    "without cluster= may do."
)
_METHOD_NAMES = {
    "reml": "REML",
    "ml": "ML",
    "henderson": "Henderson III",
    "iwee": "IWEE",
    "ell": "ELL",
    "pwigls": "PWIGLS",
    "survey_regression": "survey regression",
}


def method_name(fit: UnitFit) -> str:
    name = _METHOD_NAMES[fit.options.method]
    if fit.sample.weights is not None and fit.options.method in ("reml", "ml", "henderson"):
        name = f"pseudo-EBLUP ({name})"
    return name if fit.parameters.heteroscedasticity is None else f"{name} (heteroscedastic)"


def on_search_edge(fit: UnitFit) -> bool:
    """Whether the transformation's parameter ended at an end of its interval other than the logarithm."""
    transformation = fit.parameters.transformation
    value = transformation.shift if transformation.name == "shifted_log" else transformation.parameter
    return value != 0 and any(np.isclose(value, end, rtol=1e-12, atol=0) for end in fit.search_interval or ())


def describe(fit: UnitFit, survey: UnitSurvey) -> dict[str, Any]:
    """The public fields of a `NestedErrorModel`."""
    parameters, sample = fit.parameters, fit.sample
    components = {}
    effects = cluster_effects = heteroscedasticity = pl.DataFrame()
    if fit.options.has_area_effect(sample):
        components["area"] = parameters.area_variance
        effects = survey.area_table(
            effect_columns(parameters.area_effect, parameters.area_effect_variance, parameters.area_variance)
        )
    if survey.clusters is not None:
        components["cluster"] = parameters.cluster_variance
        shared = parameters.cluster_shrinkage**2 * parameters.area_effect_variance[sample.cluster_domain]
        posterior = parameters.cluster_effect_variance + shared
        cluster_effects = survey.cluster_table(
            sample, effect_columns(parameters.cluster_effect, posterior, parameters.cluster_variance)
        )
    components["unit"] = parameters.unit_variance
    if parameters.heteroscedasticity is not None and survey.variance_coding is not None:
        model = parameters.heteroscedasticity
        heteroscedasticity = coefficient_table(
            survey.variance_coding.names, model.coefficients, model.covariance
        )
    influence, leverage = unit_influence(fit)
    residuals = {
        "fitted": fit.fitted,
        "residual": fit.residuals,
        "standardised": fit.residuals / np.sqrt(fit.unit_variances),
        "influence": influence,
        "leverage": leverage,
    }
    return {
        "title": "Two-fold nested-error model" if len(components) == 3 else "Nested-error model",
        "facts": _facts(fit, survey),
        "coefficients": coefficient_table(survey.coding.names, parameters.coefficients, fit.covariance),
        "covariance": fit.covariance.copy(),
        "variance_components": components,
        "converged": fit.converged,
        "on_boundary": 0 in components.values() or on_search_edge(fit),
        "residuals": survey.residual_table(residuals),
        "effects": effects,
        "cluster_effects": cluster_effects,
        "heteroscedasticity": heteroscedasticity,
        "diagnostics": fit_statistics(fit),
    }


def effect_columns(
    effect: np.ndarray, posterior_variance: np.ndarray, variance: float
) -> dict[str, np.ndarray]:
    standardised = standardised_effects(effect, variance, posterior_variance)
    return {"effect": effect.copy(), "standardised": standardised}


def transformation_options(transformation: Transformation) -> dict[str, Any]:
    """The options with which `nested_error` takes just this transformation."""
    options: dict[str, Any] = {}
    if transformation.name != "none":
        options["transform"] = transformation.name
    if transformation.name in POWER_FAMILIES:
        options["power"] = transformation.parameter
    if transformation.shift or transformation.name == "shifted_log":
        options["shift"] = transformation.shift
    return options


def _facts(fit: UnitFit, survey: UnitSurvey) -> dict[str, Any]:
    sample, options = fit.sample, fit.options
    facts: dict[str, Any] = {"formula": str(survey.coding.formula), "method": method_name(fit)}
    facts |= transformation_options(fit.parameters.transformation)
    if (model := fit.parameters.heteroscedasticity) is not None and options.variance_bounds == "estimated":
        facts["unit variance between"] = f"{model.floor:.4g} and {model.bound:.4g}"
    if options.variance_shift:
        facts["variance shift"] = options.variance_shift
    return facts | survey.facts(sample)
