"""Carrying out a request: reading the census, predicting, and bootstrapping with checkpoints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._errors import ConvergenceWarning, InputError, resolve_seed, warn
from pysae_bridge._progress import Progress
from pysae_bridge.census._checkpoint import Checkpoint, block_digest, digest, function_digest, load_checkpoint
from pysae_bridge.census._cluster import cluster_blocks
from pysae_bridge.census._covariates import check_covariates
from pysae_bridge.census._households import warn_of_households
from pysae_bridge.census._links import check_links
from pysae_bridge.census._preparation import PreparedCensus, make_plan
from pysae_bridge.census._report import CensusFigures, report
from pysae_bridge.census._request import Request, Resources
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._storage import local_blocks
from pysae_native.census.engine import Engine, Prediction
from pysae_native.census.estimators import Bootstrapped, Predictor
from pysae_native.census.histograms import Binning
from pysae_native.census.inspection import inspect_census
from pysae_native.census.runner import Threads

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


def make_map(
    model: NestedErrorModel, census: Any, request: Request, resources: Resources, seed: int | None
) -> CensusResult:
    if resources.checkpoint is not None and not request.bootstraps:
        raise InputError("checkpoint saves a bootstrap, which this call does not run. Leave it out.")
    saved = None if resources.checkpoint is None else load_checkpoint(resources.checkpoint)
    seed = saved.seed if saved and seed is None else resolve_seed(seed)
    plan, fit = make_plan(model, census, request), model._fit
    layout, survey_ids = plan.loader.layout, plan.loader.coder.survey_ids
    households = int(layout.block_rows.sum())
    progress = Progress(resources.progress)

    progress.stage("Reading the census", households)
    with _engine(model, plan, resources, progress) as (engine, moments):
        covariates = check_covariates(model._survey.coding.names, fit.sample, moments)
        inspection = inspect_census(engine.run, layout, fit)
        warn_of_households(inspection, model, request, plan)
        linked = 0 if survey_ids is None else check_links(engine.run, layout, survey_ids, fit.sample.domain)
        predictor = Predictor(
            fit,
            plan.sampled,
            engine,
            request.indicators,
            request.draws,
            seed,
            linked > 0,
            plan.median_weights,
        )
        tally, mse, used = None, None, 0
        if request.method == "eb":
            progress.stage("Predicting", households * predictor.censuses_per_prediction)
            prediction = predictor.empirical_best()
        else:
            progress.stage("Simulating", households * request.draws)
            prediction, tally = predictor.ell(resample=request.method == "ell_resampled")
            mse, used = tally.variance, request.draws
        if request.bootstraps:
            state = _bootstrap(predictor, prediction, request, resources, saved, progress)
            tally, mse, used = state.tally, state.tally.mean_square, state.done - state.failed
    count = None if tally is None else tally.count
    outcome = CensusFigures(prediction, mse, count, used, predictor.scales, inspection.sizes, linked, seed)
    return report(model, request, plan, outcome, covariates)


@contextmanager
def _engine(
    model: NestedErrorModel, plan: PreparedCensus, resources: Resources, progress: Progress
) -> Iterator[tuple[Engine, np.ndarray]]:
    """An engine over the census's blocks, and the sums of its covariates."""
    with one_blas_thread(), Threads(resources.threads) as threads:
        if resources.client is None:
            blocks = local_blocks(plan.source, plan.loader, threads, progress.advance)
        else:
            blocks = cluster_blocks(plan.source, plan.loader, resources.client, progress.advance)
        with blocks as (run, moments):
            binning = Binning.around(model._fit.response)
            yield (
                Engine(plan.loader.layout, run, threads, binning, plan.loader.fields.line, progress.advance),
                moments,
            )


def _bootstrap(
    predictor: Predictor,
    prediction: Prediction,
    request: Request,
    resources: Resources,
    saved: Checkpoint | None,
    progress: Progress,
) -> Bootstrapped:
    folder, state, inputs = resources.checkpoint, None, {}
    if folder is not None:
        inputs = _inputs(predictor, prediction, request)
        if saved is not None:
            saved.require_inputs(inputs, prediction.values.shape[1:], folder)
            state = saved.state
    work = int(predictor.engine.layout.block_rows.sum()) * (predictor.censuses_per_prediction + 1)
    progress.stage(
        f"Bootstrap of {request.replicates} replicates",
        work * request.replicates,
        work * state.done if state else 0,
    )
    resume = state
    for state in predictor.bootstrap(request.replicates, request.mse == "wild", resume):
        if folder is not None:
            Checkpoint(predictor.seed, inputs, state).save(folder)
    assert state is not None
    if state.failed:
        warn(
            f"The model did not converge in {state.failed} of {state.done} bootstrap replicates, which are "
            "left out of the MSE. A simpler model, or method='reml', may be more stable.",
            ConvergenceWarning,
        )
    return state


def _inputs(predictor: Predictor, prediction: Prediction, request: Request) -> dict[str, Any]:
    """Everything that the bootstrap's numbers depend on, under names that a user knows."""
    fit, engine = predictor.fit, predictor.engine
    sample = fit.sample
    survey = (
        sample.design,
        sample.domain,
        sample.cluster,
        sample.weights,
        sample.variance_factor,
        sample.variance_design,
    )
    functions = [getattr(item.function, "function", None) for item in request.indicators]
    own = [function is not None for function in functions]
    return {
        "model": digest(
            fit.options, fit.response, *survey, predictor.places.domain_key, predictor.places.cluster_key
        ),
        "census": digest(*engine.run(block_digest, None)),
        "indicators": [item.name for item in request.indicators],
        "functions": digest(*map(function_digest, filter(None, functions)), prediction.values[..., own]),
        "threshold": [repr(request.threshold), digest(engine.line, predictor.median_weights)],
        "levels": request.levels,
        "household_size": request.household_size,
        "household_id": request.household_id,
        "draws": request.draws,
        "mse": request.mse,
        "replicates": request.replicates,
        "seed": predictor.seed,
    }
