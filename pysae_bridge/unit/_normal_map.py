"""The nested-error model with normal errors on the census engine: Census EB, EB and ELL."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_bridge._errors import ConvergenceWarning, EstimateWarning, warn
from pysae_bridge._tables import Table
from pysae_bridge.census._checkpoint import digest
from pysae_bridge.census._model import CensusModel, MapSurvey
from pysae_bridge.census._places import survey_places
from pysae_bridge.census._report import census_facts, poverty_map
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._run import MapRun, run_map
from pysae_bridge.unit._checks import normal_checks
from pysae_native.indicators.definitions import LINEAR
from pysae_native.unit.census.predictors import EllSimulation, EmpiricalBest
from pysae_native.unit.model import CEILING_MULTIPLE, UnitFit

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel

_BOOTSTRAPS = {"bootstrap": "parametric bootstrap", "wild": "wild bootstrap"}
_ELL_NOTE = "Census EB (method='eb') is now preferred to ELL: it uses what the survey says of each area."


def normal_map(
    model: NestedErrorModel,
    fit: UnitFit,
    survey: MapSurvey,
    census: Table,
    request: Request,
    resources: Resources,
    seed: int | None,
    method: str,
    draws: int,
    mse: str,
) -> CensusResult:
    """The map, for options that `predict` has checked."""
    best = method == "eb"
    applied = CensusModel(
        fit=model,
        survey=survey,
        coefficients=fit.parameters.coefficients,
        linear_range=(float(fit.transformed.min()), float(fit.transformed.max())),
        predictor=partial(EmpiricalBest, fit=fit, draws=draws, wild=mse == "wild")
        if best
        else partial(EllSimulation, fit=fit, resample=method == "ell_resampled"),
        inputs=lambda: {"model": _model_digest(fit, survey), "draws": draws, "mse": mse},
        fixed_coefficients=not request.replicates,
        uses_sampled_effects=best,
        needs_clusters=not fit.options.has_area_effect(fit.sample),
        estimates_median=best,
    )
    run = run_map(applied, census, request, resources, seed)
    if run.replicated is not None and run.replicated.failed:
        warn(
            f"The model did not converge in {run.replicated.failed} of {run.replicated.done} bootstrap "
            "replicates, which are left out of the MSE. A simpler model, or method='reml', may be more "
            "stable.",
            ConvergenceWarning,
        )
    return poverty_map(run, _facts(fit, run, method, draws, mse), normal_checks(fit, model._survey, run))


def _model_digest(fit: UnitFit, survey: MapSurvey) -> str:
    sample, places = fit.sample, survey_places(survey)
    rows = sample.design, sample.domain, sample.cluster, sample.weights
    variances = sample.variance_factor, sample.variance_design
    # The variance model's options count only where they are set, so that older checkpoints still match.
    keys, later = (
        (places.domain_key, places.cluster_key),
        (fit.options.variance_bounds, fit.options.variance_shift),
    )
    return digest(
        fit.options, fit.response, *rows, *variances, *keys, *(() if later == ("fixed", 0) else later)
    )


def _facts(fit: UnitFit, run: MapRun, method: str, draws: int, mse: str) -> dict[str, Any]:
    ell = method != "eb"
    simulated = dict.fromkeys(item.name for item in run.request.indicators if ell or not item.among(LINEAR))
    facts: dict[str, Any] = {"formula": run.model.survey.coding.formula.text}
    if ell:
        facts |= {
            "method": f"ELL with {'normal' if method == 'ell' else 'resampled'} errors",
            "note": _ELL_NOTE,
        }
    elif run.linked:
        facts |= {"method": "EB", "observed households": run.linked}
    else:
        facts["method"] = "Census EB"
    facts |= {"transform": fit.parameters.transformation.name} | census_facts(run)
    if simulated:
        facts |= {"simulated": ", ".join(simulated), "draws": draws}
    if run.replicated is None:
        facts["MSE"] = "none"
    else:
        bootstrap = {"MSE": _BOOTSTRAPS[mse], "replicates": run.replicated.used}
        facts |= {"MSE": "variance of the draws"} if ell else bootstrap
        facts["confidence"] = run.request.confidence
    if run.request.export is not None:
        facts |= {"draws": draws, "exported to": str(run.request.export)}
    if simulated or run.replicated or run.request.export:
        facts["seed"] = run.seed
    return facts | _out_of_range(fit, run, draws if simulated else 0)


def _out_of_range(fit: UnitFit, run: MapRun, draws: int) -> dict[str, float]:
    """Count the values beyond the Box-Cox transformation's range, and warn if there are any."""
    transformation = fit.parameters.transformation
    below, above = run.figures.outside.tolist()
    if transformation.bounds == (-np.inf, np.inf):
        return {}
    count, side = (below, "below") if transformation.parameter > 0 else (above, "above")
    if count * max(draws, 1) >= 0.5:
        found = (
            f"In {draws} simulated censuses, {round(count * draws):,} values"
            if draws
            else f"An expected {count:,.1f} households"
        )
        if side == "below":
            action = f"They are given the lowest possible value, {0.0 - transformation.shift:g}."
        else:
            action = (
                f"Values there grow without limit, so they are capped at {run.predictor.scales.ceiling:g}, "
                f"{CEILING_MULTIPLE} times the survey's largest; the mean and the inequality measures "
                "depend on that cap."
            )
        warn(
            f"{found} fall {side} the range of the Box-Cox transformation with power "
            f"{transformation.parameter:.3g}. {action} transform='dual' or 'shifted_log' has no such end.",
            EstimateWarning,
        )
    return {f"households {side} the transformation's range": count}
