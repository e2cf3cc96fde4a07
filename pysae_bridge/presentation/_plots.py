"""Choosing a plot by name, and saying which ones a result or a fit allows."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from pysae_bridge._errors import InputError, choice, listing
from pysae_bridge._results import Fit, Result
from pysae_bridge.census._result import CensusResult
from pysae_bridge.presentation import _estimate_plots, _model_plots
from pysae_bridge.presentation._figure import label_axes, saved
from pysae_bridge.presentation._flags import PublicationRules, read_rules
from pysae_bridge.presentation._rank_plot import can_rank, ranks, with_ranks
from pysae_bridge.presentation._view import View, choose_view, full_table, within

ESTIMATE_PLOTS = {
    "comparison": _estimate_plots.comparison,
    "intervals": _estimate_plots.intervals,
    "cv": _estimate_plots.cv,
    "series": _estimate_plots.series,
}
MODEL_PLOTS = {
    "qq": _model_plots.qq,
    "residuals": _model_plots.residuals,
    "influence": _model_plots.influence,
}
_NEEDS = {
    "comparison": "direct estimates beside the model's",
    "intervals": "estimates",
    "cv": "an MSE",
    "series": "several periods",
    "ranks": "the MSEs of several areas",
    "qq": "a model's standardised errors or effects",
    "residuals": "a model's residuals",
    "influence": "a model's Cook's distances",
}


def estimate_kinds(view: View) -> list[str]:
    """The plots for which these rows have the figures."""
    possible = {
        "comparison": bool(np.isfinite(view.numbers("direct") + view.numbers("estimate")).any()),
        "intervals": view.has("estimate"),
        "cv": view.has("cv"),
        "series": view.has("estimate") and "period" in view.rows.columns,
    }
    return [kind for kind in ESTIMATE_PLOTS if possible[kind]]


def model_kinds(fit: object) -> list[str]:
    """The diagnostic plots for which this object has the figures."""
    if not isinstance(fit, Fit):
        return []
    possible = {
        "qq": bool(_model_plots.standardised(fit)),
        "residuals": _model_plots.finite(fit.residuals, "fitted", "standardised").height > 0,
        "influence": _model_plots.finite(fit.residuals, "influence").height > 0,
    }
    return [kind for kind in MODEL_PLOTS if possible[kind]]


def fit_behind(subject: object) -> Fit | None:
    """A fit itself, or the model that made a prediction."""
    if isinstance(subject, CensusResult):
        return subject.model
    return subject if isinstance(subject, Fit) else None


def by_outcome(fit: Fit) -> dict[str, Fit]:
    """The residuals and effects of each outcome of a multivariate fit. Any other fit is one unnamed part."""
    if "indicator" not in fit.residuals.columns or fit.residuals["indicator"].n_unique() < 2:
        return {"": fit}

    def rows(table: pl.DataFrame, outcome: str) -> pl.DataFrame:
        return table.filter(pl.col("indicator") == outcome) if "indicator" in table.columns else table

    return {
        outcome: Fit(
            title=fit.title,
            coefficients=fit.coefficients,
            variance_components=fit.variance_components,
            converged=fit.converged,
            residuals=rows(fit.residuals, outcome),
            effects=rows(fit.effects, outcome),
        )
        for outcome in fit.residuals["indicator"].unique(maintain_order=True)
    }


def diagnostic(kind: str, fit: Fit, outcome: str) -> Figure:
    """One of the `MODEL_PLOTS` for a part of `by_outcome`."""
    figure = MODEL_PLOTS[kind](fit)
    for ax in figure.axes if outcome else ():
        label_axes(ax, f"{ax.get_title('left')}: {outcome}", ax.get_xlabel(), ax.get_ylabel())
    return figure


def plot_result(
    result: Result,
    kind: str | None = None,
    *,
    indicator: str | None = None,
    period: Any = None,
    level: str | None = None,
    where: str | None = None,
    flags: PublicationRules | bool | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw one indicator of a result; by default against the direct estimates, if it has them."""
    if kind is not None:
        kind = choice("kind", kind, _NEEDS)
    if where is not None and kind in MODEL_PLOTS:
        raise InputError(f"The plot '{kind}' shows the whole fit. Leave where= out.")
    result, rules = within(result, where), read_rules(flags)
    # The CV plot shows why estimates are suppressed, and gives none of them away.
    table = full_table(result, rules, intact=kind == "cv")
    view = choose_view(
        table,
        rules,
        indicator=indicator,
        period=period,
        level=level,
        where=where,
        every_period=kind == "series",
    )
    fit = fit_behind(result)
    kind = _possible(kind, estimate_kinds(view) + ["ranks"] * can_rank(result, view) + model_kinds(fit))
    if kind == "ranks":
        return saved(ranks(with_ranks(result, view)), path)
    if kind in MODEL_PLOTS and fit is not None:
        parts = by_outcome(fit)
        outcome = view.rows["indicator"][0] if view.rows["indicator"][0] in parts else next(iter(parts))
        _possible(kind, model_kinds(parts[outcome]))
        return saved(diagnostic(kind, parts[outcome], outcome), path)
    return saved(ESTIMATE_PLOTS[kind](view), path)


def plot_fit(fit: Fit, kind: str | None = None, *, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a diagnostic of a fit; by default the Q-Q plots."""
    kind = _possible(None if kind is None else choice("kind", kind, MODEL_PLOTS), model_kinds(fit))
    return saved(MODEL_PLOTS[kind](fit), path)


def _possible(kind: str | None, kinds: list[str]) -> str:
    if not kinds:
        raise InputError("There is nothing to plot: every figure is missing or suppressed.")
    if kind is not None and kind not in kinds:
        raise InputError(
            f"The plot '{kind}' needs {_NEEDS[kind]}, which this result lacks. It allows {listing(kinds, 9)}."
        )
    return kind or kinds[0]
