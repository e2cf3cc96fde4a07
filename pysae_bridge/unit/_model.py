"""The fitted nested-error model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._results import Fit
from pysae_bridge.unit import _checks, _means, _poverty_map, _storage
from pysae_bridge.unit._stored_fit import flatten
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.model import UnitFit


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class NestedErrorModel(Fit):
    """A unit-level model, as `nested_error` and `load_model` return it.

    Beside the attributes of every fit it has those below. `variance_components` has `"area"`,
    `"cluster"` and `"unit"`, as far as the model does; `facts` has the transformation's `"power"`
    and `"shift"`; `residuals` keeps the survey's row order.

    Attributes
    ----------
    covariance
        The covariance matrix of the coefficients, in their order.
    cluster_effects
        `domain, cluster, effect, standardised`; empty without clusters.
    heteroscedasticity
        The coefficients of ELL's variance model; empty without one.
    """

    covariance: np.ndarray
    cluster_effects: pl.DataFrame
    heteroscedasticity: pl.DataFrame
    _fit: UnitFit
    _survey: UnitSurvey

    predict = _poverty_map.predict
    predict_means = _means.predict_means
    variance_split = _means.variance_split
    diagnose = _checks.diagnose
    save = _storage.save

    def _contents(self) -> _storage.Contents:
        document, units = flatten(self._fit, self._survey)
        frame, columns = self._survey.frame, self._survey.used_columns
        return _storage.Contents(_storage.NESTED_ERROR, document, frame, columns, {"units": units})

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {**super()._tables(), "Heteroscedasticity model": self.heteroscedasticity}
