"""Plots of allocations, after the figures of Longford (2006)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysae_bridge.presentation._figure import add_legend, label_axes, new_figure

_SYMBOLS = {"exponent": "q", "national_priority": "G", "variance_ratio": "ω"}
_AXES = {
    "exponent": "Priority exponent q",
    "national_priority": "National priority G",
    "variance_ratio": "Variance ratio ω",
}
_MOST_IN_LEGEND = 12


def plot_allocation(table: pl.DataFrame, size: np.ndarray) -> Figure:
    figure, (left, right) = new_figure(10, columns=2)
    left.plot(size, table["n"], "o", label="Allocated")
    ordered = np.sort(size)
    left.plot(ordered, ordered / size.sum() * table["n"].to_numpy().sum(), "--", label="Proportional")
    label_axes(left, "Sample size", "Population")
    right.plot(size, table["standard_error"], "o")
    label_axes(right, "Expected standard error", "Population")
    for axes in (left, right):
        axes.set(xscale="log" if size.max() > 10 * size.min() else "linear", ylim=(0, None))
    add_legend(figure)
    return figure


def plot_sizes(table: pl.DataFrame, settings: Sequence[str], size: np.ndarray) -> Figure:
    figure, panels = new_figure(10, columns=2)
    order = np.argsort(size)
    for axes, scale in zip(panels, ("linear", "log"), strict=True):
        for label, rows in _curves(table, settings):
            axes.plot(size[order], rows["exact"].to_numpy()[order], ".-", label=label)
        label_axes(axes, f"Sample size, {scale} scale", "Population")
    panels[1].set(xscale="log", yscale="log")
    _legend(figure)
    return figure


def plot_national(national: pl.DataFrame, settings: Sequence[str]) -> Figure:
    figure, (axes,) = new_figure()
    _along_longest(axes, national, settings, "exact_national_standard_error", "National standard error")
    _legend(figure)
    return figure


def plot_domains(table: pl.DataFrame, settings: Sequence[str], domains: pl.Series) -> Figure:
    figure, panels = new_figure(3 + 2.7 * len(domains), columns=len(domains))
    for axes, domain in zip(panels, domains, strict=True):
        _along_longest(
            axes, table.filter(pl.col("domain") == domain), settings, "exact", f"Sample size in {domain}"
        )
    _legend(figure)
    return figure


def _along_longest(axes: Axes, table: pl.DataFrame, settings: Sequence[str], column: str, title: str) -> None:
    """A curve along the setting with the most values, for each combination of the others."""
    along = max(settings, key=lambda name: table[name].n_unique())
    for label, rows in _curves(table, [name for name in settings if name != along]):
        axes.plot(rows[along], rows[column], ".-", label=label)
    label_axes(axes, title, _AXES[along])


def _curves(table: pl.DataFrame, settings: Sequence[str]) -> Iterator[tuple[str, pl.DataFrame]]:
    groups = table.partition_by(settings, maintain_order=True) if settings else [table]
    for rows in groups:
        yield ", ".join(f"{_SYMBOLS[name]} = {rows[name][0]:g}" for name in settings), rows


def _legend(figure: Figure) -> None:
    if 1 < len(figure.axes[0].lines) <= _MOST_IN_LEGEND:
        add_legend(figure)
