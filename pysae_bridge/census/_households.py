"""Warnings about census households that do not go with the survey."""

from __future__ import annotations

import numpy as np

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge.census._model import CensusModel
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_native.census.inspection import Inspection


def warn_of_households(found: Inspection, model: CensusModel, request: Request, plan: PreparedCensus) -> None:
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
    if short.any() and request.household_size is None:
        warn(
            f"The census has fewer rows than the survey in {short.sum():,} areas: "
            f"{listing(survey.domains.filter(short))}. It needs one row for each household, or the "
            "MSE is that of a much smaller area. Check that the census is whole.",
            DataWarning,
        )
