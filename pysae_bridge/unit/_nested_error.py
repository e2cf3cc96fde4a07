"""`nested_error`: checking the options of a unit-level fit, and running it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    choice,
    listing,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._tables import Table, as_frame
from pysae_bridge.formula import parse_formula, used_columns
from pysae_bridge.unit._description import ZERO_AREA_VARIANCE, ZERO_CLUSTER_VARIANCE, describe, on_search_edge
from pysae_bridge.unit._fit_options import (
    check_combination,
    check_transformable,
    fit_options,
    with_variance_model,
)
from pysae_bridge.unit._flexible import FlexibleModel, flexible_fit
from pysae_bridge.unit._model import NestedErrorModel
from pysae_bridge.unit._survey import Columns, UnitSurvey, read_survey
from pysae_native.unit.diagnostics import area_effect_test
from pysae_native.unit.fitting import fit
from pysae_native.unit.model import FitOptions, Sample, UnitFit

if TYPE_CHECKING:
    from pysae_native.design.sample import Design

_DRAWS, _FEWEST_DRAWS = 400, 20
# ELL's variance model may miss the residuals' own variance by this share before it is called doubtful.
_VARIANCE_MODEL_GAP = 0.15
_AREA_EFFECT_LEVEL = 0.05


@records_warnings
@one_blas_thread()
def nested_error(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    errors: str = "normal",
    method: str = "reml",
    weights: str | None = None,
    cluster: LabelColumns | None = None,
    area_effect: bool = True,
    transform: str | None = None,
    power: float | tuple[float, float] | None = None,
    shift: float | tuple[float, float] | None = None,
    variance_factor: str | None = None,
    heteroscedasticity: str | None = None,
    variance_bounds: str = "fixed",
    variance_shift: float = 0.0,
    household_id: str | None = None,
    strata: LabelColumns | None = None,
    fpc: str | None = None,
    single_cluster: str = "error",
    missing: str = "error",
    draws: int | None = None,
    seed: int | None = None,
) -> NestedErrorModel | FlexibleModel:
    """Fit the unit-level model T(y) = x'β + u_area + v_cluster + e to a survey.

    Parameters
    ----------
    formula
        An R formula, such as ``"income ~ age + education"``.
    data
        The survey, one row per unit.
    domain
        The column of area labels, or several that are crossed. So may `cluster` and `strata` be.
    errors
        ``"normal"``; or ``"flexible"``, which is recommended for poverty maps. That chooses the
        transformation, learns the errors' distribution, lets their variance differ by area and with the
        covariates, and lets relations bend and slopes differ by area. It takes values of 0 or less.
    method
        ``"reml"``, ``"ml"`` or ``"henderson"`` (method III), each of which gives the pseudo-EBLUP of
        You and Rao if there are `weights`; ``"iwee"`` or ``"pwigls"`` (Pfeffermann's), which weight the
        variance components too; ``"ell"``; or ``"survey_regression"``, weighted least squares with a sandwich
        variance. The last four have one level of effects: the clusters if `cluster` is given, else the areas.
    weights
        The column of survey weights.
    cluster
        The column of cluster labels, for the two-fold model. Clusters lie within areas: the same
        label in two areas is two clusters.
    area_effect
        With `cluster`, False leaves the area effect out.
    transform
        ``"log"``, ``"shifted_log"``, ``"box_cox"``, ``"dual"`` or ``"ordered_quantile"``. Predictions are on
        the scale of y.
    power
        The power of ``"box_cox"`` or ``"dual"``, or an interval to search. By default REML chooses
        it between -1 (dual: 0) and 2.
    shift
        A constant added to y before the transformation. For ``"shifted_log"`` REML chooses it by
        default, and an interval to search may be given.
    variance_factor
        A column of known positive factors k, such that Var(e) = k·σ². This is K² in texts that
        write the standard deviation as K·σ.
    heteroscedasticity
        The covariates of a model of the unit variance (the alpha model), as in ``"~ age"``. Its variances are
        scaled to average the pooled one, except in ELL's original: ``method="ell"`` without the next two.
    variance_bounds, variance_shift
        For that model: ``"estimated"`` finds its lower and upper bounds by maximum likelihood. With
        ``"fixed"`` bounds, a shift may be added to the squared residuals, so that tiny ones do not dominate.
    household_id
        A column of identifiers, which the residuals carry and `save` keeps.
    strata, fpc
        The rest of the survey's design, as in `direct`. It gives the direct estimates beside a map their
        standard errors, and ``method="survey_regression"`` its sandwich variance.
    single_cluster
        For that sandwich variance, as in `direct`.
    missing
        ``"drop"`` leaves incomplete rows out, and says how many.
    draws, seed
        With ``errors="flexible"``, the number of draws from the posterior (by default 400) and their seed.

    Returns
    -------
    NestedErrorModel or FlexibleModel
        Predict with its `predict` from a census. The normal model also has `predict_means`, for
        population means.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> model = sb.nested_error("income ~ age + education", survey, domain="district", transform="log")
    >>> {name: round(value, 3) for name, value in model.variance_components.items()}
    {'area': 0.025, 'unit': 0.216}
    """
    flexible = choice("errors", errors, ("normal", "flexible")) == "flexible"
    if flexible:
        _refuse_for_flexible(
            method=method != "reml",
            transform=transform is not None,
            power=power is not None,
            shift=shift is not None,
            area_effect=not area_effect,
            variance_factor=variance_factor is not None,
            heteroscedasticity=heteroscedasticity is not None,
        )
        draws = _DRAWS if draws is None else whole_number("draws", draws, at_least=_FEWEST_DRAWS)
        seed = resolve_seed(seed)
    elif draws is not None:  # A seed is harmless, and a job gives its own to every step.
        raise InputError(
            "draws= belongs to errors='flexible'; the normal model's fit draws nothing. Give it "
            "to predict() instead."
        )
    options = fit_options(method, transform, power, shift, area_effect)
    options = with_variance_model(options, heteroscedasticity, variance_bounds, variance_shift)
    columns = Columns.of(
        domain,
        cluster,
        strata,
        weights=weights,
        fpc=fpc,
        variance_factor=variance_factor,
        household_id=household_id,
    )
    check_combination(options, columns, heteroscedasticity, single_cluster)
    # A prediction may later ask for other columns, such as the household's size.
    use = used_columns(
        domain,
        cluster,
        strata,
        household_id,
        numbers=[weights, fpc, variance_factor],
        formulas=[formula, heteroscedasticity],
        keep_others=True,
    )
    frame = as_frame(data, use=use)
    reserved = [name for name in columns.names if isinstance(name, str)]
    model = parse_formula(formula, frame, reserved=reserved)
    variance_formula = None
    if heteroscedasticity is not None:
        reserved += model.response_columns
        variance_formula = parse_formula(heteroscedasticity, frame, response=False, reserved=reserved)
        if variance_formula.response is not None or set(variance_formula.columns) & {*model.response_columns}:
            raise InputError(
                f"heteroscedasticity={heteroscedasticity!r} must name covariates only, as in '~ age + urban'."
            )
    survey, sample, y = read_survey(model, frame, columns, missing=missing, variance_formula=variance_formula)
    if options.method != "survey_regression":
        _check_design(survey, sample)
    if draws is not None and seed is not None:
        return flexible_fit(survey, sample, y, draws, seed)
    check_transformable(y, options, survey)
    fitted = fit(sample, y, options)
    if options.method == "survey_regression":
        fitted = _with_sandwich(fitted, survey, single_cluster)
    _warn_of_doubts(fitted)
    return NestedErrorModel(**describe(fitted, survey), _fit=fitted, _survey=survey)


def _refuse_for_flexible(**given: bool) -> None:
    if names := [f"{name}=" for name, is_given in given.items() if is_given]:
        raise InputError(
            "errors='flexible' chooses its own scale, effects and variances, and has one method of fitting. "
            f"Leave out {' and '.join(names)}, or use errors='normal'."
        )


def _check_design(survey: UnitSurvey, sample: Sample) -> None:
    """Refuse now a design under which a map could give no direct estimates."""
    columns = survey.columns
    if columns.strata is not None or columns.fpc is not None:
        _read_design(survey, sample, columns.cluster, "adjust")


def _with_sandwich(fitted: UnitFit, survey: UnitSurvey, single_cluster: str) -> UnitFit:
    from pysae_native.unit.sandwich import sandwich_covariance

    columns = survey.columns
    if columns.cluster is not None:
        _warn_of_shared_labels(survey, columns.cluster)
    design = _read_design(survey, fitted.sample, columns.cluster or columns.domain, single_cluster)
    return dataclasses.replace(fitted, covariance=sandwich_covariance(fitted, design))


def _read_design(survey: UnitSurvey, sample: Sample, cluster: str | None, single_cluster: str) -> Design:
    from pysae_bridge.design._design import read_design

    columns, units = survey.columns, survey.frame
    if columns.cluster is not None:
        # Codes replace the labels, because the same label in two areas is two clusters.
        units = units.with_columns(pl.Series(columns.cluster, sample.cluster))
    return read_design(
        units,
        weights=columns.weights,
        strata=columns.strata,
        cluster=cluster,
        fpc=columns.fpc,
        single_cluster=single_cluster,
    )


def _warn_of_shared_labels(survey: UnitSurvey, cluster: str) -> None:
    """`direct` would take a label that several areas of a stratum have for one cluster."""
    columns = survey.columns
    keys = list(dict.fromkeys([cluster] if columns.strata is None else [cluster, columns.strata]))
    shared = survey.frame.select(pl.col(columns.domain).n_unique().over(keys) > 1).to_series()
    if shared.any():
        warn(
            f"The labels {listing(survey.frame[cluster].filter(shared))} of cluster='{cluster}' occur in "
            "several areas, and count as another cluster in each. If the clusters do cross areas, the "
            f"standard errors are too small: fit with domain='{cluster}'. Otherwise give each cluster a "
            "label of its own.",
            DataWarning,
        )


def _warn_of_doubts(fitted: UnitFit) -> None:
    parameters, options, sample = fitted.parameters, fitted.options, fitted.sample
    if not fitted.converged:
        problem = (
            "ELL's cluster variance exceeds the total variance of the residuals, so the variance within "
            "clusters stands in for the unit variance"
            if options.method in ("ell", "survey_regression")
            else "The search for the variance components did not converge"
        )
        warn(f"{problem}. Check the response for outliers, or try another method.", ConvergenceWarning)
    if options.has_area_effect(sample) and parameters.area_variance == 0:
        warn(ZERO_AREA_VARIANCE, BoundaryWarning)
    if sample.cluster is not None and parameters.cluster_variance == 0:
        warn(ZERO_CLUSTER_VARIANCE, BoundaryWarning)
    test = None if options.has_area_effect(sample) else area_effect_test(fitted)
    if test is not None and (p := test.p_value) < _AREA_EFFECT_LEVEL:
        warn(
            f"The clusters of an area resemble each other (F test, p = {p:.1g}), but this model has effects "
            "for clusters alone, so the MSEs of its area estimates will be too small. Add covariates that "
            "describe areas, or fit both effects with method='reml' and cluster=.",
            EstimateWarning,
        )
    if fitted.search_interval and on_search_edge(fitted):
        option = "shift" if options.transform == "shifted_log" else "power"
        low, high = fitted.search_interval
        warn(
            f"The best {option} of transform='{options.transform}' lies at an end of the interval searched, "
            f"{low:g} to {high:g}. Give another as {option}=(low, high), or try another transformation.",
            BoundaryWarning,
        )
    if fitted.transformed.std() < 1e-9 * abs(fitted.transformed.mean()):
        warn(
            "The transformed response varies only in its last digits, so rounding affects the fit. "
            "Express the response in another unit, with values nearer 1.",
            EstimateWarning,
        )
    if parameters.heteroscedasticity is not None and not options.scales_variances:
        plain = fit(dataclasses.replace(sample, variance_design=None), fitted.transformed, FitOptions("ell"))
        ratio = parameters.unit_variance / plain.parameters.unit_variance
        if abs(ratio - 1) > _VARIANCE_MODEL_GAP:
            warn(
                f"The unit variances of the heteroscedasticity model average {ratio:.0%} of the one "
                "estimated without it, which will shift poverty and inequality figures. ELL's model runs "
                "low when clusters have few units or residuals are skewed. With method='henderson' or 'reml' "
                "they are scaled to that one.",
                EstimateWarning,
            )
