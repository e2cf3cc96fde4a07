"""The result of a census prediction."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from pysae_bridge._results import Fit, Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CensusResult(Result):
    """A poverty map. With several levels, `estimates` ends in a column `level`.

    Attributes
    ----------
    details
        For each row, `households` in the census and their total `size`; and, where the survey gives them,
        `direct` and `direct_variance`.
    covariates
        Each covariate in survey and census: `term, survey_mean, census_mean, survey_sd, census_sd`, the
        `difference` of the means in standard deviations, and whether the covariate `differs`.
    model
        The model that was applied.
    domain
        The census's column of the first level's labels.
    """

    covariates: pl.DataFrame
    model: Fit
    domain: str

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Covariates in survey and census": self.covariates, **super()._tables()}
