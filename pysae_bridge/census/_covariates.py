"""Comparing each covariate's distribution in the survey with that in the census."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.formula import INTERCEPT, Coding, warn_of_survey_only_categories
from pysae_native.census.comparability import compare_covariates


def check_covariates(survey: MapSurvey, census_moments: np.ndarray, covered: np.ndarray) -> pl.DataFrame:
    """A row for each column of the model but the intercept. Warns of those that differ.

    `covered` marks the survey's rows whose domain is in the census.
    """
    areas, means = survey.domains.gather(survey.domain), census_moments[1] / census_moments[0]
    warn_of_survey_only_categories(survey.coding, survey.design, areas, means, "the census", covered)
    table = comparison_table(survey.coding, survey.design, survey.weights, survey.groups, census_moments)
    warn_of_differences(table.filter("differs"), "covariates table")
    return table


def comparison_table(
    coding: Coding, design: np.ndarray, weights: np.ndarray, groups: np.ndarray, census_moments: np.ndarray
) -> pl.DataFrame:
    found = compare_covariates(design, weights, groups, census_moments)
    table = pl.DataFrame({"term": pl.Series(coding.names, dtype=pl.String), **vars(found)}, nan_to_null=True)
    return table.filter(pl.col("term") != INTERCEPT)


def warn_of_differences(differing: pl.DataFrame, table_name: str) -> None:
    if differing.height:
        shown = "; ".join(
            f"{row['term']} has mean {row['survey_mean']:.3g} (sd {row['survey_sd']:.3g}) in the survey and "
            f"{row['census_mean']:.3g} (sd {row['census_sd']:.3g}) in the census"
            for row in differing.head(5).iter_rows(named=True)
        )
        more = f"; and {differing.height - 5} more" if differing.height > 5 else ""
        warn(
            f"Covariates differ between survey and census: {shown}{more}. Check that both use the same "
            f"definitions and units and cover the same population; see the result's {table_name}.",
            DataWarning,
        )
