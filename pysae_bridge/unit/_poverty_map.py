"""`model.predict`: a poverty map from a fitted model and a census."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    EstimateWarning,
    InputError,
    choice,
    records_warnings,
    warn,
    whole_number,
)
from pysae_bridge._indicators import IndicatorsLike
from pysae_bridge._tables import Table
from pysae_bridge._unused import warn_unused_replicates
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._wanted import ThresholdsLike
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.model import Sample

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


@records_warnings
def predict(
    model: NestedErrorModel,
    census: Table,
    *,
    indicators: IndicatorsLike = ("mean", "head_count", "poverty_gap"),
    threshold: ThresholdsLike = None,
    levels: str | Sequence[LabelColumns] | None = None,
    count: str | None = None,
    household_size: str | None = None,
    household_id: str | None = None,
    domain: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    method: str = "eb",
    draws: int = 100,
    mse: str = "bootstrap",
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    absent_domains: str = "error",
    export: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> CensusResult:
    """Estimate poverty and inequality in every area of a census.

    The mean and the three poverty indicators are exact expectations; the others are averages over
    simulated censuses. One seed gives the same numbers for any row order, any number of threads and on a
    cluster.

    Parameters
    ----------
    census
        One row per household, with the model's covariates. A Parquet file or folder, or a LazyFrame, is
        read in batches and need not fit in memory.
    indicators
        One or several of "mean", "head_count", "poverty_gap", "poverty_severity", "gini",
        "quintile_share", "quantile_10", "quantile_25", "median", "quantile_75", "quantile_90", "theil" and
        "mean_log_deviation"; "all"; or `{"name": function}` with `function(y[, weights][, threshold])`.
        "total" is an area's whole income, and "total:head_count" its number of poor.
    threshold
        The poverty line: a number, a column of the census, or `MedianShare(0.6)`, the default. Several,
        as a list or as `{"food": 5000, "upper": 8000}`, give indicators such as "head_count:food".
    levels
        The census's columns of areas to report, such as `["municipality", "province", "national"]`.
        "national" needs no column. A list within the list crosses columns, as in
        `[["province", "sex"], "province"]`. By default, the model's domains.
    count
        For a census of cells, such as a grid or a cross-table, the column with the number of households in
        each row. The result is that of the census with every row repeated so many times.
    household_size
        A column of weights for the census's rows, so that the indicators are about persons.
    household_id
        A column, in both tables, that identifies the surveyed households. They then keep their observed
        values, as in Molina and Rao's EB. Without it every household is predicted (Census EB).
    domain, cluster
        The census's columns for the model's domains and clusters, if it names them differently.
    method
        "eb"; or ELL's simulation, which ignores what the survey says of each area, with normal errors
        ("ell") or resampled ones ("ell_resampled").
    draws
        The number of simulated censuses behind each estimate that is not exact.
    mse, replicates
        "bootstrap" (parametric) or "wild", and the bootstrap's length; `replicates=0` skips it. ELL has no
        bootstrap: its MSE is the variance of its draws.
    seed
        By default a fresh one, which the result's facts report.
    confidence
        The level of the intervals, which stay in each indicator's range.
    missing
        "error", or "drop" to leave out census rows with missing values.
    absent_domains
        For surveyed domains that the census lacks: "error", or "fit_only" to give them no estimate.
    export
        A Parquet file for the `draws` simulated censuses, with the columns `row` (the census's, from 0), the
        levels, the household size, `draw` and `value`.
    threads
        By default one for each core, up to 16.
    client
        A Dask `Client` or a scheduler's address, to work on a cluster. Needs the `cluster` extra.
    checkpoint
        A folder in which the bootstrap saves its state. The same call resumes from there.
    progress
        Whether to report progress on standard error. By default, only in runs of over ten seconds.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> formula = "income ~ age + education + employed + urban"
    >>> model = sb.nested_error(formula, country.survey, domain="district", transform="log", weights="weight")
    >>> result = model.predict(country.census, threshold=country.poverty_line, replicates=50, seed=1)
    >>> result.estimates["indicator"].unique(maintain_order=True).to_list(), result.estimates.height
    (['mean', 'head_count', 'poverty_gap'], 180)
    """
    method, mse = (
        choice("method", method, ("eb", "ell", "ell_resampled")),
        choice("mse", mse, ("bootstrap", "wild")),
    )
    draws, replicates = whole_number("draws", draws, at_least=1), whole_number("replicates", replicates)
    if method != "eb":
        _check_ell(household_id, mse, draws, checkpoint)
        warn_unused_replicates(replicates, "ELL takes its variance from its draws=.")
    fit = model._fit
    survey = map_survey(model._survey, fit.sample, fit.response)
    request = Request.read(
        survey,
        indicators=indicators,
        threshold=threshold,
        levels=levels,
        domain=domain,
        cluster=cluster,
        household_size=household_size,
        household_id=household_id,
        count=count,
        export=export,
        replicates=replicates if method == "eb" else draws,
        confidence=confidence,
        missing=missing,
        absent_domains=absent_domains,
    )
    resources = Resources.read(threads, client, checkpoint, progress)
    seed = None if seed is None else whole_number("seed", seed)
    check_response(model._survey)
    # The engine's compiled loops take a moment to import, which a mere fit should not pay.
    from pysae_bridge.unit._normal_map import normal_map

    return normal_map(model, fit, survey, census, request, resources, seed, method, draws, mse)


def map_survey(survey: UnitSurvey, sample: Sample, values: np.ndarray) -> MapSurvey:
    """A unit-level model's survey, as the census engine takes it."""
    return MapSurvey(
        frame=survey.frame,
        columns=survey.columns.given,
        crossed=survey.columns.crossed,
        coding=survey.coding,
        variance_coding=survey.variance_coding,
        domains=survey.domains,
        clusters=None if sample.cluster is None else survey.clusters,
        values=values,
        design=sample.design,
        domain=sample.domain,
        cluster=sample.cluster,
        weights=sample.relative_weights,
    )


def _check_ell(household_id: str | None, mse: str, draws: int, checkpoint: object) -> None:
    if household_id is not None:
        raise InputError("ELL makes no use of observed values. Leave out household_id, or use method='eb'.")
    if mse != "bootstrap":
        raise InputError(
            f"mse='{mse}' belongs to method='eb'. ELL takes its variance from its own draws; "
            "method='ell_resampled' does so without assuming normal errors."
        )
    if draws < 2:
        raise InputError("ELL needs at least 2 draws for its variance. Raise draws; 100 is usual.")
    if checkpoint is not None:
        raise InputError("checkpoint saves a bootstrap, which this call does not run. Leave it out.")


def check_response(survey: UnitSurvey) -> None:
    """A transformation written in the formula is not undone, which is rarely what a poverty map wants."""
    if survey.response_is_transformed:
        warn(
            f"The model's response is {survey.response}, so the indicators and the threshold are on that "
            "scale, not on the scale of income. Fit the plain column with transform='log' or 'box_cox', "
            "which predict undoes.",
            EstimateWarning,
        )
