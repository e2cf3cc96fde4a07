"""The `predict` method of the logistic mixed model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    choice,
    listing,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._labels import find_labels, label_column
from pysae_bridge._progress import Progress
from pysae_bridge._results import FitResult
from pysae_bridge._tables import Table, as_frame, numeric_column
from pysae_bridge.unit._population import match_domains
from pysae_bridge.unit._poverty_map import map_survey
from pysae_bridge.unit._prediction import Means, Wanted, prediction
from pysae_native.unit.means import gather

if TYPE_CHECKING:
    from pysae_bridge.unit._logistic import LogisticMixedModel


@records_warnings
def predict(
    model: LogisticMixedModel,
    census: Table,
    *,
    size: str | None = None,
    indicators: str | Sequence[str] = "mean",
    household_size: str | None = None,
    observed: bool = True,
    domain: str | None = None,
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    absent_domains: str = "error",
    threads: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Estimate each area's proportion by the empirical best predictor, with a bootstrap MSE.

    Parameters
    ----------
    census
        One row per unit, or per cell with `size`, with the model's covariates. A Parquet file or
        folder, or a LazyFrame, of units is read in batches and need not fit in memory.
    size
        For a table of cells, the column with the number of units in each.
    indicators
        ``"mean"`` (the proportion), ``"total"`` (the number with the outcome) or both.
    household_size
        A column of weights for the census's rows, so that the proportion is of persons. With
        `observed`, the survey needs it too.
    observed
        Whether the sampled units, being a part of the census, keep their observed outcomes. The tables
        need no link for that. With False, every unit of the census is predicted.
    domain
        The census's column of area labels, if it is not named as in the survey.
    replicates, seed
        For the parametric bootstrap; 0 replicates skips it.
    confidence
        The level of the intervals, which are symmetric in the log odds and allow for the
        uncertainty of the area variance.
    missing
        ``"drop"`` leaves out census rows with missing values.
    absent_domains
        ``"fit_only"`` allows sampled areas that the census lacks. They get no estimate.
    threads
        By default, as many as there are cores. The numbers do not depend on it.
    progress
        Whether the bootstrap reports its progress. By default only a long one does.

    Returns
    -------
    FitResult
        Its `details` has `direct` (the sample's proportion), `direct_variance` (its binomial variance
        at the estimate), `synthetic` and `size`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> model = sb.logistic_mixed("poor ~ education + employed", country.survey, domain="district")
    >>> cells = country.census.group_by("district", "education", "employed").len()
    >>> model.predict(cells, size="len", replicates=20, seed=1).estimates.height
    60
    """
    # The census's compiled loops take a moment to import, which a mere fit should not pay.
    from pysae_bridge.census._covariates import check_covariates
    from pysae_bridge.census._reader import coded_batches
    from pysae_bridge.census._request import available_cores
    from pysae_native.census.runner import Threads
    from pysae_native.unit.proportions import CountedRows, ProportionPredictor

    survey, sample = model._survey, model._sample
    replicates = whole_number("replicates", replicates)
    wanted = Wanted.read(indicators, confidence)
    seed = resolve_seed(seed)
    threads = available_cores() if threads is None else whole_number("threads", threads, at_least=1)
    absent_domains = choice("absent_domains", absent_domains, ("error", "fit_only"))
    if not isinstance(observed, bool | np.bool_):
        raise InputError(f"observed must be True or False, but is {observed!r}.")
    if size is not None and household_size is not None:
        raise InputError(
            "Give size= for a table of cells, or household_size= for one of households; not both."
        )
    domain = survey.columns.domain if domain is None else domain
    if size is not None:
        census = _occupied_cells(census, size, domain)

    def open_batches() -> Any:
        return coded_batches(census, survey.coding, domain, size or household_size, missing=missing)

    labels, first_pass = open_batches()
    unread = [first_pass]

    def blocks() -> Iterator[CountedRows]:
        for codes, design, sizes in unread.pop() if unread else open_batches()[1]:
            ones = np.ones(codes.size)
            yield CountedRows(codes, design, sizes if size else ones, sizes if household_size else ones)

    sample_domain = match_domains(labels, survey, absent_domains, "the census")
    persons = np.ones(sample.domain.size)
    if household_size is not None and (observed or household_size in survey.frame.columns):
        persons = numeric_column(
            survey.frame,
            household_size,
            "household_size",
            areas=survey.areas,
            table="the survey",
            sign="positive",
        )
    assert sample.weights is not None
    rows = CountedRows(
        find_labels(survey.domains, labels)[sample.domain], sample.design, sample.weights, persons
    )
    n = gather(sample.groups.total(sample.weights), sample_domain)
    facts: dict[str, Any] = {"observed outcomes kept": bool(observed)}
    mse = interval = None
    with Threads(threads) as pool:
        predictor = ProportionPredictor(
            model._model, rows, sample_domain, blocks, observed=observed, mapper=pool.map
        )
        point = predictor.predict(model._fit, model._successes)
        if observed and (short := point.units < n).any():
            raise InputError(
                f"The census has fewer units than the sample in the areas {listing(labels.filter(short))}. "
                "Give the whole census, with size= if its rows are cells, or pass observed=False."
            )
        check_covariates(map_survey(survey, sample, model._successes), point.moments)
        if replicates:
            reporter, generator = Progress(progress), np.random.default_rng(seed)
            reporter.stage("bootstrap", 2 * replicates)
            bootstrap = predictor.bootstrap(model._fit, point, replicates, generator, reporter.advance)
            mse, interval = bootstrap.mse, bootstrap.interval(point.estimate, wanted.confidence)
            facts |= {"MSE": "parametric bootstrap", "replicates": replicates, "seed": seed}
            if irregular := bootstrap.irregular:
                warn(
                    f"In {irregular} of {replicates} bootstrap samples the outcome was separated or the fit "
                    "did not converge; all were kept. Merging rare categories makes the MSE more reliable.",
                    ConvergenceWarning,
                )
    if point.inconsistent.any():
        warn(
            f"In the areas {listing(labels.filter(point.inconsistent))} the sample cannot be a part of "
            "the census: their covariates contradict each other. Check both tables, or pass observed=False.",
            DataWarning,
        )
    details = {"direct": point.direct, "direct_variance": point.direct_variance, "synthetic": point.synthetic}
    means = Means(point.estimate, mse, (0.0, 1.0), details | {"size": point.size}, interval)
    return prediction(model, [means], wanted, labels=labels, n=n, size=point.size, facts=facts)


def _occupied_cells(census: Table, size: str, domain: str) -> pl.DataFrame:
    """Empty cells add nothing, but an area needs one that is not."""
    cells = as_frame(census, "census")
    areas = label_column(cells, domain, table="the census")
    occupied = numeric_column(cells, size, "size", areas=areas, table="the census", sign="non-negative") > 0
    empty = find_labels(areas, areas.filter(occupied).unique()) < 0
    if empty.any():
        raise InputError(
            f"size='{size}' is 0 in every cell of the areas {listing(areas.filter(empty))}, which have "
            "no proportion. Remove their rows."
        )
    return cells.filter(occupied)
