"""A design-based simulation study of several estimators."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import (
    EstimateWarning,
    InputError,
    collect_warnings,
    listing,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._indicators import IndicatorsLike, MedianShare
from pysae_bridge._population import read_population
from pysae_bridge._progress import Progress
from pysae_bridge._tables import Table, as_frame, complete_rows, require_columns
from pysae_bridge.census._request import available_cores
from pysae_bridge.design._direct import direct
from pysae_bridge.evaluation._evaluation import Evaluation, score_tables
from pysae_bridge.evaluation._study import ADDED_COLUMNS, ANSWERS, SampleEstimates, Study, read_plan
from pysae_bridge.formula import used_columns
from pysae_native.evaluation.scores import Runs

_BASELINE = "direct"
_MOST_ANSWERS = 20_000_000
_TASKS = 100


@records_warnings
def evaluate(
    y: str,
    population: Table,
    *,
    domain: LabelColumns,
    estimators: Mapping[str, Callable[..., Any]],
    n: int | Mapping[Any, int],
    strata: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    per_cluster: int | None = None,
    indicator: IndicatorsLike = "mean",
    threshold: float | str | MedianShare | None = None,
    by: str | None = None,
    samples: int = 500,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Draw repeated samples from a known population, and score estimators against the truth.

    Parameters
    ----------
    y, domain
        The columns of the outcome and of the domains. `domain`, `strata` and `cluster` may each cross
        several.
    population
        Every unit, with its outcome.
    estimators
        Functions by name. Each takes a sample and returns a result, or a table with `domain`, `estimate`
        and optionally `mse`, `lower` and `upper`. The sample is a polars frame with three more columns:
        `weight`, `stratum_size` and `cluster_size`, the last two for `fpc=`. A function with an argument
        named `seed` gets one for each sample. Efficiency is measured against the one named "direct"; by
        default that is Horvitz-Thompson's for a total (0 in an unsampled domain), and otherwise Hájek's.
    n
        The units to draw, or with `cluster` the clusters: one number, shared out in proportion to the
        strata, or a number for each stratum. Draws are without replacement, with equal probabilities.
    strata, cluster
        The columns of the design's strata and clusters.
    per_cluster
        The units to draw in each cluster (all of a smaller one). By default clusters are taken whole.
    indicator, threshold
        What is estimated, as in `direct`.
    by
        A column that groups the domains; the overall table then has a row for each group.
    samples, seed
        The number of samples. One seed gives the same results however the work is shared out.
    threads
        By default one for each core. Threads gain only where the estimators spend their time in NumPy.
    executor
        Runs the samples in place of the threads, such as a `ProcessPoolExecutor` that spawns its workers.
    progress
        Whether to report on standard error; by default only if the study takes long.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> def greg(sample):
    ...     return sb.greg(
    ...         "income ~ employed + urban", sample, domain="district", weights="weight",
    ...         population=country.districts, size="households", method="mre",
    ...     )
    >>> study = sb.evaluate(
    ...     "income", country.population, domain="district", estimators={"greg": greg},
    ...     n=1500, samples=10, seed=1,
    ... )
    >>> study.table["estimator"].to_list(), study.table["failed"].sum()
    (['direct', 'greg'], 0)
    """
    samples, seed = whole_number("samples", samples, at_least=1), resolve_seed(seed)
    workers = available_cores() if threads is None else whole_number("threads", threads, at_least=1)
    if not isinstance(estimators, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in estimators.items()
    ):
        raise InputError(
            "estimators must map names to functions of a sample, as {'greg': lambda sample: ...}."
        )
    # The estimators may read any column of a sample.
    use = used_columns(domain, strata, cluster, by, numbers=y, keep_others=True)
    frame = as_frame(population, "population", use=use)
    if taken := [name for name in ADDED_COLUMNS if name in frame.columns]:
        raise InputError(f"Each sample gets the columns {listing(taken)}, which population has. Rename them.")
    require_columns(frame, [y], "y", "population")
    complete_rows(frame, [y], table="population", remedy="The truth needs every unit's outcome.")
    crossing, layers = Crossing.of(domain), (Crossing.of(strata, "strata"), Crossing.of(cluster, "cluster"))
    plan = read_plan(frame, n, *layers, per_cluster)
    known = read_population(frame, crossing, labels=[by])
    assert known is not None
    groups = known.groups(by, "by")
    name, truth = _truth(y, frame, domain, indicator, threshold)
    design = {
        "strata": strata,
        "cluster": [list(layers[1].columns)] if layers[1].crossed else layers[1].name,
        "fpc": ["stratum_size", "cluster_size"][: 1 + bool(per_cluster)],
    }
    everyone: dict[str, Callable[..., Any]] = {
        _BASELINE: _Direct(y, domain, known.labels, indicator, threshold, design),
        **estimators,
    }
    if samples * len(truth) * len(everyone) > _MOST_ANSWERS:
        raise InputError(
            f"Samples times domains times estimators may be at most {_MOST_ANSWERS:,}. Draw fewer samples, "
            "or study fewer estimators at a time."
        )

    study = Study(frame, plan, known.labels, known.codes, name, everyone, seed)
    answers = np.empty((len(everyone), len(ANSWERS), samples, len(truth)))
    sample_size = np.empty((samples, len(truth)), dtype=np.intp)
    errors, warned = [], dict.fromkeys(everyone, 0)
    for number, outcome in _outcomes(study, samples, workers, executor, Progress(progress)):
        answers[:, :, number], sample_size[number] = outcome.answers, outcome.sample_size
        errors += [(key, number + 1, error) for key, error in outcome.errors.items()]
        warned |= {key: warned[key] + 1 for key in outcome.warned}

    runs = {key: Runs(*own) for key, own in zip(everyone, answers, strict=True)}
    table, domains, conditional = score_tables(runs, _BASELINE, truth, sample_size, known.labels, groups)
    schema = {"estimator": pl.String, "sample": pl.Int64, "error": pl.String}
    failures = pl.DataFrame(sorted(errors), schema=schema, orient="row")
    failed = {key: int((failures["estimator"] == key).sum()) for key in everyone}
    for key, _, error in failures.unique("estimator", keep="first", maintain_order=True).iter_rows():
        warn(f"'{key}' failed on {failed[key]:,} of {samples:,} samples, first with {error}", EstimateWarning)
    if (truth == 0).any():
        warn(
            f"The true value is 0 in {listing(known.labels.filter(truth == 0))}, which the relative scores "
            "leave out.",
            EstimateWarning,
        )
    counts = {"failed": failed, "warned": warned}
    return Evaluation(
        title="Estimators over repeated samples",
        facts={"outcome": y, "indicator": name, "domains": len(truth), "samples": samples, "seed": seed},
        table=table.with_columns(
            **{key: pl.col("estimator").replace_strict(own) for key, own in counts.items()}
        ),
        domains=crossing.spelt_out(domains, known.frame),
        conditional=conditional,
        failures=failures,
    )


