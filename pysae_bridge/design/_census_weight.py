"""The weight of a composite estimator, worked out in a census that has the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, collect_warnings
from pysae_bridge._labels import match_labels
from pysae_bridge._tables import Table, as_frame
from pysae_bridge.design._greg import RegressionResult
from pysae_bridge.design._options import SurveyOptions
from pysae_bridge.design._regression import fit_model
from pysae_bridge.formula import used_columns
from pysae_native.design.composite import census_errors, census_parts
from pysae_native.design.direct import DomainEstimate

_WEIGHT = "(census weight)"


@dataclass(frozen=True, eq=False)
class CensusErrors:
    """For each domain of the census: the error of its synthetic mean, and the variance of its units."""

    labels: pl.Series
    bias: np.ndarray
    unit_variance: np.ndarray

    @classmethod
    def of(cls, synthetic: object, census: Table) -> CensusErrors:
        assert isinstance(synthetic, RegressionResult) and synthetic._form is not None
        form, record = synthetic._form, synthetic._record
        use = used_columns(
            record.domain, form.region, numbers=form.variance_factor, formulas=[form.formula, record.where]
        )
        units = as_frame(census, "census", use=use).with_columns(pl.lit(1.0).alias(_WEIGHT))
        options = SurveyOptions(domain=record.domain, weights=_WEIGHT, where=record.where)
        try:
            with collect_warnings(quiet=True):
                fitted = fit_model(form, units, units, None, options)
        except InputError as error:
            raise InputError(
                f"The synthetic model cannot be fitted to census, taken as the data: {error}"
            ) from None
        return cls(fitted.survey.labels, *census_errors(fitted.regression))

    def weigh(
        self,
        labels: pl.Series,
        direct: DomainEstimate,
        synthetic: DomainEstimate,
        variance: np.ndarray,
        n: np.ndarray,
        unit: np.ndarray,
    ) -> tuple[np.ndarray, DomainEstimate]:
        """The weights, and the synthetic estimates with the MSE behind them. `unit` is 1 for means."""
        rows = match_labels(
            labels, self.labels, source="the estimates", target="census", remedy="Add their units."
        )
        means = direct.times(1 / unit), DomainEstimate(synthetic.estimate, variance).times(1 / unit)
        weight, mse = census_parts(*means, self.bias[rows], self.unit_variance[rows], n)
        return weight, DomainEstimate(synthetic.estimate, mse * unit**2)
