"""Plots of a simulation study."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysae_bridge._errors import InputError, choice, listing, one_or_several
from pysae_bridge._labels import find_labels
from pysae_bridge._tables import as_series
from pysae_bridge._unused import warn_unused
from pysae_bridge.evaluation._evaluation import Evaluation
from pysae_bridge.presentation._figure import (
    INK,
    MUTED,
    PALETTE,
    add_legend,
    dots,
    label_axes,
    new_figure,
    plain,
    tick_format,
)

# A sample size that came up less often than this gives a point that is mostly noise.
_FEWEST_SAMPLES = 5


def plot_evaluation(study: Evaluation, kind: str, domain: Any, estimators: Sequence[str] | None) -> Figure:
    known = study.table["estimator"].unique(maintain_order=True).to_list()
    asked = None if estimators is None else one_or_several(estimators)
    names = known if asked is None else [choice("estimators", name, known) for name in asked]
    if choice("kind", kind, ("overall", "conditional")) == "overall":
        warn_unused("Pass kind='conditional' to plot one domain.", domain=domain)
        return _overall(study.domains, names)
    return _conditional(study, names, domain)


def _overall(domains: pl.DataFrame, names: list[str]) -> Figure:
    figure, panels = new_figure(11, 1.9 + 0.42 * len(names), columns=3)
    scores = {
        "Absolute relative bias": pl.col("relative_bias").abs(),
        "Relative RMSE": pl.col("relative_rmse"),
        "Coverage of the intervals": pl.col("coverage"),
    }
    for axes, (title, score) in zip(panels, scores.items(), strict=True):
        for row, name in enumerate(names):
            values = domains.filter(estimator=name).select(score).to_series().drop_nulls().to_numpy()
            if not values.size:
                axes.text(0.5, row, "none", transform=axes.get_yaxis_transform(), color=MUTED, va="center")
                continue
            scatter = 0.44 * (np.arange(values.size) * 0.618 % 1 - 0.5)
            dots(axes, values, row + scatter, PALETTE.model, alpha=0.45, label="A domain")
            axes.plot(
                values.mean(), row, "|", color=INK, markersize=20, markeredgewidth=2, label="Their mean"
            )
        axes.set_yticks(range(len(names)), [plain(name, 30) if axes is panels[0] else "" for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.xaxis.set_major_formatter(tick_format(percent=True))
        label_axes(axes, title)
    add_legend(figure, panels[0].get_legend_handles_labels()[0][:2])
    return figure


def _conditional(study: Evaluation, names: list[str], domain: Any) -> Figure:
    domains = study.domains.filter(estimator=names[0]).sort("n", maintain_order=True)
    position = (
        domains.height // 2
        if domain is None
        else find_labels(as_series([domain], "domain"), domains["domain"])[0]
    )
    if position < 0:
        raise InputError(
            f"domain={domain!r} is not in the study, whose domains are {listing(domains['domain'])}."
        )
    label, expected = domains["domain"][int(position)], domains["n"][int(position)]
    rows = study.conditional.filter(pl.col("domain") == label)
    rows = rows.filter(pl.col("samples") >= pl.col("samples").max().clip(upper_bound=_FEWEST_SAMPLES))
    figure, panels = new_figure(11, 4.8, columns=2)
    titles = {"relative_bias": "Relative bias", "relative_rmse": "Relative RMSE"}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for name, marker in zip(names, itertools.cycle("os^vDPX*"), strict=False):
            own = rows.filter(estimator=name)
            axes.plot(
                own["n"], own[column], marker=marker, markersize=4.5, linewidth=1.2, label=plain(name, 30)
            )
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.axvline(expected, color=MUTED, linewidth=0.8, linestyle=":")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.yaxis.set_major_formatter(tick_format(percent=True))
        label_axes(axes, f"{title} in {label}", "Sample size in the domain (dotted: its mean)")
    add_legend(figure)
    return figure