def _truth(
    y: str, population: pl.DataFrame, domain: LabelColumns, indicator: IndicatorsLike, threshold: Any
) -> tuple[str, np.ndarray]:
    """The indicator's name and its value in each domain: the direct estimate from a census."""
    census = population.with_columns(weight=1.0)
    with collect_warnings(quiet=True):
        options = {"indicators": indicator, "threshold": threshold, "replicates": 0}
        table = direct(y, census, domain=domain, weights="weight", **options).estimates
    if table["indicator"].n_unique() > 1:
        raise InputError(f"indicator must be one indicator, but gives {listing(table['indicator'])}.")
    if table["estimate"].has_nulls():
        undefined = listing(table.filter(pl.col("estimate").is_null())["domain"])
        raise InputError(
            f"The population does not define this indicator in {undefined}. Leave these areas out."
        )
    return table["indicator"][0], table["estimate"].to_numpy()


@dataclass(frozen=True, eq=False)
class _Direct:
    """The default baseline. It is a class, so that it can be sent to another process."""

    y: str
    domain: LabelColumns
    labels: pl.Series
    indicator: IndicatorsLike
    threshold: Any
    design: dict[str, Any]

    def __call__(self, sample: pl.DataFrame, seed: int) -> pl.DataFrame:
        table = direct(
            self.y,
            sample,
            domain=self.domain,
            weights="weight",
            single_cluster="adjust",
            indicators=self.indicator,
            threshold=self.threshold,
            seed=seed,
            **self.design,
        ).estimates
        if table["indicator"][0] != "total":
            return table
        every = self.labels.alias("domain").to_frame().join(table.drop("indicator"), on="domain", how="left")
        return every.with_columns(pl.col("estimate").fill_null(0.0))


def _outcomes(
    study: Study, samples: int, threads: int, executor: Executor | None, progress: Progress
) -> Iterator[tuple[int, SampleEstimates]]:
    """Each sample's number and outcome, in the order in which they finish."""
    # Another process needs the population anew for each task, so it gets its samples in runs.
    step = 1 if executor is None else -(-samples // _TASKS)
    tasks = [range(start, min(start + step, samples)) for start in range(0, samples, step)]
    progress.stage("Samples", samples)
    with ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(threads))
        waiting = {pool.submit(study.run, task): task for task in tasks}
        stack.callback(lambda: [future.cancel() for future in waiting])
        for future in as_completed(waiting):
            task = waiting.pop(future)
            yield from zip(task, future.result(), strict=True)
            progress.advance(len(task))
