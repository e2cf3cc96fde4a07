"""The result of `fay_herriot`: putting labels and the original scale back, and checks of the fit."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, resolve_seed, warn, whole_number
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import (
    FitResult,
    coefficient_table,
    diagnosis_table,
    estimate_table,
    normal_quantile,
)
from pysae_bridge._screening import warn_if_out_of_range
from pysae_bridge._tables import where
from pysae_bridge.area._scales import way_back
from pysae_bridge.area._settings import AreaSettings
from pysae_bridge.area._solution import AreaSolution, named_columns, report_replicates
from pysae_bridge.area._table import AreaTable
from pysae_native.area import diagnostics
from pysae_native.area.bootstrap import area_replicates, parametric_draws
from pysae_native.area.criteria import bootstrap_criteria
from pysae_native.area.joint_errors import independent_errors
from pysae_native.replicates.joint import DeferredErrors, JointErrors


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FayHerriotResult(FitResult):
    """Area-level estimates with their model.

    Attributes
    ----------
    details
        `direct`, `direct_variance`, `synthetic` (the estimate without the area's own sample) and
        `shrinkage` (the weight of the direct estimate), row by row with `estimates`.
    formula, domain
        The formula that was fitted, and the name of the column of area labels.
    """

    formula: str
    domain: str
    _table: AreaTable
    _solution: AreaSolution

    def diagnose(self) -> pl.DataFrame:
        """Tests of the fit, on the scale of the model: `test, statistic, df, p_value`.

        A small p-value speaks against the model, except for `area_effects`, where it speaks for area
        effects. A test that these data do not allow is left out.

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
        >>> fit = sb.fay_herriot("~ employed", country.districts, domain="district", direct=direct)
        >>> fit.diagnose()["test"].to_list()[:3]
        ['area_effects', 'brown_goodness_of_fit', 'brown_coverage']
        """
        table, solution, found = self._table, self._solution, {}
        y, noise, estimate = (
            v[table.sampled] for v in (table.direct, table.sampling_variance, solution.estimate)
        )
        if "area_effects" in self.diagnostics:
            freedom = y.size - len(table.names)
            found["area_effects"] = diagnostics.chi_squared(self.diagnostics["area_effects"], freedom)
        if solution.mse is not None:
            mse = solution.mse[table.sampled]
            found["brown_goodness_of_fit"] = diagnostics.brown_test(y, noise, estimate, mse)
            found["brown_coverage"] = diagnostics.overlap_test(y, noise, estimate, mse)
        if solution.shrinkage is not None:
            total = solution.effect_variance[table.sampled] + noise
            fitted, design = solution.synthetic[table.sampled], table.design[table.sampled]
            found["curvature"] = diagnostics.curvature_test(y, design, total, fitted)
            found["variance_dependence"] = diagnostics.dependence_test(y, design, total, noise)
        found["unequal_spread"] = diagnostics.spread_test(solution.standardised, noise)
        found["normality"] = diagnostics.normality_test(solution.standardised)
        skewness, kurtosis = diagnostics.shape_moments(solution.standardised)
        found |= {"skewness": diagnostics.Statistic(skewness), "kurtosis": diagnostics.Statistic(kurtosis)}
        rows = [(name, *asdict(test).values()) for name, test in found.items() if np.isfinite(test.value)]
        return diagnosis_table(rows)

    def information_criteria(self, *, replicates: int = 0, seed: int | None = None) -> dict[str, float]:
        """`aic`, `bic` and `kic`; with `replicates`, also their bootstrap variants and the `seed` used.

        The variants are `aicc`, `aicb1`, `aicb2`, `kicc`, `kicb1` and `kicb2`. All use the full likelihood
        on the scale of the model. To compare formulas, fit each with `method="ml"`.

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
        >>> districts = country.districts
        >>> fit = sb.fay_herriot("~ employed", districts, domain="district", direct=direct, method="ml")
        >>> list(fit.information_criteria())
        ['aic', 'bic', 'kic']
        """
        if "aic" not in self.diagnostics:
            raise InputError("Robust and measurement-error fits have no likelihood. Refit with method='ml'.")
        criteria = {name: self.diagnostics[name] for name in ("aic", "bic", "kic")}
        if whole_number("replicates", replicates) == 0:
            return criteria
        if self._solution.refit is None:
            raise InputError("The bootstrap criteria need independent area effects. Leave replicates out.")
        fit, seed = self._solution.refit(), resolve_seed(seed)
        drawn = area_replicates(fit, parametric_draws(fit, np.random.default_rng(seed)), int(replicates))
        criteria |= asdict(bootstrap_criteria(fit, drawn))
        report_replicates(drawn, seed)
        return {**criteria, "seed": seed}


@dataclass(frozen=True, eq=False)
class _Figures:
    """What is published of each area, on the original scale."""

    estimate: np.ndarray
    mse: np.ndarray | None
    interval: tuple[np.ndarray, np.ndarray] | None
    details: dict[str, np.ndarray]
    in_sample: np.ndarray


def build_result(
    original: AreaTable, table: AreaTable, solution: AreaSolution, settings: AreaSettings
) -> FayHerriotResult:
    """`table` is `original` on the scale of the model."""
    figures, limits = _figures(original, table.sampled, solution, settings), table.limits
    if table.exact is not None:
        figures = _with_exact(figures, table.exact)
    outside = (figures.estimate < limits[0]) | (figures.estimate > limits[1])
    if outside.any():
        warn(
            f"The estimate is outside the range of the survey's values, {limits[0]:g} to {limits[1]:g}, in "
            f"{where(outside, table.labels)}. Use transform='arcsine' for a rate, or 'log' for an amount.",
            EstimateWarning,
        )
    elif np.isinf(limits).all():
        warn_if_out_of_range(figures.estimate, original.direct, lambda rows: where(rows, table.labels))
    rows = slice(None) if table.sampled.all() else table.sampled
    labels = table.labels if isinstance(rows, slice) else table.labels.filter(rows)
    return FayHerriotResult(
        title="Fay-Herriot model",
        facts=_facts(table, figures.in_sample, solution, settings),
        estimates=table.spelt_out(
            estimate_table(
                table.labels,
                table.indicator,
                figures.estimate,
                figures.mse,
                table.n,
                figures.in_sample,
                confidence=settings.confidence,
                interval=figures.interval,
                limits=limits,
            )
        ),
        details=named_columns(None, **figures.details),
        coefficients=coefficient_table(table.names, solution.coefficients, solution.covariance),
        variance_components=solution.variance_components,
        converged=solution.converged,
        on_boundary=solution.on_boundary,
        residuals=table.spelt_out(named_columns(labels, **_residuals(table.direct, solution, rows))),
        effects=table.spelt_out(named_columns(labels, **_effects(solution, rows))),
        diagnostics=solution.diagnostics,
        formula=str(table.formula),
        domain=table.labels.name,
        _record=ResultRecord(
            domain=table.crossing.columns,
            limits={table.indicator: limits},
            confidence=settings.confidence,
            errors=_joint_errors(table, solution),
        ),
        _table=table,
        _solution=solution,
    )


def _joint_errors(table: AreaTable, solution: AreaSolution) -> JointErrors | None:
    """The errors on the model's scale. To first order, those on the original one are correlated alike."""
    if solution.mse is None or solution.shrinkage is None:
        return solution.errors
    return DeferredErrors(
        independent_errors, (table.design, solution.shrinkage, solution.covariance, solution.mse)
    )


def _figures(
    original: AreaTable, sampled: np.ndarray, solution: AreaSolution, settings: AreaSettings
) -> _Figures:
    estimate, synthetic = solution.estimate, solution.synthetic
    mse, interval = solution.mse, solution.interval
    if interval is None and solution.interval_mse is not None:
        with np.errstate(invalid="ignore"):
            margin = normal_quantile(settings.confidence) * np.sqrt(solution.interval_mse)
        interval = (estimate - margin, estimate + margin)
    if (back := way_back(settings.transform)) is not None:
        estimate = back.estimate(solution.estimate, solution.leading)
        synthetic = back.estimate(synthetic, solution.effect_variance)
        if interval is not None:
            interval = (back.scale.inverse(interval[0]), back.scale.inverse(interval[1]))
        if solution.original_mse is not None:
            mse = solution.original_mse
        elif mse is not None:
            mse = back.scale.squared_error(estimate, solution.estimate, mse)
    details = {"direct": original.direct, "direct_variance": original.sampling_variance}
    details["synthetic"] = synthetic
    if solution.shrinkage is not None:
        details["shrinkage"] = solution.shrinkage
    return _Figures(estimate, mse, interval, details, sampled)


def _with_exact(figures: _Figures, exact: np.ndarray) -> _Figures:
    """A wholly sampled area needs no model."""
    known = ~np.isnan(exact)
    values: dict[str, Any] = {"direct": exact, "direct_variance": 0.0, "shrinkage": 1.0}
    interval = figures.interval
    if interval is not None:
        interval = (np.where(known, exact, interval[0]), np.where(known, exact, interval[1]))
    return _Figures(
        np.where(known, exact, figures.estimate),
        None if figures.mse is None else np.where(known, 0.0, figures.mse),
        interval,
        {name: np.where(known, values.get(name, own), own) for name, own in figures.details.items()},
        figures.in_sample | known,
    )


def _facts(
    table: AreaTable, in_sample: np.ndarray, solution: AreaSolution, settings: AreaSettings
) -> dict[str, Any]:
    n_sampled, n_fitted = int(np.count_nonzero(in_sample)), int(np.count_nonzero(table.sampled))
    facts = {
        "formula": str(table.formula),
        "sampled areas": n_sampled,
        "unsampled areas": in_sample.size - n_sampled,
        **(
            {"wholly sampled areas, left out of the fit": n_sampled - n_fitted}
            if n_sampled > n_fitted
            else {}
        ),
        **solution.facts,
    }
    basis = facts.pop("intervals", "normal, from the MSE" if solution.interval_mse is not None else None)
    if settings.transform is not None:
        way = "bias-corrected" if settings.transform.bias_corrected else "plain"
        facts["transform"] = f"{settings.transform.name}, with the {way} back-transformation"
        if solution.original_mse is not None and solution.interval is None:
            basis = "normal, from the analytic MSE"
        basis = basis and f"{basis} on the {settings.transform.name} scale"
    return {**facts, "intervals": basis or "none", "confidence": settings.confidence}


def _residuals(direct: np.ndarray, solution: AreaSolution, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    fitted = solution.synthetic[rows]
    columns = {"fitted": fitted, "residual": direct[rows] - fitted, "standardised": solution.standardised}
    return columns if solution.influence is None else {**columns, "influence": solution.influence}


def _effects(solution: AreaSolution, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    effect = (solution.estimate - solution.synthetic)[rows]
    variance = np.maximum(solution.effect_variance - solution.leading, 0.0)[rows]
    standardised = np.divide(effect, np.sqrt(variance), out=np.zeros_like(effect), where=variance > 0)
    return {"effect": effect, "standardised": standardised}
