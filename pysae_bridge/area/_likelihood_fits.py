"""The Fay-Herriot fits that are linear mixed models, with the MSE and intervals that the settings ask for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pysae_bridge._errors import EstimateWarning, InputError, warn
from pysae_bridge._progress import bootstrap_progress
from pysae_bridge.area._correlated import analytic_terms, report_fit, variance_components
from pysae_bridge.area._options import Bootstrap
from pysae_bridge.area._scales import WayBack, way_back
from pysae_bridge.area._settings import METHODS, AreaSettings
from pysae_bridge.area._solution import (
    AreaSolution,
    jackknife_total,
    report_area_variance,
    report_bootstrap_mse,
    report_replicates,
    require_deletable,
    require_jackknife,
    without_negatives,
)
from pysae_bridge.area._table import AreaTable
from pysae_native.area import diagnostics, fay_herriot
from pysae_native.area.bootstrap import (
    area_replicates,
    bootstrap_mse,
    parametric_draws,
    resampled_draws,
)
from pysae_native.area.criteria import explained_variation, information_criteria
from pysae_native.area.independent import Independent, IndependentCovariance
from pysae_native.area.joint_errors import correlated_errors
from pysae_native.area.likelihood import ModelFit, fit_model
from pysae_native.area.mse import MseTerms
from pysae_native.area.regression import quadratic_rows
from pysae_native.area.resampling import MAX_PIVOTS, calibrated_interval
from pysae_native.area.structure import Structure
from pysae_native.area.variance_rules import area_effects_test
from pysae_native.replicates.loop import Replicates


def solve_independent(table: AreaTable, settings: AreaSettings, scale: np.ndarray | None) -> AreaSolution:
    sampled, size = table.sampled, len(table.names)
    fewest = fay_herriot.fewest_areas(settings.method, size)
    if sampled.sum() < fewest:
        raise InputError(
            f"method='{settings.method}' needs at least {fewest} sampled areas for {size} coefficients, but "
            f"there are {sampled.sum()}. Use fewer covariates, or method='areml_yl'."
        )
    structure = Independent(table.sampling_variance, scale)
    refit = partial(
        fay_herriot.fit_fay_herriot, table.direct, table.design, structure, settings.method, settings.alpha
    )
    fit = refit()
    area_variance = float(fit.parameters[0])
    remedy = " Every estimate is synthetic. method='reml_aml' keeps some weight on the direct estimates."
    report_area_variance(fit.converged, area_variance, remedy)

    rows = structure.rows
    y, noise, basis = table.direct[rows], table.sampling_variance[rows], fit.point.likelihood.basis[rows]
    test = area_effects_test(fit.point.likelihood)
    r_squared = explained_variation(y, basis, noise)
    standardised, influence = diagnostics.influence(
        y - fit.synthetic[rows],
        fit.covariance.effect_variance()[rows] + noise,
        quadratic_rows(basis, fit.point.basis_covariance),
        size,
    )
    terms = fay_herriot.usual_mse(fit, settings.method)
    assert isinstance(fit.covariance, IndependentCovariance)
    solution = _solution(fit, table, settings, terms, standardised, {"area": area_variance})
    measures = {"area_effects": test.value, "area_effects_p_value": test.p_value or 0.0}
    if np.isfinite(r_squared).all():
        measures |= {"adjusted_r_squared": r_squared[0], "fay_herriot_r_squared": r_squared[1]}
    solution = replace(
        solution,
        shrinkage=fit.covariance.shrinkage,
        influence=influence,
        diagnostics=solution.diagnostics | measures,
        refit=refit,
    )
    return _with_bootstraps(_with_chosen_mse(solution, fit, table, settings, fewest), fit, table, settings)


def solve_correlated(table: AreaTable, settings: AreaSettings, structure: Structure) -> AreaSolution:
    fit = fit_model(table.direct, table.design, structure, restricted=settings.method == "reml")
    report_fit(fit)
    terms = analytic_terms(fit, used=settings.uses_formula)
    standardised = diagnostics.conditional_residuals(
        (table.direct - fit.estimate)[table.sampled],
        table.sampling_variance[table.sampled],
        (terms.g1 + terms.g2)[table.sampled],
    )
    solution = _solution(fit, table, settings, terms, standardised, variance_components(fit))
    return _with_bootstraps(replace(solution, errors=correlated_errors(fit)), fit, table, settings)


def _solution(
    fit: ModelFit,
    table: AreaTable,
    settings: AreaSettings,
    terms: MseTerms,
    standardised: np.ndarray,
    components: dict[str, float],
) -> AreaSolution:
    """The fit with its second-order MSE, if the settings have a use for that."""
    analytic = None
    if settings.uses_formula:
        analytic = without_negatives(terms.total, terms.uncorrected, table.labels)
    method = METHODS[settings.method]
    if settings.method in ("pretest", "pt_aml"):
        method += f" at level {settings.alpha:g}"
    if settings.method in ("pt_aml", "reml_aml"):
        method += f", here {METHODS[fay_herriot.method_used(fit, settings.method)]}"
    n_parameters = fit.coefficients.size + fit.parameters.size
    criteria = information_criteria(fit.log_likelihood, n_parameters, int(table.sampled.sum()))
    kind = (
        "second-order"
        if settings.transform is None
        else f"second-order on the {settings.transform.name} scale"
    )
    return AreaSolution(
        estimate=fit.estimate,
        synthetic=fit.synthetic,
        shrinkage=None,
        leading=terms.g1,
        effect_variance=fit.covariance.effect_variance(),
        mse=analytic,
        interval_mse=analytic,
        coefficients=fit.coefficients,
        covariance=fit.coefficient_covariance,
        variance_components=components,
        converged=fit.converged,
        on_boundary=bool(fit.boundary.any()),
        standardised=standardised,
        facts={"method": method, "MSE": kind if settings.mse else "none"},
        diagnostics={"log_likelihood": fit.log_likelihood, **criteria},
    )


def _with_chosen_mse(
    solution: AreaSolution, fit: ModelFit, table: AreaTable, settings: AreaSettings, fewest: int
) -> AreaSolution:
    if settings.mse == "jackknife":
        require_jackknife(int(table.sampled.sum()), fewest)
        leverage = np.sum(fit.point.likelihood.basis[table.sampled] ** 2, axis=1)
        require_deletable(leverage, table.labels.filter(table.sampled))
        mse = jackknife_total(fay_herriot.jackknife_mse(fit), table.labels)
        return replace(solution, mse=mse, interval_mse=mse, facts=solution.facts | {"MSE": "jackknife"})
    if settings.mse not in ("zero_adjusted", "pretest"):
        return solution
    assert solution.mse is not None
    tested = settings.mse == "pretest"
    mse = fay_herriot.reduced_mse(fit, solution.mse, settings.mse_alpha if tested else None)
    name = f"pre-test at level {settings.mse_alpha:g}" if tested else "zero-adjusted"
    facts = {
        "MSE": f"{name}, here {'second-order' if mse is solution.mse else 'that of the synthetic estimator'}",
        "intervals": "normal, from the usual second-order MSE",
    }
    return replace(solution, mse=mse, facts=solution.facts | facts)


def _with_bootstraps(
    solution: AreaSolution, fit: ModelFit, table: AreaTable, settings: AreaSettings
) -> AreaSolution:
    def replicates_of(options: Bootstrap, back: WayBack | None = None) -> Replicates:
        draws = parametric_draws if options.kind == "parametric" else resampled_draws
        return area_replicates(
            fit,
            draws(fit, np.random.default_rng(settings.seed)),
            settings.replicates,
            figures=None if back is None else partial(_on_original_scale, back),
            progress=bootstrap_progress(settings.progress, settings.replicates),
        )

    if settings.calibration and settings.replicates * fit.estimate.size > MAX_PIVOTS:
        raise InputError(
            f"Bootstrap intervals keep {settings.replicates:,} replicates of {fit.estimate.size:,} "
            f"areas; the limit is {MAX_PIVOTS:,} values. Use fewer replicates, or intervals='normal'."
        )
    if settings.bootstrap:
        replicates = replicates_of(settings.bootstrap, way_back(settings.transform))
        found = bootstrap_mse(fit, replicates, corrected=settings.bootstrap.bias_corrected)
        mse = (
            found.mse
            if found.corrected is None
            else without_negatives(found.corrected, found.mse, table.labels)
        )
        solution = (
            replace(solution, original_mse=mse)
            if settings.transform
            else replace(solution, mse=mse, interval_mse=mse)
        )
        facts = report_bootstrap_mse(settings.bootstrap, replicates, settings.seed)
        solution = replace(solution, facts=solution.facts | facts)
    if settings.calibration:
        replicates = replicates_of(settings.calibration)
        interval = calibrated_interval(fit, replicates, settings.confidence)
        report_replicates(replicates, settings.seed)
        name = (
            f"{settings.calibration.kind} bootstrap (Chatterjee-Lahiri-Li) of {replicates.used:,} replicates"
        )
        solution = replace(
            solution, interval=interval, facts=solution.facts | {"intervals": name, "seed": settings.seed}
        )
    if (settings.bootstrap or settings.calibration) and fit.parameters[0] == 0:
        warn(
            "With an area variance of 0 the bootstrap draws no area effects, so its MSEs and intervals are "
            "too small if there are any. With independent effects, method='areml' avoids that.",
            EstimateWarning,
        )
    return solution


def _on_original_scale(back: WayBack, fit: ModelFit, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return back.estimate(fit.estimate, fit.covariance.prediction_variance()), back.scale.inverse(truth)
