"""emdi's `fh` with spatial effects, with covariates measured with error, and robust."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import ConvergenceWarning, DataWarning, EstimateWarning, InputError, warn
from pysae_bridge._tables import where
from pysae_bridge.area._correlated import report_fit
from pysae_bridge.area._solution import (
    report_area_variance,
    report_replicates,
    require_deletable,
    require_jackknife,
)
from pysae_bridge.area._special_fits import report_identification
from pysae_bridge.compat._differences import keeps_convention, meets
from pysae_bridge.compat.emdi._combine import earlier_positions
from pysae_bridge.compat.emdi._fh_inputs import (
    FhAreas,
    FhSolution,
    Settings,
    label_positions,
    report_realignment,
)
from pysae_bridge.compat.emdi._fh_likelihood import model_select, skip_normal, then_skip
from pysae_bridge.compat.sae._area_shared import square_matrix
from pysae_bridge.compat.sae._area_spatial import SpatialScoring
from pysae_native.area import measurement_error, robust
from pysae_native.area.bootstrap import (
    Draw,
    area_replicates,
    bootstrap_mse,
    parametric_draws,
    resampled_draws,
)
from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import fit_at, fit_model
from pysae_native.area.mse import second_order_mse
from pysae_native.area.regression import WeightedRegression
from pysae_native.area.robust_cycles import Cycles, limited_prediction
from pysae_native.area.spatial import Neighbourhood, Spatial
from pysae_native.r_random import RStream

_R_TUNING = 1.345
_R_CONDITION_LIMIT = 2.0**26
_NOTICEABLE_ERROR = 0.05  # in standard errors of the direct estimate


def spatial_structure(areas: FhAreas, given: Mapping[str, Any]) -> Spatial:
    matrix, labels = given["corMatrix"], areas.labels.filter(areas.sampled)
    if matrix is None:
        raise InputError("correlation='spatial' needs corMatrix, the weights between the in-sample domains.")
    weights, rows, columns = square_matrix(matrix, "corMatrix", len(labels)), None, None
    if isinstance(matrix, pd.DataFrame) and given["domains"] is not None:
        rows, columns = (label_positions(axis, labels, "corMatrix") for axis in matrix.axes)
    if rows is not None or columns is not None:
        rows, columns = columns if rows is None else rows, rows if columns is None else columns
        assert rows is not None and columns is not None
        report_realignment(rows if np.array_equal(columns, np.sort(columns)) else columns, "corMatrix")
        weights = weights[rows][:, columns]
    elif (rows := _reading_order(given, labels, "corMatrix")) is not None:
        weights = weights[rows][:, rows]
    return Spatial.of_areas(areas.noise[areas.sampled], Neighbourhood(weights))


def _reading_order(given: Mapping[str, Any], labels: pl.Series, argument: str) -> np.ndarray | None:
    """Where each domain is in an argument that has no labels; None to read it by position, as R does."""
    positions = None if given["domains"] is None else earlier_positions(given["combined_data"], labels)
    if positions is None or not keeps_convention("emdi-fh-Q11"):
        return positions
    advice = ", or pass a pandas frame with the domains as its index" * (argument == "corMatrix")
    warn(
        f"combine_data changed the order of the domains, and {argument} is read by position, as in R. "
        f"Check that it has the new order{advice}.",
        DataWarning,
    )
    return None


def spatial_outcome(
    areas: FhAreas, settings: Settings, stream: RStream, given: Mapping[str, Any]
) -> FhSolution:
    rows, structure = areas.sampled, spatial_structure(areas, given)
    rule = SpatialScoring(float(np.median(areas.noise[rows])), settings.tolerance, settings.max_iterations)
    try:
        fit = fit_model(
            areas.y[rows], areas.design[rows], structure, restricted=settings.method == "reml", rule=rule
        )
    except np.linalg.LinAlgError:
        raise InputError(
            "R's iteration for the spatial model meets a singular matrix on these data. Check that corMatrix "
            "is row-standardised, or use pysae_bridge.fay_herriot, whose search is safeguarded."
        ) from None
    report_fit(fit)
    skip_normal(stream, not rows.all())
    estimate = areas.design @ fit.coefficients
    estimate[rows] = fit.estimate
    mse, successful, kind = None, None, settings.mse_type
    if kind == "analytical":
        mse = second_order_mse(fit).total
    elif kind is not None:
        draw = (resampled_draws if "nonpar" in kind else parametric_draws)(fit, stream)
        replicates = area_replicates(fit, then_skip(draw, stream, not rows.all()), settings.replicates)
        found = bootstrap_mse(fit, replicates, corrected=kind.endswith("bc"))
        report_replicates(replicates, None)
        mse = found.mse if found.corrected is None else found.corrected
        successful = f"{replicates.used} out of {settings.replicates}"
    variance, correlation = fit.parameters
    return FhSolution(
        estimate=estimate,
        mse=None if mse is None else areas.everywhere(mse),
        coefficients=fit.coefficients,
        covariance=fit.coefficient_covariance,
        variance=pd.DataFrame(
            [{"correlation": correlation, "variance": variance, "convergence": fit.converged}]
        ),
        effects=fit.effects,
        criteria=model_select(areas, fit, ("loglike", "AIC", "BIC")),
        framework={} if successful else {"W": given["corMatrix"]},
        successful=successful,
    )


def measurement_error_outcome(
    areas: FhAreas, settings: Settings, stream: RStream, given: Mapping[str, Any]
) -> FhSolution:
    rows = areas.sampled
    data = (areas.y, areas.design, areas.noise, _error_covariance(areas, given))
    rule: measurement_error.AbsoluteRule | None = None
    if np.linalg.cond(areas.design[rows]) ** 2 > _R_CONDITION_LIMIT:
        meets("emdi-fh-Q3")
    else:
        rule = measurement_error.AbsoluteRule(settings.tolerance, settings.max_iterations)
    if not rows[: rows.sum()].all():
        meets("emdi-fh-Q4")
    fit = measurement_error.fit_measurement_error(*data, rule)
    report_area_variance(fit.converged, fit.area_variance)
    report_identification(fit)
    skip_normal(stream, not rows.all())
    prediction = measurement_error.predict_measurement_error(fit, *data)
    regression, mse = WeightedRegression(areas.design[rows]), None
    if settings.mse_type:
        require_jackknife(int(rows.sum()), len(areas.names) + 1)
        require_deletable(regression.leverage, areas.labels.filter(rows))
        mse = np.where(rows, measurement_error.measurement_error_mse(fit, *data, rule).mse, np.nan)
    return FhSolution(
        estimate=prediction.estimate,
        mse=mse,
        coefficients=fit.coefficients,
        covariance=regression.fit(areas.y[rows], (prediction.model_variance + areas.noise)[rows]).covariance,
        variance=fit.area_variance,
        effects=(prediction.estimate - prediction.synthetic)[rows],
        shrinkage=np.where(rows, prediction.shrinkage, np.nan),
        criteria=model_select(areas, None, ()),
        framework={"Ci": given["Ci"]},
    )


def _error_covariance(areas: FhAreas, given: Mapping[str, Any]) -> np.ndarray:
    shape = (len(areas.names), len(areas.names), areas.sampled.size)
    try:
        array = np.asarray(given["Ci"], dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != shape:
        raise InputError(
            f"method='me' needs Ci, an array of shape {shape}: the covariance of the covariates' errors in "
            f"each domain, with zeros for the intercept. It has shape {array.shape}."
        )
    if (order := _reading_order(given, areas.labels, "Ci")) is not None:
        array = array[:, :, order]
    covariance = np.where(areas.sampled[:, None, None], array.transpose(2, 0, 1), 0.0)
    invalid = ~np.isfinite(covariance).all(axis=(1, 2)) | (np.einsum("ijj->ij", covariance) < 0).any(axis=1)
    if invalid.any():
        raise InputError(f"Ci has a missing value or a negative variance in {where(invalid, areas.labels)}.")
    return covariance


@dataclass(frozen=True, eq=False)
class _Refit:
    """A robust replicate. R keeps every one."""

    estimate: np.ndarray
    converged: bool = True


def robust_outcome(
    areas: FhAreas, settings: Settings, stream: RStream, given: Mapping[str, Any]
) -> FhSolution:
    rows, spatial = areas.sampled, settings.correlation == "spatial"
    structure = spatial_structure(areas, given) if spatial else Independent(areas.noise[rows])
    shape = _dense_shape(structure) if isinstance(structure, Spatial) else None
    model = robust.RobustModel(areas.y[rows], areas.design[rows], areas.noise[rows], settings.tuning, shape)
    cycles, limited = Cycles(settings.tolerance, settings.max_iterations), settings.method == "reblupbc"
    if (settings.tuning != _R_TUNING and not spatial) or (
        limited and settings.limit != 1 and settings.mse_type
    ):
        meets("emdi-fh-Q5")
    fit = _checked(cycles(model))

    def predict(fitted: robust.RobustFit) -> np.ndarray:
        return limited_prediction(fitted, settings.limit)[0] if limited else fitted.estimate()

    def refit(direct: np.ndarray) -> Any:
        again = cycles(replace(model, direct=direct), fit)
        return _Refit(predict(robust.fit_robust(again.model) if spatial and not again.converged else again))

    parameters = np.array([fit.area_variance, fit.correlation][: 1 + spatial])
    linear = fit_at(model.direct, model.design, structure, parameters)
    mse = None
    if settings.mse_type == "boot":
        if spatial:
            warn(
                "The draws of the robust spatial bootstrap depend on the signs of eigenvectors, which differ "
                "between machines. These MSEs agree with R's only within Monte Carlo error.",
                EstimateWarning,
            )
        world = replace(linear, synthetic=fit.synthetic)
        replicates = area_replicates(world, _eigen_draws(fit, stream), settings.replicates, refit=refit)
        mse = bootstrap_mse(world, replicates).mse
        report_replicates(replicates, None)
    elif settings.mse_type and limited:
        mse = limited_prediction(fit, settings.limit)[1]
    elif settings.mse_type:
        mse = robust.pseudo_linear_mse(fit, robust.linear_form(fit))
    table = pd.DataFrame([{"correlation": fit.correlation, "variance": fit.area_variance}])
    return FhSolution(
        estimate=areas.everywhere(predict(fit)),
        mse=None if mse is None else areas.everywhere(mse),
        coefficients=fit.coefficients,
        covariance=linear.coefficient_covariance,
        variance=table if spatial else fit.area_variance,
        effects=fit.effects,
        framework={"W": given["corMatrix"]},
    )


def _dense_shape(structure: Spatial) -> robust.Shape:
    size = structure.sampled.size
    if size > robust.MAX_CORRELATED_AREAS:
        raise InputError(
            f"The robust spatial fit needs dense matrices, and takes at most {robust.MAX_CORRELATED_AREAS:,} "
            f"domains, not {size:,}. Use method='reml', or correlation='no'."
        )
    return functools.lru_cache(2)(
        functools.partial(robust.autoregressive_shape, structure.neighbourhood.weights.toarray())
    )


def _checked(fit: robust.RobustFit) -> robust.RobustFit:
    """R's fit, with a warning if it is far from the solution; or that, if R's spatial path broke down."""
    exact = robust.fit_robust(fit.model)
    error = np.abs(fit.estimate() - exact.estimate()) / np.sqrt(fit.model.sampling_variance)
    if error.max() > _NOTICEABLE_ERROR:
        found = (
            f"R's robust iteration stops at a variance of {fit.area_variance:g}, but its equations are solved"
        )
        if fit.model.shape is not None and not fit.converged:
            meets("emdi-fh-Q6")
            warn(f"{found} by {exact.area_variance:g}. This result is that solution.", ConvergenceWarning)
            fit = exact
        else:
            warn(f"{found} by {exact.area_variance:g}. This result follows R. Lower tol.", ConvergenceWarning)
    report_area_variance(exact.converged, exact.area_variance)
    return fit


def _eigen_draws(fit: robust.RobustFit, stream: RStream) -> Draw:
    """Normals mapped through eigenvectors, largest eigenvalue first, as R's multivariate normal draws are."""
    covariance, noise = fit.equations.effect_covariance, fit.model.sampling_variance
    root, order = np.sqrt(covariance[0]) if covariance.ndim == 1 else None, np.argsort(noise, kind="stable")
    if root is None:
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))

    def draw() -> tuple[np.ndarray, np.ndarray]:
        effects, errors = np.dot(root, stream.standard_normal(noise.size)[::-1]), np.empty(noise.size)
        errors[order] = stream.standard_normal(noise.size)[::-1]
        return effects, np.sqrt(noise) * errors

    return draw
