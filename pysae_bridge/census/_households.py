"""Warnings about census households that do not go with the survey."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, ModelWarning, listing, warn
from pysae_bridge.census._model import CensusModel, MapSurvey
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_native.census.inspection import Inspection, Usual, inspect_census
from pysae_native.census.kernels import linear_predictor
from pysae_native.census.runner import Runner

#: If this share of the survey's rows repeat another's covariates within an area, so must some of a census's.
#: Otherwise the census is taken for a table of cells.
_USUAL_TWINS = 0.2
#: The fewest domains in which covariates that never recur between domains show that they describe places.
_FEWEST_DOMAINS = 5


def check_households(run: Runner, model: CensusModel, request: Request, plan: PreparedCensus) -> Inspection:
    """Weigh the census's areas, and warn of what is odd about its households."""
    survey, location = model.survey, np.empty((1, len(model.survey.design)))
    # Households with the same covariates get exactly the same x'β, by which they are then recognised.
    linear_predictor(np.ascontiguousarray(survey.design.T), model.coefficients[None], location)
    rows = pl.DataFrame({"group": survey.groups, "domain": survey.domain, "location": location[0]})
    kinds = rows.select("group", "location").n_unique()
    if model.simulates:
        _warn_of_context_model(survey, rows, kinds)
    seek_twins = request.count is None and kinds < (1 - _USUAL_TWINS) * rows.height
    value_range = float(survey.values.min()), float(survey.values.max())
    usual = Usual(model.coefficients, model.linear_range, value_range, list(request.line_columns), seek_twins)
    found = inspect_census(run, plan.loader.layout, usual)
    if seek_twins and not found.twins:
        warn(
            "No two rows of an area in the census have the same covariates, though many in the survey do, "
            "so the census seems to be a table of cells. Each row is taken as one household, which gives "
            "wrong estimates and MSEs. Name the column of households in each row as count=, not as "
            "household_size=.",
            DataWarning,
        )
    _warn_of_households(found, model, request, plan)
    return found


def _warn_of_context_model(survey: MapSurvey, rows: pl.DataFrame, kinds: int) -> None:
    """Corral, Molina, Cojocaru and Segovia (2022) call these unit-context models."""
    distinct, by_domain = rows["location"].n_unique(), rows.select("domain", "location").n_unique()
    by_area, by_cluster = (
        by_domain == len(survey.domains),
        kinds == survey.group_domain.size < rows.height / 2,
    )
    # Clusters that the model was not told of: sets of households that are alike, each set in one domain.
    unnamed = len(survey.domains) >= _FEWEST_DOMAINS and 0.9 * by_domain <= distinct <= rows.height / 3
    if distinct > 1 and (by_area or by_cluster or unnamed):
        warn(
            f"Every covariate is constant within {'areas' if by_area else 'clusters'}, so the model cannot "
            "tell one household from its neighbours. Such models misjudge the spread of incomes within "
            "areas, and their poverty and inequality figures are biased in a way that the MSE does not "
            "cover. Add covariates of households, or model the direct estimates with fay_herriot.",
            ModelWarning,
        )


def _warn_of_households(
    found: Inspection, model: CensusModel, request: Request, plan: PreparedCensus
) -> None:
    survey, layout = model.survey, plan.loader.layout
    low, high = survey.values.min(), survey.values.max()
    surveyed = f"'{survey.response}' in the survey, which runs from {low:g} to {high:g}"
    labels = plan.levels[request.levels[0]].labels
    extreme = found.extreme[: len(labels)]
    if extreme.any():
        warn(
            f"The covariates of {extreme.sum():,.0f} census households (areas "
            f"{listing(labels.filter(extreme > 0))}) predict values far beyond every {surveyed}. One such "
            "household can decide an area's mean and inequality. Look for outliers and for codes such as "
            "999999 in the census; cap long-tailed covariates, or take their logarithms, in both tables.",
            DataWarning,
        )
    for column, odd in zip(request.line_columns.values(), found.odd_lines, strict=True):
        if odd:
            warn(
                f"threshold='{column}' is, for {odd:,.0f} census households, below or above every "
                f"{surveyed}. Give the line in the same unit, untransformed.",
                DataWarning,
            )

    domain = layout.places.survey_domain[layout.class_start]
    counted = np.bincount(domain + 1, plan.loader.coder.classes.counts, len(survey.domains) + 1)[1:]
    short = (counted > 0) & (counted < np.bincount(survey.domain))
    if short.any() and (request.household_size is None or request.count is not None):
        warn(
            f"The census has fewer {'rows' if request.count is None else 'households'} than the survey in "
            f"{short.sum():,} areas: {listing(survey.domains.filter(short))}. The MSE is then that of a "
            "much smaller area. Check that the census is whole, and give count= if its rows are cells.",
            DataWarning,
        )
