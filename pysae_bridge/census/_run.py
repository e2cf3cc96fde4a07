"""Carrying out a request: reading the census, predicting, and making replicates with checkpoints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._errors import InputError, resolve_seed
from pysae_bridge._progress import Progress
from pysae_bridge.census._checkpoint import (
    Checkpoint,
    block_digest,
    digest,
    function_digest,
    load_checkpoint,
    save_batch,
)
from pysae_bridge.census._cluster import cluster_blocks
from pysae_bridge.census._covariates import check_covariates
from pysae_bridge.census._export import export_censuses, export_file
from pysae_bridge.census._households import check_households
from pysae_bridge.census._links import check_links
from pysae_bridge.census._model import CensusModel
from pysae_bridge.census._preparation import PreparedCensus, make_plan
from pysae_bridge.census._replicates import ReplicateStore
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._storage import local_blocks
from pysae_native.census.engine import Engine, Prediction
from pysae_native.census.histograms import Binning
from pysae_native.census.predictor import CensusFigures, DrawPredictor, Predictor, Replicated, Setting
from pysae_native.census.runner import Threads
from pysae_native.replicates.loop import Batch


@dataclass(frozen=True, eq=False, kw_only=True)
class MapRun:
    """A finished run, from which a model makes its result. The predictor's engine is closed."""

    model: CensusModel
    request: Request
    plan: PreparedCensus
    predictor: Predictor
    figures: CensusFigures
    replicated: Replicated | None
    store: ReplicateStore
    covariates: pl.DataFrame
    linked: int  # the surveyed households that were found in the census

    @property
    def seed(self) -> int:
        return self.predictor.setting.seed

    @property
    def sizes(self) -> np.ndarray:
        """The total weight of each area."""
        return self.predictor.setting.sizes

    @property
    def cell_sizes(self) -> np.ndarray:
        return self.predictor.setting.cell_sizes


def run_map(
    model: CensusModel, census: Any, request: Request, resources: Resources, seed: int | None
) -> MapRun:
    """Apply a model to a census."""
    with export_file(request, census) as export:
        return _run(model, census, request, resources, seed, export)


def _run(
    model: CensusModel,
    census: Any,
    request: Request,
    resources: Resources,
    seed: int | None,
    export: Path | None,
) -> MapRun:
    if resources.checkpoint is not None and not request.replicates:
        raise InputError("checkpoint saves a bootstrap, which this call does not run. Leave it out.")
    saved = None if resources.checkpoint is None else load_checkpoint(resources.checkpoint)
    seed = saved.seed if saved and seed is None else resolve_seed(seed)
    plan, survey = make_plan(model, census, request), model.survey
    model.check(plan)
    layout, survey_ids = plan.loader.layout, plan.loader.coder.survey_ids
    progress, store, replicated = Progress(resources.progress), ReplicateStore(), None

    progress.stage("Reading the census", int(plan.loader.coder.classes.counts.sum()))
    with _engine(survey.values, plan, resources, progress) as (engine, moments):
        covariates = check_covariates(survey, moments, np.isin(survey.domain, layout.places.survey_domain))
        inspection = check_households(engine.run, model, request, plan)
        linked = 0 if survey_ids is None else check_links(engine.run, layout, survey_ids, survey.domain)
        setting = Setting(
            engine=engine,
            indicators=request.indicators,
            seed=seed,
            replicates=request.replicates,
            sizes=inspection.sizes,
            cell_sizes=inspection.cell_sizes,
            households=plan.households,
            values=survey.values,
            places=plan.sampled,
            survey_groups=plan.survey_groups,
            linked=linked > 0,
            median_weights=plan.median_weights,
        )
        predictor = model.predictor(setting)
        if predictor.passes[0]:
            progress.stage("Predicting", int(layout.block_rows.sum()) * predictor.passes[0])
        point = predictor.estimate()
        if request.replicates:
            inputs = {} if resources.checkpoint is None else _inputs(model, request, predictor, point)
            replicated = _replicate(predictor, inputs, resources.checkpoint, saved, store, progress)
            whole = store.count == replicated.used and not store.lost
            figures = predictor.figures(point, replicated, store if whole else None, request.confidence)
        else:
            assert point is not None
            figures = CensusFigures.of(point)
        if export is not None:
            export_censuses(export, predictor, request, plan, progress)
    return MapRun(
        model=model,
        request=request,
        plan=plan,
        predictor=predictor,
        figures=figures,
        replicated=replicated,
        store=store,
        covariates=covariates,
        linked=linked,
    )


