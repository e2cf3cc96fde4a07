"""From the engine's arrays to the labelled result, with its facts and warnings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, listing, warn
from pysae_bridge._indicators import MedianShare
from pysae_bridge._labels import label_text
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import estimate_table
from pysae_bridge.census._checks import ModelChecks, check_map
from pysae_bridge.census._replicates import RowReplicates
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._run import MapRun
from pysae_bridge.census._survey_side import direct_estimates
from pysae_native.census.predictor import DrawPredictor
from pysae_native.indicators.definitions import ENTROPY
from pysae_native.replicates.joint import ReplicateErrors

_FEWEST_REPLICATES = 10


def poverty_map(run: MapRun, facts: Mapping[str, Any], checks: ModelChecks) -> CensusResult:
    """The result of a model of incomes, checked against the survey."""
    estimates, figures = map_estimates(run), run.request.figures
    _warn_of_short_run(run)
    details = {
        "households": np.repeat(run.plan.loader.layout.group_rows, len(figures.names)),
        "size": np.repeat(run.sizes, len(figures.names)),
    }
    if (direct := direct_estimates(run.model.survey, run.request, run.plan)) is not None:
        details["direct"] = figures.rows(direct[0], run.sizes)
        details["direct_variance"] = figures.rows(direct[1], run.sizes, power=2)
    tests, withheld = check_map(run, direct, checks)
    return CensusResult(
        title="Poverty map",
        facts=facts,
        estimates=estimates,
        details=pl.DataFrame(details, nan_to_null=True),
        covariates=run.covariates,
        model=run.model.fit,
        domain=run.request.levels[0],
        _record=replace(map_record(run), withheld=withheld),
        _tests=tests,
    )


def map_estimates(run: MapRun, sampled: np.ndarray | None = None) -> pl.DataFrame:
    """The table of estimates. `sampled` is the number of units in each row of the survey, if not 1."""
    found, figures, labels = run.figures, run.request.figures, area_labels(run)
    _warn_of_undefined(labels, run)
    k, groups = len(figures.names), run.plan.survey_groups
    group = np.repeat(np.arange(len(labels)), k)
    n = np.sum([np.bincount(codes + 1, sampled, len(labels) + 1)[1:] for codes in groups], axis=0)
    extra: dict[str, Any] = {}
    if len(run.plan.levels) > 1:
        level = np.repeat(np.arange(len(groups)), [k * len(level) for level in run.plan.levels.values()])
        extra["level"] = pl.Series(list(run.plan.levels)).gather(level)
    extra |= {part.name: part.gather(group) for part in _crossed_columns(run)}
    table = estimate_table(
        labels.gather(group),
        pl.Series(figures.names).gather(np.tile(np.arange(k), len(labels))),
        figures.rows(found.estimate, run.sizes),
        None if found.mse is None else figures.rows(found.mse, run.sizes, power=2),
        n[group],
        n[group] > 0,
        confidence=run.request.confidence,
        interval=None if found.interval is None else tuple(figures.rows(np.array(found.interval), run.sizes)),
        explained=True,
    )
    return table.with_columns(**extra)


def _crossed_columns(run: MapRun) -> pl.DataFrame:
    """The columns behind the crossed levels, for the areas of all levels; null where a level lacks one."""
    levels, parts = run.plan.levels, run.plan.parts
    names = list(dict.fromkeys(part.name for each in parts.values() for part in each))
    tables = [pl.DataFrame(parts[name] or [level.labels.alias(name)]) for name, level in levels.items()]
    return pl.concat(tables, how="diagonal_relaxed").select(names)


def area_labels(run: MapRun) -> pl.Series:
    """The labels of the areas of all levels."""
    columns = [level.labels for level in run.plan.levels.values()]
    if len({column.dtype for column in columns}) > 1:
        columns = [label_text(column) for column in columns]
    return pl.concat([column.alias("domain") for column in columns])


def map_record(run: MapRun) -> ResultRecord:
    request, figures, lines = run.request, run.request.figures, run.plan.lines
    sources = dict(zip(figures.names, (request.indicators[j] for j in figures.source), strict=True))
    limits = {name: run.predictor.scales.limits(indicator) for name, indicator in sources.items()}
    for name in np.array(figures.names)[figures.is_total].tolist():
        limits[name] = 0.0 if limits[name][0] >= 0 else -np.inf, np.inf
    shared = len(request.thresholds) == 1 and lines[0].field is None
    return ResultRecord(
        domain=request.crossings[request.levels[0]].columns,
        levels={name: request.crossings[name].columns for name in request.levels},
        outcome=run.model.survey.response,
        limits=limits,
        household_size=request.household_size,
        cells=_combinations(run) if len(request.levels) > 1 else None,
        unsummable=frozenset(name for name, indicator in sources.items() if indicator.function is not None),
        threshold=lines[0].value if shared else None,
        confidence=request.confidence,
        errors=_joint_errors(run),
    )


def _combinations(run: MapRun) -> pl.DataFrame:
    """Each combination of areas of the levels that has households, and its size."""
    layout, labels = run.plan.loader.layout, area_labels(run)
    groups, of_cell = np.unique(layout.cell_groups, axis=0, return_inverse=True)
    columns = {name: labels.gather(groups[:, j]) for j, name in enumerate(run.plan.levels)}
    size = "_" * max(map(len, columns)) + "size" if "size" in columns else "size"
    return pl.DataFrame({**columns, size: np.bincount(of_cell.ravel(), run.cell_sizes)})


def _joint_errors(run: MapRun) -> ReplicateErrors | None:
    store, drawn = run.store, isinstance(run.predictor, DrawPredictor)
    if run.replicated is None or store.lost:
        return None
    if store.count < min(run.replicated.used, 2 * _FEWEST_REPLICATES):
        warn(
            "The checkpoint is from a release that did not keep replicates, so this map will give no "
            "aggregates, differences or ranks. Its estimates and MSEs are whole. For those, run it again "
            "with the same seed and another checkpoint folder.",
            EstimateWarning,
        )
        return None
    batches = RowReplicates(store, run.request.figures, run.sizes, run.figures.estimate if drawn else None)
    return ReplicateErrors(batches, store.count, posterior=drawn) if store.count else None


def census_facts(run: MapRun) -> dict[str, Any]:
    """What every map of incomes says of its census and its poverty lines."""
    request, plan = run.request, run.plan
    facts: dict[str, Any] = {"households": int(plan.loader.coder.classes.counts.sum())}
    if request.household_size is not None:
        facts["household size"] = request.household_size
    for (label, threshold), line in zip(request.thresholds.items(), plan.lines, strict=False):
        name = f"threshold {label}".strip()
        facts[name] = threshold if isinstance(threshold, str) else line.value
        if isinstance(threshold, MedianShare):
            rule = f"{100 * threshold.share:g}% of the survey's median"
            if request.replicates:
                covered = plan.median_weights is not None
                rule += "; the MSE covers its error" if covered else "; the MSE takes it as fixed"
            facts[f"{name} rule"] = rule
    return facts


def _warn_of_short_run(run: MapRun) -> None:
    if run.replicated is not None and 0 < (used := run.replicated.used) < _FEWEST_REPLICATES:
        option, usual = ("draws", 100) if isinstance(run.predictor, DrawPredictor) else ("replicates", 200)
        warn(
            f"With {used} {option}, each MSE has a standard error of about {(2 / used) ** 0.5:.0%} of "
            f"itself. Use {option}={usual} for figures that you publish.",
            EstimateWarning,
        )


def _warn_of_undefined(labels: pl.Series, run: MapRun) -> None:
    for j, indicator in enumerate(run.request.indicators):
        if indicator.among(ENTROPY):
            cause = (
                "It needs positive values, and the model gives others; use transform='log' without a shift."
            )
        elif indicator.among(("quintile_share",)):
            cause = "It needs at least five households, and some income in the bottom fifth."
        elif indicator.function is not None:
            cause = "Make the function return a finite number for every area."
        else:
            cause = "Check the model's fit, and the census's covariates for extreme values."
        undefined = np.isnan(run.figures.estimate[:, j])
        if undefined.any():
            warn(
                f"'{indicator.name}' is not defined in {undefined.sum():,} of {len(labels):,} areas, which "
                f"have no estimate: {_named(labels, undefined)}. {cause}",
                EstimateWarning,
            )
        if run.replicated is None:
            continue
        count = run.replicated.tally.count[0, :, j]
        short = ~undefined & (count < max(run.replicated.used, 1))
        if short.any():
            warn(
                f"'{indicator.name}' was not defined in some replicates for {short.sum():,} areas: "
                f"{_named(labels, short)}. Their MSE rests on the others, as few as "
                f"{int(count[short].min())}, and is missing if there are none. {cause}",
                EstimateWarning,
            )


def _named(labels: pl.Series, chosen: np.ndarray) -> str:
    return listing(labels.filter(chosen).to_list())
