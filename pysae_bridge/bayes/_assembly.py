"""Putting labels back on a posterior, and saying how accurate it is."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import ConvergenceWarning, EstimateWarning, warn
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import coefficient_table, estimate_table
from pysae_bridge._screening import warn_if_out_of_range
from pysae_bridge._tables import where
from pysae_bridge.area._solution import named_columns
from pysae_bridge.bayes._checks import check_whole
from pysae_bridge.bayes._model import ModelTerms
from pysae_bridge.bayes._result import BayesAreaResult, by_category
from pysae_bridge.bayes._sampling import Sampling
from pysae_native.bayes import checks, marginals
from pysae_native.bayes.effects import CORRELATION, MIXING
from pysae_native.bayes.marginals import LinearSummary, Marginals
from pysae_native.bayes.posterior import AreaPosterior
from pysae_native.bayes.targets import Target
from pysae_native.replicates.joint import DeferredErrors, JointErrors, ReplicateErrors

# A stream of random numbers, beside those of the stages.
_TARGET_STREAM = 1_000_001


@dataclass(frozen=True, eq=False)
class BayesRun:
    """What the caller asked for."""

    formula: str
    family: str
    described: str
    crossing: Crossing
    period: str | None
    sizes: np.ndarray | None
    confidence: float
    seed: int


def _values(target: Target, stages: Sequence[AreaPosterior], order: np.ndarray) -> np.ndarray:
    """Draws of the result's rows, with the categories in the user's order."""
    found = target.values(stages, np.random.default_rng([*stages[0].seed, _TARGET_STREAM]))
    return (found if order.size == 1 else found[:, :, np.argsort(order)]).reshape(len(found), -1)


def _drawn_later(target: Target, stage: AreaPosterior, mean: np.ndarray) -> JointErrors:
    with one_blas_thread():
        values = _values(target, [stage], np.zeros(1))
    stage.release()
    return ReplicateErrors.of_posterior(values, mean)


def build_result(
    run: BayesRun,
    sampling: Sampling,
    structure: ModelTerms,
    stages: list[AreaPosterior],
    priors: dict[str, str],
) -> BayesAreaResult:
    rows, target = sampling.rows, sampling.target
    errors: JointErrors
    if exact := stages[0].model.conjugate and target.link == "identity":
        figures, summary = marginals.exact(stages[0], target, run.confidence)
        errors, linear = DeferredErrors(_drawn_later, (target, stages[0], figures.mean)), [summary]
    else:
        values = _values(target, stages, sampling.order)
        figures, linear = marginals.of_draws(values, run.confidence), [*map(marginals.linear_summary, stages)]
        errors = ReplicateErrors.of_posterior(values, figures.mean)
    for stage in stages:
        stage.release()

    indicators, limits = _indicators(run.family, sampling)
    keys = pl.DataFrame([rows.labels.alias("domain")])
    keys = keys if run.period is None else keys.with_columns(period=rows.frame[run.period])
    categories = [indicators[k] for k in sampling.order[: len(stages)]] if len(indicators) > 1 else []
    hyper = [marginals.hyperparameters(stage, run.confidence) for stage in stages]
    diagnostics, converged = _accuracy(stages)
    coefficients = [
        coefficient_table(structure.terms, *marginals.coefficients(stage, own, structure.to_original))
        for stage, own in zip(stages, linear, strict=True)
    ]
    residuals, effects = zip(
        *(_residuals(keys, *each) for each in zip(stages, hyper, linear, strict=True)), strict=True
    )
    tables = [_hyperparameters(stage, own, priors) for stage, own in zip(stages, hyper, strict=True)]
    hyperparameters = by_category(tables, categories)
    return BayesAreaResult(
        title="Bayesian area-level model",
        facts=_facts(run, sampling, structure, stages[0], exact),
        estimates=_estimates(run, sampling, keys, indicators, figures, limits),
        details=_details(run, sampling),
        coefficients=by_category(coefficients, categories),
        variance_components=_components(hyperparameters),
        converged=converged,
        residuals=by_category(residuals, categories),
        effects=by_category(effects, categories),
        diagnostics=diagnostics,
        hyperparameters=hyperparameters,
        priors=priors,
        formula=run.formula,
        domain=rows.labels.name,
        _record=ResultRecord(
            domain=run.crossing.columns,
            period=run.period,
            outcome=rows.source.outcome if rows.source else rows.outcomes[0],
            limits=dict.fromkeys(indicators, limits),
            threshold=rows.source.threshold if rows.source else None,
            household_size=rows.source.household_size if rows.source else None,
            unsummable=rows.source.unsummable if rows.source else frozenset(),
            confidence=run.confidence,
            errors=errors,
        ),
        _stages=stages,
        _categories=categories,
        _keys=keys,
        _whole=check_whole(sampling, figures, indicators, run.sizes),
    )


def _indicators(family: str, sampling: Sampling) -> tuple[list[str], tuple[float, float]]:
    """The names of the outcomes in the result, and their range."""
    rows, link = sampling.rows, sampling.target.link
    limits = {"logit": (0.0, 1.0), "identity": (-math.inf, math.inf)}.get(link, (0.0, math.inf))
    if rows.source is not None:
        return rows.outcomes, rows.source.limits_of(rows.outcomes[0]) if link == "identity" else limits
    if family == "multinomial":
        return [f"proportion:{name}" for name in rows.outcomes], limits
    return [{"binomial": "proportion", "poisson": "rate"}.get(family, "mean")], limits


def _estimates(
    run: BayesRun,
    sampling: Sampling,
    keys: pl.DataFrame,
    indicators: list[str],
    figures: Marginals,
    limits: tuple[float, float],
) -> pl.DataFrame:
    rows = sampling.rows
    each = np.repeat(np.arange(keys.height), len(indicators))
    keys = keys if len(indicators) == 1 else keys[each]
    # The mean of many equal draws differs from them by rounding.
    seen, value = sampling.target.fraction[each] == 1, rows.direct.ravel()
    mean, lower, upper = (np.where(seen, value, own) for own in (figures.mean, figures.lower, figures.upper))
    if (outside := (mean < limits[0]) | (mean > limits[1])).any():
        warn(
            f"The estimate is outside the range of the survey's values, {limits[0]:g} to {limits[1]:g}, in "
            f"{where(outside, keys['domain'])}. Use family='binomial' for a share, or transform='log' for an "
            "amount.",
            EstimateWarning,
        )
    elif rows.source is None and sampling.target.link == "identity":
        warn_if_out_of_range(mean, value, lambda bad: where(bad, keys["domain"]))
    table = estimate_table(
        keys["domain"],
        indicators[0] if len(indicators) == 1 else indicators * len(rows.labels),
        mean,
        np.where(seen, 0.0, figures.variance),
        rows.n[each] if np.all(rows.n == np.rint(rows.n)) else None,
        ~np.isnan(value),
        confidence=run.confidence,
        interval=(lower, upper),
        limits=limits,
    )
    return run.crossing.spelt_out(table.with_columns(keys.drop("domain").get_columns()), rows.frame)


def _details(run: BayesRun, sampling: Sampling) -> pl.DataFrame:
    rows = sampling.rows
    columns = {
        "direct": rows.direct.ravel(),
        "direct_variance": rows.variance[:, : rows.direct.shape[1]].ravel(),
    }
    for name, values in sampling.details.items():
        padded = np.full(len(rows.labels), np.nan)
        padded[rows.sampled] = values
        columns[name] = np.repeat(padded, rows.direct.shape[1])
    if run.sizes is not None:
        columns["size"] = np.repeat(run.sizes, rows.direct.shape[1])
    return pl.DataFrame(columns, nan_to_null=True)


def _facts(
    run: BayesRun, sampling: Sampling, structure: ModelTerms, stage: AreaPosterior, exact: bool
) -> dict[str, Any]:
    rows, unit = sampling.rows, "areas" if run.period is None else "rows"
    seen = int(np.count_nonzero(rows.sampled | rows.exact))
    return {
        "formula": run.formula,
        "family": run.described,
        f"sampled {unit}": seen,
        f"unsampled {unit}": len(rows.labels) - seen,
        "sampling variances" if run.family == "normal" else "effective sizes": sampling.account,
        **structure.facts,
        "target": "the model's expectation" if run.sizes is None else "the area's own units",
        "computation": "numerical integration"
        if exact
        else "exact draws"
        if stage.model.conjugate
        else "importance sampling",
        "draws": stage.count,
        "seed": run.seed,
        "intervals": "posterior, equal-tailed",
        "confidence": run.confidence,
    }


def _accuracy(stages: Sequence[AreaPosterior]) -> tuple[dict[str, float], bool]:
    """The worst figures among the stages, and whether they are good enough."""
    found = {
        "effective_draws": float(min(stage.accuracy.effective_draws for stage in stages)),
        "pareto_k": max(stage.accuracy.pareto_k for stage in stages),
        "effective_points": min(stage.support.effective_points for stage in stages),
    }
    diagnostics = {name: value for name, value in found.items() if math.isfinite(value)}
    converged = all(stage.accuracy.reliable and stage.support.complete for stage in stages)
    if not converged:
        shown = ", ".join(f"{name} {value:.3g}" for name, value in diagnostics.items())
        consequence = (
            "The figures rest mostly on its normal approximation, which can misjudge the variances a little. "
            "Fit fewer rows at once, or use fewer effects."
            if any(stage.accuracy.tempered for stage in stages)
            else "The figures may change with the seed. Raise draws=, or give tighter priors."
        )
        warn(f"The posterior could not be computed accurately: {shown}. {consequence}", ConvergenceWarning)
    return diagnostics, converged


def _hyperparameters(stage: AreaPosterior, found: Marginals, priors: Mapping[str, str]) -> pl.DataFrame:
    names = list(stage.model.priors)
    columns = {
        "estimate": found.mean,
        "std_error": np.sqrt(found.variance),
        "lower": found.lower,
        "upper": found.upper,
    }
    return pl.DataFrame({"parameter": names, **columns, "prior": [priors[name] for name in names]})


def _components(hyperparameters: pl.DataFrame) -> dict[str, float]:
    """Posterior means of the variances, and of the parameters that are no standard deviations."""
    found = {}
    for row in hyperparameters.iter_rows(named=True):
        plain = row["parameter"] in (MIXING, CORRELATION)
        name = row["parameter"] + (f" of {row['indicator']}" if "indicator" in row else "")
        found[name] = row["estimate"] if plain else row["estimate"] ** 2 + row["std_error"] ** 2
    return found


def _residuals(
    keys: pl.DataFrame, stage: AreaPosterior, hyper: Marginals, linear: LinearSummary
) -> tuple[pl.DataFrame, pl.DataFrame]:
    model = stage.model
    own = model.own.variance(dict(zip(model.priors, hyper.mean, strict=True)))
    fitted, deviation = checks.expected(model.family, linear.structured[model.sampled], own)
    residual = model.family.direct - fitted
    keys, effect = keys[model.sampled], linear.effect[model.sampled]
    return (
        keys.hstack(named_columns(fitted=fitted, residual=residual, standardised=residual / deviation)),
        keys.hstack(named_columns(effect=effect, standardised=effect / max(effect.std(), 1e-300))),
    )
