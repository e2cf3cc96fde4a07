"""The flexible model's `predict`: a poverty map whose intervals come from the posterior."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import EstimateWarning, InputError, records_warnings, warn, whole_number
from pysae_bridge._indicators import IndicatorsLike
from pysae_bridge._tables import Table
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._wanted import ThresholdsLike
from pysae_bridge.unit._checks import flexible_checks
from pysae_bridge.unit._poverty_map import check_response, map_survey

if TYPE_CHECKING:
    from pysae_bridge.census._run import MapRun
    from pysae_bridge.unit._flexible import FlexibleModel


@records_warnings
def predict(
    model: FlexibleModel,
    census: Table,
    *,
    indicators: IndicatorsLike = ("mean", "head_count", "poverty_gap"),
    threshold: ThresholdsLike = None,
    levels: str | Sequence[LabelColumns] | None = None,
    count: str | None = None,
    household_size: str | None = None,
    household_id: str | None = None,
    domain: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    draws: int | None = None,
    seed: int | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    absent_domains: str = "error",
    export: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    method: None = None,
    mse: None = None,
    replicates: None = None,
) -> CensusResult:
    """Estimate poverty and inequality in every area of a census, from one simulated census for each draw.

    `estimate` is the posterior mean, `mse` the posterior variance, and the interval lies between posterior
    quantiles. The options are those of `NestedErrorModel.predict`. There is no bootstrap, so `method`, `mse`
    and `replicates` are refused.

    Parameters
    ----------
    draws
        How many of the posterior's draws to use. By default, all.
    seed
        For the simulated censuses. By default a fresh one, which the result's facts report.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> design = {"domain": "district", "weights": "weight", "cluster": "village"}
    >>> formula = "income ~ age + education + employed + urban"
    >>> model = sb.nested_error(formula, country.survey, errors="flexible", draws=100, seed=1, **design)
    >>> result = model.predict(country.census, indicators="gini", seed=1)
    >>> result.estimates.height, result.facts["MSE"]
    (60, 'posterior variance')
    """
    bootstrap = {"method": method, "mse": mse, "replicates": replicates}
    if given := [option for option, value in bootstrap.items() if value is not None]:
        raise InputError(
            f"{given[0]}= belongs to the normal model. Under errors='flexible' the intervals come from the "
            "posterior, with no bootstrap. Leave it out; draws= sets the number of simulated censuses."
        )
    fit = model._fit
    held = len(fit.posterior.draws)
    draws = held if draws is None else whole_number("draws", draws, at_least=2)
    if draws > held:
        raise InputError(f"draws={draws} exceeds the posterior's {held}. Fit the model with draws={draws}.")
    survey = map_survey(model._survey, fit.sample, fit.response)
    request = Request.read(
        survey,
        indicators=indicators,
        threshold=threshold,
        levels=levels,
        domain=domain,
        cluster=cluster,
        household_size=household_size,
        household_id=household_id,
        count=count,
        export=export,
        replicates=draws,
        confidence=confidence,
        missing=missing,
        absent_domains=absent_domains,
    )
    resources = Resources.read(threads, client, checkpoint, progress)
    seed = None if seed is None else whole_number("seed", seed)
    check_response(model._survey)
    return _posterior_map(model, survey, census, request, resources, seed)


def _posterior_map(
    model: FlexibleModel,
    survey: MapSurvey,
    census: Table,
    request: Request,
    resources: Resources,
    seed: int | None,
) -> CensusResult:
    # The engine's compiled loops take a moment to import, which a mere fit should not pay.
    from pysae_bridge.census._checkpoint import digest
    from pysae_bridge.census._model import CensusModel
    from pysae_bridge.census._places import survey_places
    from pysae_bridge.census._report import census_facts, poverty_map
    from pysae_bridge.census._run import run_map
    from pysae_native.flexible.census import FlexiblePredictor

    fit = model._fit

    def inputs() -> dict[str, Any]:
        places, location = survey_places(survey), fit.posterior.draws.location
        parts = fit.response, survey.design, location.coefficients, location.area
        return {"model": digest(*parts, places.domain_key, places.cluster_key), "draws": request.replicates}

    applied = CensusModel(
        fit=model,
        survey=survey,
        coefficients=fit.coefficients.mean(axis=0),
        linear_range=(float(np.nanmin(fit.transformed)), float(np.nanmax(fit.transformed))),
        predictor=partial(FlexiblePredictor, fit=fit),
        inputs=inputs,
        needs_clusters=False,
    )
    run = run_map(applied, census, request, resources, seed)
    _warn_of_ceiling(run)
    facts: dict[str, Any] = {
        "formula": survey.coding.formula.text,
        "method": "posterior with flexible errors",
    }
    if run.linked:
        facts["observed households"] = run.linked
    facts |= census_facts(run) | {"draws": request.replicates, "MSE": "posterior variance"}
    if request.export is not None:
        facts["exported to"] = str(request.export)
    facts |= {"confidence": request.confidence, "seed": run.seed, "seed of the fit": fit.seed}
    return poverty_map(run, facts, flexible_checks(fit, model._survey))


def _warn_of_ceiling(run: MapRun) -> None:
    if (held := run.figures.outside[1]) >= 0.5:
        warn(
            f"In each simulated census, about {held:,.0f} households would exceed "
            f"{run.predictor.scales.ceiling:g}, far beyond the survey's largest value, and are held there. "
            "The means and measures of inequality of their areas depend on that limit. Look for outliers in "
            "the census's covariates.",
            EstimateWarning,
        )
