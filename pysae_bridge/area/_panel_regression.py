"""The Choudhry-Hidiroglou regression with autocorrelated errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    choice,
    listing,
    records_warnings,
    switch,
    warn,
)
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import FitResult, coefficient_table, estimate_table, normal_quantile
from pysae_bridge._screening import warn_if_out_of_range
from pysae_bridge._tables import Table, where
from pysae_bridge.area._panel import Panel, read_panel
from pysae_bridge.area._solution import named_columns
from pysae_bridge.area._table import prepare_areas
from pysae_bridge.formula import INTERCEPT, check_rank
from pysae_native.area.serial_regression import SerialFit, fit_serial_regression
from pysae_native.area.structure import CORRELATION_LIMIT


@records_warnings
def choudhry_hidiroglou(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    period: str,
    sample_size: str | None = None,
    periods: Sequence[Any] | None = None,
    equal_variances: bool = False,
    method: str = "reml",
    confidence: float = 0.95,
    missing: str = "error",
) -> FitResult:
    """Smooth long series of direct estimates by the regression of Choudhry and Hidiroglou (1987).

    Each area has a fixed level and its own error variance, and the errors follow one AR(1). No sampling
    variances are needed. A row's estimate is its fitted value plus the autocorrelation times the residual
    of the period before. With known sampling variances, `rao_yu` is the more precise.

    Parameters
    ----------
    formula
        The direct estimate and covariates that change over time. The areas' levels are added.
    data
        One row per area and period. Rows may be absent; one without a direct estimate is predicted.
    domain, period, sample_size
        The columns of area labels, period labels and, if known, sample sizes. `domain` may cross several.
    periods
        All periods in order, if the labels do not show it; see `rao_yu`.
    equal_variances
        Give all areas one error variance, for series too short to estimate one each.
    method
        `"reml"` or `"ml"`. On short series ML makes the autocorrelation and the variances too small.
    confidence
        The level of the normal intervals.
    missing
        `"drop"` leaves out rows that lack a covariate, and says how many.

    Returns
    -------
    FitResult
        `mse` is the variance of the estimate about the area's regression line, and `forecast_mse` in
        `details` its error as a forecast of the direct estimate. `variance_components` has
        `time_correlation`, and `time`, the mean of the `innovation_variance` that `effects` gives by area.

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> random = np.random.RandomState(1)
    >>> panel = {"area": np.repeat(range(5), 24), "month": np.tile(range(24), 5)}
    >>> panel["x"] = random.normal(size=120)
    >>> panel["rate"] = panel["area"] + 2 * panel["x"] + random.normal(size=120)
    >>> fit = sb.choudhry_hidiroglou("rate ~ x", panel, domain="area", period="month")
    >>> fit.coefficients["term"].to_list(), fit.effects.height
    (['(Intercept)', 'x'], 5)
    """
    method = choice("method", method, ("reml", "ml"))
    normal_quantile(confidence)
    switch("equal_variances", equal_variances)
    table = prepare_areas(
        formula,
        data,
        domain=domain,
        period=period,
        sample_size=sample_size,
        missing=missing,
        needs_variances=False,
    )
    panel = read_panel(table, periods)
    order, names = panel.order, [name for name in table.names if name != INTERCEPT]
    direct, sampled, labels = table.direct[order], table.sampled[order], table.labels.gather(order)
    design = table.design[order][:, [name != INTERCEPT for name in table.names]]
    _check_series(panel, direct, design, names, equal_variances)
    fit = fit_serial_regression(
        direct,
        design,
        panel.area,
        panel.periods.times[panel.period],
        restricted=method == "reml",
        equal_variances=equal_variances,
        positive=panel.sign_unknown,
    )
    warn_if_out_of_range(fit.estimate, direct, lambda rows: where(rows, labels))
    when, n = panel.periods.labels.gather(panel.period), None if table.n is None else table.n[order]
    return FitResult(
        title="Choudhry-Hidiroglou regression",
        facts={
            "formula": str(table.formula),
            "areas": len(panel.areas),
            "periods": panel.periods.times.size,
            "error variances": "equal" if equal_variances else "one per area",
            "method": method.upper(),
            "MSE": "variance about the regression line, at the estimated parameters",
            "confidence": confidence,
        },
        estimates=table.spelt_out(
            estimate_table(
                labels,
                table.indicator,
                fit.estimate,
                fit.variance,
                n,
                sampled,
                confidence=confidence,
                period=when,
            )
        ),
        details=named_columns(direct=direct, synthetic=fit.fitted, forecast_mse=fit.forecast_mse),
        coefficients=coefficient_table([INTERCEPT, *names], fit.coefficients, fit.coefficient_covariance),
        variance_components={
            "time": float(fit.innovation_variance.mean()),
            "time_correlation": fit.correlation,
        },
        converged=fit.converged,
        on_boundary=_report(fit, panel),
        residuals=table.spelt_out(
            named_columns(
                labels.filter(sampled),
                fitted=fit.fitted[sampled],
                residual=(direct - fit.fitted)[sampled],
                standardised=fit.standardised,
                period=when.filter(sampled),
            )
        ),
        effects=table.spelt_out(
            named_columns(
                panel.areas,
                effect=fit.effects,
                standardised=fit.effects / (fit.effects.std() or 1.0),
                innovation_variance=fit.innovation_variance,
            )
        ),
        diagnostics={"log_likelihood": fit.log_likelihood},
        _record=ResultRecord(
            domain=table.crossing.columns, period=period, confidence=confidence, errors=fit.errors
        ),
    )


def _check_series(
    panel: Panel, direct: np.ndarray, design: np.ndarray, names: list[str], equal: bool
) -> None:
    """Refuse series from which a level, a slope or a variance cannot be estimated."""
    sampled = ~np.isnan(direct)
    area, columns = panel.area[sampled], np.column_stack([design, direct])[sampled]
    counts = np.bincount(area, minlength=len(panel.areas))
    if not counts.all():
        raise InputError(
            f"The areas {listing(panel.areas.filter(counts == 0))} have no direct estimate in any period, so "
            "their fixed levels are unknown. Remove them, or use rao_yu, which predicts such areas."
        )
    if panel.lags.size < 2:
        raise InputError(
            "The autocorrelation needs areas that are sampled in at least 3 periods. Add periods."
        )
    starts = np.cumsum(counts) - counts
    changes = columns - columns[starts][area]
    constant = np.abs(changes[:, :-1]).max(axis=0) <= 1e-10 * np.abs(columns[:, :-1]).max(axis=0)
    if constant.any():
        raise InputError(
            f"The covariates {listing(np.array(names)[constant])} do not change over time, so the areas' "
            "levels already hold them. Remove them from the formula."
        )
    check_rank(np.delete(changes[:, :-1], starts, axis=0), names, rows="changes within areas", spare=2)
    if equal:
        exact = np.full(counts.size, _fits_exactly(changes))
    else:
        exact = np.array([_fits_exactly(part) for part in np.split(changes, starts[1:])])
    if exact.any():
        remedy = "Check the outcome." if equal else "Pass equal_variances=True, or use fewer covariates."
        raise InputError(
            f"The covariates can fit the series of the areas {listing(panel.areas.filter(exact))} exactly, "
            f"as it is too short or too regular, so its error variance cannot be estimated. {remedy}"
        )


def _fits_exactly(columns: np.ndarray) -> bool:
    """Whether the last column is a combination of the others."""
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(lengths, lengths, 1.0)
    slopes = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0]
    return bool(np.linalg.norm(scaled[:, -1] - scaled[:, :-1] @ slopes) < 1e-9)


def _report(fit: SerialFit, panel: Panel) -> bool:
    """Warn of how the fit ended, and return whether that is on a bound."""
    if not fit.converged:
        warn(
            "The error variances did not converge, so the results are not to be trusted. Pass "
            "equal_variances=True, or use fewer covariates.",
            ConvergenceWarning,
        )
    on_boundary = abs(fit.correlation) == CORRELATION_LIMIT or (panel.sign_unknown and fit.correlation == 0)
    if on_boundary:
        warn(
            f"'time_correlation' is estimated as {fit.correlation:g}, a limit of its search, where the MSE "
            "is not reliable. Look for a trend that the covariates miss.",
            BoundaryWarning,
        )
    return on_boundary
