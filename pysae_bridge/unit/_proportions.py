"""The `predict` method of the logistic mixed model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import InputError, choice, records_warnings, switch, whole_number
from pysae_bridge._results import FitResult
from pysae_bridge._tables import Table
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.design._table import means_or_totals
from pysae_bridge.unit._poverty_map import map_survey

if TYPE_CHECKING:
    from pysae_bridge.unit._logistic import LogisticMixedModel


@records_warnings
def predict(
    model: LogisticMixedModel,
    census: Table,
    *,
    count: str | None = None,
    size: str | None = None,
    indicators: str | Sequence[str] = "mean",
    levels: str | Sequence[LabelColumns] | None = None,
    household_size: str | None = None,
    observed: bool = True,
    domain: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    intervals: str = "logit",
    missing: str = "error",
    absent_domains: str = "error",
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Estimate each area's proportion by the empirical best predictor, with a bootstrap MSE.

    Parameters
    ----------
    census
        One row per unit, or per cell with `count`, with the model's covariates. A Parquet file or
        folder, or a LazyFrame, is read in batches and need not fit in memory.
    count, size
        For a table of cells, the column with the number of units in each. The two names mean the same.
    indicators
        ``"mean"`` (the proportion), ``"total"`` (the number with the outcome) or both.
    levels
        The census's columns of areas to report, such as ``["district", "region", "national"]``. With
        `observed`, the survey needs those that cut through the model's domains. By default, the domains.
    household_size
        A column of weights for the census's rows, so that the proportion is of persons. With
        `observed`, the survey needs it too.
    observed
        Whether the sampled units, being a part of the census, keep their observed outcomes. The tables
        need no link for that. With False, every unit of the census is predicted.
    domain, cluster
        The census's columns for the model's domains and clusters, if it names them differently.
    replicates, seed
        For the parametric bootstrap; 0 replicates skips it.
    confidence, intervals
        The level of the intervals, which allow for the uncertainty of the area variance. ``"logit"`` makes
        them symmetric in the log odds. ``"arcsine"`` lets them reach 0 and 1, which suits rare outcomes.
    missing
        ``"drop"`` leaves out census rows with missing values.
    absent_domains
        ``"fit_only"`` allows sampled areas that the census lacks. They get no estimate.
    threads
        By default, as many as there are cores. The numbers do not depend on it.
    client
        A Dask `Client` or a scheduler's address, to work on a cluster. Needs the `cluster` extra.
    checkpoint
        A folder in which the bootstrap saves its state. The same call resumes from there.
    progress
        Whether the bootstrap reports its progress. By default only a long one does.

    Returns
    -------
    FitResult
        Its `details` has `direct` (the sample's weighted proportion), `direct_variance` (its binomial
        variance at the estimate), `synthetic` and `size`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> model = sb.logistic_mixed("poor ~ education + employed", country.survey, domain="district")
    >>> cells = country.census.group_by("district", "education", "employed").len()
    >>> model.predict(cells, count="len", replicates=20, seed=1).estimates.height
    60
    """
    switch("observed", observed)
    if size is not None and count is not None:
        raise InputError("count= and size= are two names for the column of units in each cell. Give one.")
    survey = map_survey(model._survey, model._sample, model._successes)
    request = Request.read(
        survey,
        indicators=means_or_totals(indicators),
        levels=levels,
        domain=domain,
        cluster=cluster,
        household_size=household_size,
        count=count if size is None else size,
        count_option="count" if size is None else "size",
        replicates=replicates,
        confidence=confidence,
        missing=missing,
        absent_domains=absent_domains,
    )
    resources = Resources.read(threads, client, checkpoint, progress)
    seed = None if seed is None else whole_number("seed", seed)
    arcsine = choice("intervals", intervals, ("logit", "arcsine")) == "arcsine"
    # The engine's compiled loops take a moment to import, which a mere fit should not pay.
    from pysae_bridge.unit._logistic_map import logistic_map

    return logistic_map(model, survey, census, request, resources, seed, bool(observed), arcsine)
