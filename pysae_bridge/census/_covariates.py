"""Comparing each covariate's distribution in the survey with that in the census."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.formula import warn_of_survey_only_categories
from pysae_native.census.comparability import compare_covariates


def check_covariates(survey: MapSurvey, census_moments: np.ndarray, covered: np.ndarray) -> pl.DataFrame:
    """A row for each column of the model but the intercept. Warns of those that differ.

    `covered` marks the survey's rows whose domain is in the census.
    """
    areas, means = survey.domains.gather(survey.domain), census_moments[1] / census_moments[0]
    warn_of_survey_only_categories(survey.coding, survey.design, areas, means, "the census", covered)
    found = compare_covariates(survey.design, survey.weights, survey.groups, census_moments)
    table = pl.DataFrame(
        {"term": pl.Series(survey.coding.names, dtype=pl.String), **vars(found)}, nan_to_null=True
    )
    table = table.filter(pl.col("term") != "(Intercept)")
    differing = table.filter("differs")
    if differing.height:
        shown = "; ".join(
            f"{row['term']} has mean {row['survey_mean']:.3g} (sd {row['survey_sd']:.3g}) in the survey and "
            f"{row['census_mean']:.3g} (sd {row['census_sd']:.3g}) in the census"
            for row in differing.head(5).iter_rows(named=True)
        )
        more = f"; and {differing.height - 5} more" if differing.height > 5 else ""
        warn(
            f"Covariates differ between survey and census: {shown}{more}. Check that both use the same "
            "definitions and units and cover the same population; see the result's covariates table.",
            DataWarning,
        )
    return table
