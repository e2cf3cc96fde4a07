"""`nested_error(errors="flexible")`: the fit, and the model that it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import polars as pl

from pysae_bridge._errors import ConvergenceWarning, DataWarning, InputError, warn
from pysae_bridge._results import Fit, coefficient_table
from pysae_bridge.unit import _checks, _flexible_map, _storage
from pysae_bridge.unit._stored_posterior import flatten_posterior
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.flexible.model import FlexibleFit
from pysae_native.flexible.sampler import fit_flexible
from pysae_native.flexible.summaries import chain_drift, spread_summaries, variance_components
from pysae_native.unit.model import Sample

_FEWEST_VALUES, _FEWEST_UNITS, _FEWEST_AREAS = 6, 30, 3
#: Below this many units, the errors' distribution is more assumed than learnt.
_THIN_SURVEY = 150
_LARGEST_DRIFT = 1.3


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FlexibleModel(Fit):
    """The posterior of `nested_error(errors="flexible")`, as that function and `load_model` return it.

    Its figures are posterior means on the scale that it chose: `facts` has that scale's `"power"` and
    `"knee"`. `coefficients` are those of the straight line nearest to the fitted curve. In `residuals`, which
    keeps the survey's row order, `standardised` is normal if the learnt distribution fits; zeros have none.

    Attributes
    ----------
    covariance
        The posterior covariance matrix of the coefficients, in their order.
    cluster_effects
        `domain, cluster, effect, standardised`; empty without clusters.
    """

    covariance: np.ndarray
    cluster_effects: pl.DataFrame
    _fit: FlexibleFit
    _survey: UnitSurvey

    predict = _flexible_map.predict
    diagnose = _checks.diagnose
    save = _storage.save

    def predict_means(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused: this model is not linear, so it needs a census."""
        raise InputError(
            "Under errors='flexible' an area's mean does not follow from the means of its covariates. Use "
            "predict() with a census, or with a table of cells and count=; or fit with errors='normal'."
        )

    def variance_split(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused: the split is that of a linear model's area means."""
        raise InputError(
            "variance_split belongs to a linear model with normal errors. Read variance_components, or fit "
            "with errors='normal'."
        )

    def _contents(self) -> _storage.Contents:
        document, tables = flatten_posterior(self._fit, self._survey)
        frame, columns = self._survey.frame, self._survey.used_columns
        return _storage.Contents(_storage.NESTED_ERROR, document, frame, columns, tables)


def flexible_fit(survey: UnitSurvey, sample: Sample, y: np.ndarray, draws: int, seed: int) -> FlexibleModel:
    """Check that the survey can bear the model, and sample its posterior."""
    _check_survey(survey, sample, y)
    try:
        fit = fit_flexible(sample, y, draws, seed)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The covariates and areas determine '{survey.response}' almost exactly, so there are no errors "
            "to learn. Remove covariates that are computed from it."
        ) from None
    model = flexible_model(fit, survey)
    if not model.converged:
        warn(
            "The parts of the sampler's chain disagree (split R-hat "
            f"{model.diagnostics['r_hat']:.2f}), so its intervals may be too short. Fit with "
            f"draws={4 * draws}.",
            ConvergenceWarning,
        )
    return model


def _check_survey(survey: UnitSurvey, sample: Sample, y: np.ndarray) -> None:
    name, units = survey.response, np.count_nonzero(y)
    if (distinct := np.unique(y[y != 0]).size) < _FEWEST_VALUES:
        raise InputError(
            f"errors='flexible' is for amounts such as incomes, but '{name}' has only {distinct} different "
            "values other than 0. For a yes or no, use logistic_mixed; otherwise errors='normal'."
        )
    if units < max(_FEWEST_UNITS, 2 * sample.design.shape[1]) or sample.n_domains < _FEWEST_AREAS:
        raise InputError(
            f"errors='flexible' needs {_FEWEST_AREAS} sampled areas, and {_FEWEST_UNITS} units whose "
            f"'{name}' is not 0, with two for each coefficient. The survey has {sample.n_domains} areas and "
            f"{units} such units, for {sample.design.shape[1]} coefficients. Use errors='normal', or fewer "
            "covariates."
        )
    if sample.n_domains == y.size:
        raise InputError(
            f"Every area of '{survey.columns.domain}' has one unit, so area effects cannot be told from unit "
            "errors. Check domain=, or use an area-level model."
        )
    design = sample.design / np.abs(sample.design).max(axis=0)
    if np.abs(design @ np.linalg.lstsq(design, np.ones(y.size), rcond=None)[0] - 1).max() > 1e-6:
        raise InputError(
            "errors='flexible' chooses its own scale, on which 0 has no meaning, so the formula needs its "
            "intercept. Remove the '0 +' or '- 1'."
        )
    if units < _THIN_SURVEY:
        warn(
            f"With {units} units, errors='flexible' learns little of the errors' tails. Expect wide "
            "intervals, and do not rely on its measures of inequality.",
            DataWarning,
        )


def flexible_model(fit: FlexibleFit, survey: UnitSurvey) -> FlexibleModel:
    """The posterior with its labels put back."""
    sample, posterior, location = fit.sample, fit.posterior, fit.posterior.draws.location
    curve, effects, spread = fit.parts()
    residuals = fit.transformed - curve - effects
    table = {
        "fitted": curve + effects,
        "residual": residuals,
        "standardised": fit.normal_scores(residuals / spread),
    }
    cluster_effects = pl.DataFrame()
    if survey.clusters is not None:
        cluster_effects = survey.cluster_table(sample, _effects(posterior.unit * location.cluster))
    covariance = np.atleast_2d(np.cov(fit.coefficients.T))
    drift = chain_drift(fit)
    return FlexibleModel(
        title="Flexible nested-error model",
        facts=_facts(fit, survey),
        coefficients=coefficient_table(survey.coding.names, fit.coefficients.mean(axis=0), covariance),
        covariance=covariance,
        variance_components=variance_components(fit),
        converged=drift <= _LARGEST_DRIFT,
        residuals=survey.residual_table(table),
        effects=survey.area_table(_effects(posterior.unit * location.area)),
        cluster_effects=cluster_effects,
        diagnostics=spread_summaries(fit) | {"r_hat": drift},
        _fit=fit,
        _survey=survey,
    )


def _effects(draws: np.ndarray) -> dict[str, Any]:
    effect = draws.mean(axis=0)
    return {"effect": effect, "standardised": effect / (effect.std() or 1.0)}


def _facts(fit: FlexibleFit, survey: UnitSurvey) -> dict[str, Any]:
    scale, sample = fit.posterior.scale, fit.sample
    facts: dict[str, Any] = {
        "formula": str(survey.coding.formula),
        "method": "posterior with flexible errors",
        "transform": "sinh-arcsinh",
        "power": scale.transformation.power,
        "knee": scale.transformation.knee,
    }
    if zeros := int(np.count_nonzero(~fit.nonzero)):
        facts["zeros"] = zeros
    if scale.heaps.size:
        facts["heaps"] = scale.heaps.size
    return facts | survey.facts(sample) | {"draws": len(fit.posterior.draws), "seed": fit.seed}
