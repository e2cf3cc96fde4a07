"""Warnings about census households that do not go with the survey."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_native.census.inspection import Inspection

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


def warn_of_households(
    found: Inspection, model: NestedErrorModel, request: Request, plan: PreparedCensus
) -> None:
    response, layout = model._fit.response, plan.loader.layout
    surveyed = (
        f"'{model._survey.response}' in the survey, which runs from {response.min():g} to {response.max():g}"
    )
    labels = plan.levels[request.levels[0]].labels
    extreme = found.extreme[: len(labels)]
    if extreme.any():
        warn(
            f"The covariates of {extreme.sum():,} census households (areas "
            f"{listing(labels.filter(extreme > 0))}) predict values far beyond every {surveyed}. One such "
            "household can decide an area's mean and inequality. Look for outliers and for codes such as "
            "999999 in the census; cap long-tailed covariates, or take their logarithms, in both tables.",
            DataWarning,
        )
    if found.odd_lines:
        warn(
            f"threshold='{request.threshold}' is, for {found.odd_lines:,} census households, below or above "
            f"every {surveyed}. Give the line in the same unit, untransformed.",
            DataWarning,
        )

    domain, sample = layout.places.survey_domain[layout.class_start], model._fit.sample
    counted = np.bincount(domain + 1, plan.loader.coder.classes.counts, sample.n_domains + 1)[1:]
    short = (counted > 0) & (counted < np.bincount(sample.domain))
    if short.any() and request.household_size is None:
        warn(
            f"The census has fewer rows than the survey in {short.sum():,} areas: "
            f"{listing(model._survey.domains.filter(short))}. It needs one row for each household, or the "
            "MSE is that of a much smaller area. Check that the census is whole.",
            DataWarning,
        )
