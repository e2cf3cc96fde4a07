"""What the models with correlated effects share: options, warnings on a fit, its MSE and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    choice,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._progress import bootstrap_progress
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import FitResult, coefficient_table, estimate_table, normal_quantile
from pysae_bridge._screening import warn_if_out_of_range
from pysae_bridge._tables import where
from pysae_bridge._unused import warn_unused_replicates
from pysae_bridge.area._options import Bootstrap
from pysae_bridge.area._solution import named_columns, report_bootstrap_mse, without_negatives
from pysae_bridge.area._table import AreaTable
from pysae_native.area.bootstrap import area_replicates, bootstrap_mse, parametric_draws
from pysae_native.area.criteria import information_criteria
from pysae_native.area.joint_errors import correlated_errors
from pysae_native.area.likelihood import ModelFit
from pysae_native.area.mse import MseTerms, blup_mse, guarded_mse

# The parameter that shapes each variance, and means nothing once that variance is 0.
_SHAPES = {"spatial_correlation": "area", "range": "area", "time_correlation": "time"}


@dataclass(frozen=True)
class Options:
    method: str
    mse: str | Bootstrap | None
    confidence: float
    replicates: int
    seed: int | None
    progress: bool | None

    @property
    def restricted(self) -> bool:
        return self.method == "reml"


def read_options(
    method: str,
    mse: str | Bootstrap | None,
    confidence: float,
    replicates: int,
    seed: int | None,
    progress: bool | None,
) -> Options:
    """Check the options before any work is done."""
    normal_quantile(confidence)
    replicates, seed = whole_number("replicates", replicates), resolve_seed(seed)
    if mse is not None and not isinstance(mse, Bootstrap):
        mse = "analytic" if choice("mse", mse, ("analytic", "bootstrap")) == "analytic" else Bootstrap()
    if isinstance(mse, Bootstrap):
        if mse.kind != "parametric":
            raise InputError(f"This model has no {mse.kind} bootstrap. Use the parametric one.")
        mse = mse if replicates else None
    else:
        warn_unused_replicates(replicates)
    return Options(choice("method", method, ("reml", "ml")), mse, confidence, replicates, seed, progress)


def variance_components(fit: ModelFit) -> dict[str, float]:
    """The parameters by name. A correlation or range whose variance is 0 is given as 0."""
    values = dict(zip(fit.structure.names, map(float, fit.parameters), strict=True))
    return {name: 0.0 if values.get(_SHAPES.get(name, "")) == 0 else value for name, value in values.items()}


def report_fit(fit: ModelFit, components: dict[str, float] | None = None) -> None:
    """Warn of a fit that did not converge, and of each parameter that ended on a bound.

    `components` gives the parameters under the user's names, if those differ from the structure's.
    """
    if not fit.converged:
        warn(
            f"The variance components did not converge in {fit.iterations} iterations, so the results are "
            "not to be trusted. Check the data for errors of unit, or use a simpler model.",
            ConvergenceWarning,
        )
    values = components or variance_components(fit)
    for name, on_bound in zip(values, fit.boundary, strict=True):
        if on_bound and name not in _SHAPES:
            shapes = [shape for shape in values if _SHAPES.get(shape) == name]
            warn(
                f"The variance '{name}' is estimated as exactly 0: the model finds no such variation beyond "
                "the covariates, and its MSEs assume that there is none."
                + "".join(f" '{shape}' then has no meaning, and is given as 0." for shape in shapes),
                BoundaryWarning,
            )
        elif on_bound and values[_SHAPES[name]] > 0:
            warn(
                f"'{name}' is estimated as {values[name]:g}, a limit of its search, where the analytic MSE "
                "is not reliable. Look for a trend that the covariates miss, or use a simpler model.",
                BoundaryWarning,
            )


def analytic_terms(fit: ModelFit, *, used: bool = True) -> MseTerms:
    """The terms of the analytic MSE, with a warning if it breaks down; only g1 and g2 unless `used`."""
    if not used:
        return blup_mse(fit)
    terms, holds = guarded_mse(fit)
    if not holds:
        shapes = " and ".join(f"'{name}'" for name in fit.structure.names if name in _SHAPES)
        warn(
            f"The data say too little about {shapes} for the second-order MSE to hold. The MSEs leave out "
            "that uncertainty, and may be too small. Use mse='bootstrap', or a simpler model.",
            EstimateWarning,
        )
    return terms


def correlated_result(
    fit: ModelFit,
    options: Options,
    *,
    title: str,
    facts: dict[str, Any],
    table: AreaTable,
    rows: np.ndarray,
    labels: pl.Series,
    indicator: str | Sequence[str],
    sampling_variance: np.ndarray,
    n: np.ndarray | None,
    terms: Sequence[str],
    components: dict[str, float],
    on_boundary: bool,
    periods: pl.Series | None = None,
    factors: np.ndarray | None = None,
) -> FitResult:
    """The result for the `rows` of the fit that the user has; the other arguments describe those rows.

    With `factors`, the fit is to the rows divided by them.
    """
    unit = np.ones(rows.size) if factors is None else factors
    mse, mse_facts = _mse(fit, options, rows, labels)
    mse = None if mse is None else mse * unit**2
    direct, synthetic, estimate, effect = (
        values[rows] * unit for values in (fit.direct, fit.synthetic, fit.estimate, fit.effects)
    )
    spread, sampled = fit.covariance.effect_variance()[rows] * unit**2, fit.structure.sampled[rows]
    extra: dict[str, Any] = {} if periods is None else {"period": periods}
    estimates = estimate_table(
        labels, indicator, estimate, mse, n, sampled, confidence=options.confidence, **extra
    )
    for name in estimates["indicator"].unique(maintain_order=True):
        others = (estimates["indicator"] != name).to_numpy()
        modelled, observed = (np.where(others, np.nan, values) for values in (estimate, direct))
        warn_if_out_of_range(modelled, observed, lambda outside: where(outside, labels))
    key = estimates["indicator" if periods is None else "period"]
    residual = direct - synthetic
    standardised = residual / np.sqrt(spread + sampling_variance)
    residuals = named_columns(labels, fitted=synthetic, residual=residual, standardised=standardised)
    effects = named_columns(
        labels, effect=effect, standardised=effect / np.sqrt(np.where(spread, spread, 1.0))
    )
    n_parameters = fit.coefficients.size + fit.parameters.size
    log_likelihood = fit.log_likelihood - float(np.log(unit[sampled]).sum())
    criteria = information_criteria(log_likelihood, n_parameters, int(sampled.sum()))
    return FitResult(
        title=title,
        facts={**facts, "method": options.method.upper(), **mse_facts, "confidence": options.confidence},
        estimates=table.spelt_out(estimates),
        details=named_columns(direct=direct, direct_variance=sampling_variance, synthetic=synthetic),
        coefficients=coefficient_table(terms, fit.coefficients, fit.coefficient_covariance),
        variance_components=components,
        converged=fit.converged,
        on_boundary=on_boundary,
        residuals=table.spelt_out(residuals.with_columns(key).filter(sampled)),
        effects=table.spelt_out(effects.with_columns(key).filter(sampled)),
        diagnostics={"log_likelihood": log_likelihood, **criteria},
        _record=ResultRecord(
            domain=table.crossing.columns,
            period=None if periods is None else periods.name,
            confidence=options.confidence,
            errors=correlated_errors(fit, rows),
        ),
    )


def _mse(
    fit: ModelFit, options: Options, rows: np.ndarray, labels: pl.Series
) -> tuple[np.ndarray | None, dict[str, Any]]:
    if options.mse is None:
        return None, {"MSE": "none"}
    if not isinstance(options.mse, Bootstrap):
        terms = analytic_terms(fit)
        return without_negatives(terms.total[rows], terms.uncorrected[rows], labels), {"MSE": "second-order"}
    draw = parametric_draws(fit, np.random.default_rng(options.seed))
    count = options.replicates
    replicates = area_replicates(fit, draw, count, progress=bootstrap_progress(options.progress, count))
    found = bootstrap_mse(fit, replicates, corrected=options.mse.bias_corrected)
    facts = report_bootstrap_mse(options.mse, replicates, options.seed)
    if found.corrected is None:
        return found.mse[rows], facts
    return without_negatives(found.corrected[rows], found.mse[rows], labels), facts
