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
    _tests: pl.DataFrame

    def diagnose(self) -> pl.DataFrame:
        """The map's tests of itself: `test, statistic, df, p_value`. A small p-value speaks against it.

        "direct:LEVEL:INDICATOR" compares a level's areas with their direct estimates, and
        "direct_overall:INDICATOR" looks for a bias that all domains share. For the flexible model,
        "whole:INDICATOR" is a sharper test of that. The rest are those of the model's own `diagnose`. A test
        that these data do not allow is left out. Failures that matter have already raised a `ModelWarning`
        and, except for "whole", keep their indicators from the flag "publish".

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> formula = "income ~ age + education + employed + urban"
        >>> model = sb.nested_error(formula, country.survey, domain="district", transform="log")
        >>> model.predict(country.census, indicators="mean", replicates=0).diagnose()["test"].to_list()[:3]
        ['direct_overall:mean', 'direct:district:mean', 'skewness']
        """
        return self._tests

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Covariates in survey and census": self.covariates, **super()._tables()}
