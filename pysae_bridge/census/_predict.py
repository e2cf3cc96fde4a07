"""`model.predict`: a poverty map from a fitted model and a census."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pysae_bridge._errors import choice, number, records_warnings, whole_number
from pysae_bridge._indicators import (
    IndicatorsLike,
    MedianShare,
    needs_threshold,
    read_indicators,
    read_threshold,
)
from pysae_bridge._tables import Table
from pysae_bridge.census._request import Request, Resources, available_cores, census_cluster, read_levels
from pysae_bridge.census._result import CensusResult

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


@records_warnings
def predict(
    model: NestedErrorModel,
    census: Table,
    *,
    indicators: IndicatorsLike = ("mean", "head_count", "poverty_gap"),
    threshold: float | str | MedianShare | None = None,
    levels: str | Sequence[str] | None = None,
    household_size: str | None = None,
    household_id: str | None = None,
    domain: str | None = None,
    cluster: str | None = None,
    method: str = "eb",
    draws: int = 100,
    mse: str = "bootstrap",
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    absent_domains: str = "error",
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
    threshold
        The poverty line: a number, a column of the census, or `MedianShare(0.6)`, the default.
    levels
        The census's columns of areas to report, such as `["municipality", "province", "national"]`.
        "national" needs no column. By default, the model's domains.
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
    wanted, line = read_indicators(indicators), read_threshold(threshold)
    domain = model._survey.columns.domain if domain is None else domain
    request = Request(
        indicators=wanted,
        threshold=line if needs_threshold(wanted) else None,
        domain=domain,
        cluster=census_cluster(cluster, model._survey),
        levels=read_levels(levels, domain),
        household_size=household_size,
        household_id=household_id,
        method=choice("method", method, ("eb", "ell", "ell_resampled")),
        draws=whole_number("draws", draws, at_least=1),
        mse=choice("mse", mse, ("bootstrap", "wild")),
        replicates=whole_number("replicates", replicates),
        confidence=number("confidence", confidence, above=0, below=1),
        missing=choice("missing", missing, ("error", "drop")),
        absent_domains=choice("absent_domains", absent_domains, ("error", "fit_only")),
    )
    resources = Resources(
        threads=available_cores() if threads is None else whole_number("threads", threads, at_least=1),
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )
    # The engine's compiled loops take a moment to import, which a mere fit should not pay.
    from pysae_bridge.census._run import make_map

    return make_map(model, census, request, resources, None if seed is None else whole_number("seed", seed))
