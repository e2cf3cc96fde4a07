"""The logistic mixed model on the census engine."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from pysae_bridge._results import FitResult
from pysae_bridge._tables import Table, numeric_column
from pysae_bridge.census._checkpoint import digest
from pysae_bridge.census._model import CensusModel, MapSurvey
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._report import area_labels, map_estimates, map_record
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._run import MapRun, run_map
from pysae_bridge.unit._prediction import described_by
from pysae_native.design.groups import group_sum
from pysae_native.unit.census.proportions import CountedRows, ProportionPredictor, ShareScale

if TYPE_CHECKING:
    from pysae_bridge.unit._logistic import LogisticMixedModel


def logistic_map(
    model: LogisticMixedModel,
    survey: MapSurvey,
    census: Table,
    request: Request,
    resources: Resources,
    seed: int | None,
    observed: bool,
    arcsine: bool,
) -> FitResult:
    """The proportions, for options that `predict` has checked."""
    trials, size, persons = model._sample.weights, request.household_size, np.ones(survey.values.size)
    assert trials is not None
    weights, selection = model._survey_weights, model._selection
    if weights is not None:
        survey = dataclasses.replace(survey, weights=weights * trials / np.mean(weights * trials))
    if size is not None and (observed or size in survey.frame.columns):
        areas = survey.domains.gather(survey.domain)
        persons = numeric_column(
            survey.frame, size, "household_size", areas=areas, table="the survey", sign="positive"
        )
    sample = CountedRows(survey.design, survey.groups, trials, persons, 1.0 if weights is None else weights)
    options: dict[str, Any] = {
        "model": model._model,
        "fit": model._fit,
        "observed": observed,
        "scale": ShareScale(arcsine),
    }
    fitted = survey.values, survey.domain, survey.domains.to_list(), model._arguments, *vars(sample).values()
    applied = CensusModel(
        fit=model,
        survey=survey,
        coefficients=model.coefficients["estimate"].to_numpy(),
        linear_range=(-np.inf, np.inf),
        predictor=partial(ProportionPredictor, sample=sample, selection=selection, **options),
        inputs=lambda: {"model": digest(*fitted), "observed": observed},
        check=partial(_check_census, survey, trials, observed),
        simulates=False,
        needs_clusters=False,
    )
    return _result(run_map(applied, census, request, resources, seed))


def _check_census(survey: MapSurvey, trials: np.ndarray, observed: bool, plan: PreparedCensus) -> None:
    covered = np.isin(survey.domain, plan.loader.layout.places.survey_domain)
    if not covered.any():
        raise InputError(
            f"No area of the census is in the survey, which has {listing(survey.domains)}. Write the labels "
            "alike in both tables."
        )
    for name, level in plan.levels.items() if observed else ():
        codes = plan.placed[name]
        if (lost := covered & (codes < 0)).any():
            raise InputError(
                f"Sampled units keep their outcomes, but it is not known in which '{name}' of the census "
                f"those of the areas {listing(survey.domains.gather(survey.domain[lost]))} lie. Give the "
                "survey that column with the census's labels (a saved model needs keep=), or pass "
                "observed=False."
            )
        sampled = group_sum(trials, codes, len(level))
        if (short := np.bincount(level.codes, plan.loader.coder.classes.counts) < sampled).any():
            raise InputError(
                "The census has fewer units than the sample in the areas "
                f"{listing(level.labels.filter(short))}. Give the whole census, with count= or size= if its "
                "rows are cells, or pass observed=False."
            )


def _result(run: MapRun) -> FitResult:
    model, request, predictor, figures = run.model.fit, run.request, run.predictor, run.request.figures
    assert isinstance(predictor, ProportionPredictor)
    facts: dict[str, Any] = {"areas": run.sizes.size, "observed outcomes kept": predictor.observed}
    if run.replicated is not None:
        facts |= {"MSE": "parametric bootstrap", "replicates": run.replicated.used, "seed": run.seed}
        if irregular := int(predictor.state["irregular"]):
            warn(
                f"In {irregular} of {run.replicated.used} bootstrap samples the outcome was separated or "
                "the fit did not converge; all were kept. Merging rare categories makes the MSE more "
                "reliable.",
                ConvergenceWarning,
            )
    if predictor.inconsistent.any():
        warn(
            f"In the areas {listing(area_labels(run).filter(predictor.inconsistent))} the sample cannot be "
            "a part of the census: their covariates contradict each other. Check both tables, or pass "
            "observed=False.",
            DataWarning,
        )
    direct, variance = predictor.direct(run.figures.estimate[:, 0])
    details = {
        "direct": figures.rows(direct[:, None], run.sizes),
        "direct_variance": figures.rows(variance[:, None], run.sizes, power=2),
        "synthetic": figures.rows(predictor.synthetic[:, None], run.sizes),
        "size": np.repeat(run.sizes, len(figures.names)),
    }
    return FitResult(
        **described_by(model, figures.names, facts | {"confidence": request.confidence}),
        estimates=map_estimates(run, predictor.sample.counts),
        details=pl.DataFrame(details, nan_to_null=True),
        _record=map_record(run),
    )
