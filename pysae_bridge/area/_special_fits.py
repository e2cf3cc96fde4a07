"""The Fay-Herriot fits that are no linear mixed model: the robust one, and covariates measured with error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pysae_bridge._errors import EstimateWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._progress import bootstrap_progress
from pysae_bridge._tables import numeric_column, where
from pysae_bridge.area._options import Bootstrap, MeasurementError, Robust
from pysae_bridge.area._scales import way_back
from pysae_bridge.area._settings import METHODS, AreaSettings
from pysae_bridge.area._solution import (
    AreaSolution,
    jackknife_total,
    report_area_variance,
    report_bootstrap_mse,
    require_deletable,
    require_jackknife,
    without_negatives,
)
from pysae_bridge.area._table import AreaTable
from pysae_bridge.formula._terms import columns_of
from pysae_native.area.bootstrap import area_replicates, parametric_draws
from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import fit_at
from pysae_native.area.measurement_error import (
    MeasurementErrorFit,
    fit_measurement_error,
    measurement_error_mse,
    predict_measurement_error,
)
from pysae_native.area.regression import WeightedRegression
from pysae_native.area.robust_prediction import (
    RobustPrediction,
    predict_robust,
    robust_accuracy,
    robust_bootstrap_mse,
)

_FEW_AREAS = 100


def solve_robust(table: AreaTable, settings: AreaSettings, options: Robust) -> AreaSolution:
    def predict(direct: np.ndarray) -> RobustPrediction:
        return predict_robust(direct, table.design, table.sampling_variance, options.tuning, options.limit)

    prediction = predict(table.direct)
    fit = prediction.fit
    report_area_variance(fit.converged, fit.area_variance)
    analytic, covariance = robust_accuracy(prediction, table.design)
    mse, original_mse = analytic if settings.mse else None, None
    method = f"{METHODS['robust']}, tuning constant {options.tuning:g}"
    if options.limit is not None:
        method += f", within {options.limit:g} standard errors of the direct estimate"
    facts = {
        "method": method,
        "MSE": "pseudo-linearisation" if settings.mse else "none",
    }
    corrected = settings.bootstrap is not None and settings.bootstrap.bias_corrected
    if settings.mse and table.sampled.sum() < _FEW_AREAS:
        remedy = "" if settings.transform or corrected else " mse=Bootstrap(bias_corrected=True) halves that."
        warn(
            f"With fewer than {_FEW_AREAS} sampled areas the MSE of a robust fit is too low: with 35, by "
            f"about a {'seventh' if corrected else 'quarter'}.{remedy}",
            EstimateWarning,
        )
    if settings.bootstrap:
        resampled, bootstrap_facts = _robust_bootstrap(
            table, settings, settings.bootstrap, prediction, predict
        )
        mse, original_mse = (resampled, None) if settings.transform is None else (analytic, resampled)
        facts |= bootstrap_facts
    residuals = (table.direct - prediction.synthetic)[table.sampled]
    shrinkage = np.zeros(table.direct.size)
    shrinkage[table.sampled] = np.divide(
        (prediction.estimate - prediction.synthetic)[table.sampled],
        residuals,
        out=fit.area_variance / fit.equations.variance,
        where=residuals != 0,
    )
    return AreaSolution(
        estimate=prediction.estimate,
        synthetic=prediction.synthetic,
        shrinkage=shrinkage,
        effect_variance=np.full(table.direct.size, fit.area_variance),
        leading=prediction.leading,
        mse=mse,
        interval_mse=mse,
        original_mse=original_mse,
        coefficients=fit.coefficients,
        covariance=covariance,
        variance_components={"area": fit.area_variance},
        converged=fit.converged,
        on_boundary=fit.area_variance == 0,
        standardised=residuals / np.sqrt(fit.equations.variance),
        facts=facts,
    )


def _robust_bootstrap(
    table: AreaTable,
    settings: AreaSettings,
    options: Bootstrap,
    prediction: RobustPrediction,
    predict: Callable[[np.ndarray], RobustPrediction],
) -> tuple[np.ndarray, dict[str, Any]]:
    """The MSE on the original scale, and the facts of the run."""
    structure, back = Independent(table.sampling_variance), way_back(settings.transform)
    linear = fit_at(table.direct, table.design, structure, np.array([prediction.fit.area_variance]))
    world = replace(linear, synthetic=prediction.synthetic)
    draw = parametric_draws(world, np.random.default_rng(settings.seed))

    def figures(refitted: RobustPrediction, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if back is None:
            return refitted.estimate, truth
        return back.estimate(refitted.estimate, refitted.leading), back.scale.inverse(truth)

    progress = bootstrap_progress(settings.progress, settings.replicates)
    replicates = area_replicates(
        world, draw, settings.replicates, refit=predict, figures=figures, progress=progress
    )
    mse, adjusted = robust_bootstrap_mse(prediction, replicates)
    if options.bias_corrected:
        mse = without_negatives(adjusted, mse, table.labels)
    return mse, report_bootstrap_mse(options, replicates, settings.seed)


def error_columns(options: MeasurementError | None) -> list[str]:
    return [] if options is None else [*options.variances.values(), *(options.covariances or {}).values()]


def solve_measurement_error(
    table: AreaTable, settings: AreaSettings, options: MeasurementError
) -> AreaSolution:
    data = (table.direct, table.design, table.sampling_variance, _error_covariance(table, options))
    if settings.mse:
        require_jackknife(int(table.sampled.sum()), len(table.names) + 1)
        require_deletable(
            WeightedRegression(table.design[table.sampled]).leverage, table.labels.filter(table.sampled)
        )
    fit = fit_measurement_error(*data)
    report_area_variance(fit.converged, fit.area_variance)
    report_identification(fit)
    prediction = predict_measurement_error(fit, *data)
    mse = jackknife_total(measurement_error_mse(fit, *data), table.labels) if settings.mse else None
    deviation = np.sqrt(prediction.model_variance + table.sampling_variance)
    return AreaSolution(
        estimate=prediction.estimate,
        synthetic=prediction.synthetic,
        shrinkage=prediction.shrinkage,
        effect_variance=prediction.model_variance,
        leading=prediction.leading,
        mse=mse,
        interval_mse=mse,
        coefficients=fit.coefficients,
        covariance=fit.covariance,
        variance_components={"area": fit.area_variance},
        converged=fit.converged,
        on_boundary=fit.area_variance == 0 or not fit.identified,
        standardised=((table.direct - prediction.synthetic) / deviation)[table.sampled],
        facts={
            "method": f"Ybarra-Lohr, with errors in {', '.join(options.variances)}",
            "MSE": "jackknife" if settings.mse else "none",
        },
    )


def report_identification(fit: MeasurementErrorFit) -> None:
    if not fit.identified:
        warn(
            "The stated errors account for all the spread of a covariate, so its coefficient cannot be "
            "estimated and is taken as 0. Check that the errors are given as variances, or leave it out.",
            EstimateWarning,
        )


def _error_covariance(table: AreaTable, options: MeasurementError) -> np.ndarray:
    """The covariance of each area's covariate errors, (n_areas, p, p)."""
    size = len(table.names)
    if table.direct.size * size**2 > 200_000_000:
        raise InputError(
            f"MeasurementError holds a {size}-by-{size} matrix for each of {table.direct.size:,} areas; the "
            "limit is 200,000,000 cells. Use fewer covariates."
        )
    position = {name: _position(table, name) for name in options.variances}
    covariance = np.zeros((table.direct.size, size, size))
    for name, column in options.variances.items():
        covariance[:, position[name], position[name]] = numeric_column(
            table.frame, column, "variances", areas=table.labels, sign="non-negative"
        )
    for (first, second), column in (options.covariances or {}).items():
        values = numeric_column(table.frame, column, "covariances", areas=table.labels)
        covariance[:, position[first], position[second]] = covariance[
            :, position[second], position[first]
        ] = values
    if options.covariances:
        deviation = np.sqrt(np.einsum("ijj->ij", covariance))
        unit = 1 / np.maximum(deviation, 1e-150)
        invalid = np.linalg.eigvalsh(covariance * unit[:, :, None] * unit[:, None, :])[:, 0] < -1e-8
        if invalid.any():
            raise InputError(
                f"The covariance of the covariate errors is not positive semi-definite in "
                f"{where(invalid, table.labels)}. Check the columns {listing(error_columns(options))}."
            )
    return covariance


def _position(table: AreaTable, name: str) -> int:
    plain = {label.strip("`"): j for j, label in enumerate(table.names)}
    if name not in plain or name not in table.formula.covariate_columns:
        raise InputError(
            f"MeasurementError names '{name}', which is no plain numeric term of the formula; its "
            f"coefficients are {listing(table.names, 12)}.{did_you_mean(name, plain)}"
        )
    terms = zip(table.formula.term_labels, table.formula.terms, strict=True)
    others = [label for label, term in terms if name in columns_of(term) and label.strip("`") != name]
    if others:
        raise InputError(
            f"'{name}' is measured with error, so it must enter the formula only as itself, but it is also "
            f"in {listing(others)}. Remove these terms, or add them as columns with error variances of their "
            "own."
        )
    return plain[name]