@contextmanager
def _engine(
    values: np.ndarray, plan: PreparedCensus, resources: Resources, progress: Progress
) -> Iterator[tuple[Engine, np.ndarray]]:
    """An engine over the census's blocks, and the sums of its covariates."""
    with one_blas_thread(), Threads(resources.threads) as threads:
        if resources.client is None:
            blocks = local_blocks(plan.source, plan.loader, threads, progress.advance)
        else:
            blocks = cluster_blocks(plan.source, plan.loader, resources.client, progress.advance)
        with blocks as (run, moments):
            binning = Binning.around(values)
            yield Engine(plan.loader.layout, run, threads, binning, plan.lines, progress.advance), moments


def _replicate(
    predictor: Predictor,
    inputs: dict[str, Any],
    folder: Any,
    saved: Checkpoint | None,
    store: ReplicateStore,
    progress: Progress,
) -> Replicated:
    """Make the replicates, or those that a checkpoint lacks, and put them all in the store."""
    setting, layout = predictor.setting, predictor.engine.layout
    batches: list[str] = []
    if saved is not None:
        saved.require_inputs(inputs, (layout.n_groups, len(setting.indicators)), folder)
        predictor.state.update(saved.state)
        batches += saved.batches
        for batch in saved.load_batches(folder):
            store.add(batch)

    def keep(batch: Batch) -> None:
        store.add(batch)
        if folder is not None:
            batches.append(save_batch(folder, len(batches), batch))

    def reached(replicated: Replicated) -> None:
        if folder is not None:
            Checkpoint(setting.seed, inputs, replicated, predictor.state, batches).save(folder)

    work = int(layout.block_rows.sum()) * predictor.passes[1]
    name = (
        "Simulating"
        if isinstance(predictor, DrawPredictor)
        else f"Bootstrap of {setting.replicates} replicates"
    )
    progress.stage(name, work * setting.replicates, work * saved.replicated.done if saved else 0)
    return predictor.run(saved.replicated if saved else None, keep, reached)


def _inputs(
    model: CensusModel, request: Request, predictor: Predictor, point: Prediction | None
) -> dict[str, Any]:
    """Everything that the replicates depend on, under names that a user knows."""
    setting, engine = predictor.setting, predictor.engine
    functions = [getattr(item.function, "function", None) for item in request.indicators]
    own = [function is not None for function in functions]
    if point is None and any(own):
        # What a function reads from outside its code shows only in its values.
        values = np.array(
            [
                function(setting.values, np.ones(setting.values.size), engine.lines[0].value)
                for item in request.indicators
                if (function := item.function)
            ]
        )
    else:
        values = np.empty(0) if point is None else point.values[..., own]
    return {
        **model.inputs(),
        "census": digest(*engine.run(block_digest, None)),
        "indicators": [item.name for item in request.indicators],
        "functions": digest(*map(function_digest, filter(None, functions)), values),
        "threshold": [
            *map(repr, request.thresholds.values() or [None]),
            digest(*(line.value for line in engine.lines), setting.median_weights),
        ],
        "levels": request.levels,
        "household_size": request.household_size,
        "household_id": request.household_id,
        "count": request.count,
        "replicates": request.replicates,
        "seed": setting.seed,
    }
