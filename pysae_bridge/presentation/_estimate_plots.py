"""Plots of the estimates themselves. Each takes a view and returns a figure."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysae_bridge._labels import find_labels, index_labels, label_text
from pysae_bridge.presentation._figure import (
    FLAG_COLOURS,
    MOST_NAMED,
    MUTED,
    PALETTE,
    Palette,
    add_legend,
    dots,
    label_axes,
    name_rows,
    new_figure,
    plain,
    tick_format,
)
from pysae_bridge.presentation._view import View, periods_in_order

_MOST_BARS = 400


def comparison(view: View, palette: Palette = PALETTE) -> Figure:
    """Model against direct estimates. A flatter line than the diagonal is shrinkage; a shifted one, bias."""
    direct, estimate = view.numbers("direct"), view.numbers("estimate")
    both = np.isfinite(direct + estimate)
    x, y = direct[both], estimate[both]
    figure, (ax,) = new_figure(6.4, 5.6)
    if view.has("lower") and x.size <= _MOST_BARS:
        lower, upper = view.numbers("lower")[both], view.numbers("upper")[both]
        ax.vlines(x, lower, upper, color=palette.model, alpha=0.3, linewidth=1, label="interval")
    dots(ax, x, y, palette.model, label="area")
    low, high = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot([low, high], [low, high], color=MUTED, linewidth=1, linestyle="--", label="model = direct")
    if x.size > 2 and np.ptp(x) > 0:
        slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1)
        ends = np.array([x.min(), x.max()])
        line = y.mean() + slope * (ends - x.mean())
        ax.plot(ends, line, color=palette.direct, linewidth=1.6, label=f"fitted line, slope {slope:.2f}")
    ax.set(xlim=(low, high), ylim=(low, high))
    label_axes(ax, f"Model against direct: {view.caption}", "Direct estimate", "Model estimate")
    add_legend(figure)
    return figure


def cv(view: View, palette: Palette = PALETTE, *, measure: str = "cv") -> Figure:
    """The CV (or the MSE) of each area before and after modelling, the best measured areas first."""
    after = view.numbers(measure)
    before = view.numbers("direct_cv" if measure == "cv" else "direct_variance")
    paired = bool(np.isfinite(before).any())
    order = np.lexsort((after, before, ~view.in_sample))
    order = order[np.isfinite(after[order]) | np.isfinite(before[order])]
    before, after, sampled = before[order], after[order], view.in_sample[order]
    rank = np.arange(1, order.size + 1)
    figure, (ax,) = new_figure()
    if paired:
        if rank.size <= _MOST_BARS:
            ax.vlines(rank, after, before, color=MUTED, alpha=0.35, linewidth=0.8)
        dots(ax, rank, before, palette.direct, label="direct")
    name = "model" if paired else "sampled area"
    dots(ax, rank[sampled], after[sampled], palette.model, among=rank.size, label=name)
    if not sampled.all():
        style = {"marker": "s", "label": "unsampled area"}
        dots(ax, rank[~sampled], after[~sampled], palette.unsampled, among=rank.size, **style)
    if measure == "cv" and view.rules is not None:
        for flag, limit in (("caution", view.rules.caution_cv), ("suppress", view.rules.suppress_cv)):
            if limit is not None:
                ax.axhline(
                    limit, color=FLAG_COLOURS[flag], linewidth=1, linestyle="--", label=f"{flag} above"
                )
    # One estimate near 0 has a CV that would flatten all the others.
    top = 3 * np.nanquantile(np.r_[before, after], 0.9)
    beyond = rank[(before > top) | (after > top)]
    if beyond.size and top > 0:
        name = f"{beyond.size} above the scale"
        dots(ax, beyond, np.full(beyond.size, top), MUTED, marker="^", clip_on=False, label=name)
        ax.set_ylim(top=top)
    axis = "Coefficient of variation" if measure == "cv" else "Mean squared error"
    ax.set_ylim(0, ax.get_ylim()[1] * (1 if beyond.size else 1.05))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if measure == "cv":
        ax.yaxis.set_major_formatter(tick_format(percent=True))
    short = measure.upper()
    title = f"{short} before and after modelling" if paired else f"{short} by area"
    label_axes(ax, f"{title}: {view.caption}", f"Areas, by {'direct ' if paired else ''}{short}", axis)
    add_legend(figure)
    return figure


def intervals(view: View, palette: Palette = PALETTE) -> Figure:
    """Every estimate with its interval, in order; areas are named while their names can be read."""
    estimate = view.numbers("estimate")
    order = np.argsort(estimate, kind="stable")[: np.isfinite(estimate).sum()]
    estimate, lower, upper, direct = (
        view.numbers(c)[order] for c in ("estimate", "lower", "upper", "direct")
    )
    sampled, count = view.in_sample[order], order.size
    rank = np.arange(1, count + 1)
    named = count <= MOST_NAMED
    figure, (ax,) = new_figure(7.0, max(2.8, 1.4 + 0.15 * count) if named else 4.6)

    def placed(rows: np.ndarray | slice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (values[rows], rank[rows]) if named else (rank[rows], values[rows])

    compared = bool(np.isfinite(direct).any())
    if compared and count <= _MOST_BARS:
        dots(ax, *placed(slice(None), direct), palette.direct, marker="D", markersize=3.5, label="direct")
    groups = [
        (sampled, palette.model, "o", "model" if compared else "sampled area"),
        (~sampled, palette.unsampled, "s", "unsampled area"),
    ]
    for rows, colour, marker, name in groups:
        if rows.any():
            # Thousands of bars merge into a band; every tenth or hundredth shows its width as well.
            bars = np.flatnonzero(rows)[:: max(1, count // 3000)]
            width, alpha = (1.4, 0.6) if named else (1.0, 0.4) if count <= _MOST_BARS else (0.5, 0.15)
            draw = ax.hlines if named else ax.vlines
            draw(rank[bars], lower[bars], upper[bars], color=colour, alpha=alpha, linewidth=width)
            dots(ax, *placed(rows, estimate), colour, among=count, marker=marker, label=name)
    value = "Estimate and interval" if view.has("lower") else "Estimate"
    title = f"Estimates by area: {view.caption}"
    if named:
        name_rows(ax, label_text(view.rows["domain"].gather(order)))
        label_axes(ax, title, value)
    else:
        label_axes(ax, title, f"{count:,} areas, by estimate", value)
    add_legend(figure)
    return figure


def series(view: View, palette: Palette = PALETTE) -> Figure:
    """Each area's estimates over time: named lines for a few areas, a median and faint lines for many."""
    periods = periods_in_order(view.rows["period"])
    areas = index_labels(view.rows["domain"])
    values = np.full((len(areas), len(periods)), np.nan)
    values[areas.codes, find_labels(view.rows["period"], periods)] = view.numbers("estimate")
    time = np.arange(len(periods))
    figure, (ax,) = new_figure()
    if len(areas) <= 10:
        for label, line in zip(label_text(areas.labels), values, strict=True):
            # A legend leaves out labels that begin with an underscore.
            ax.plot(time, line, marker="o", markersize=3.5, linewidth=1.4, label=f" {plain(label, 24)}")
    else:
        shown = values[:: max(1, len(areas) // 300)]
        name = "area" if len(shown) == len(areas) else f"{len(shown)} of {len(areas):,} areas"
        lines = [np.column_stack([time, line]) for line in shown]
        alpha = max(0.12, min(0.5, 15 / len(shown)))
        ax.add_collection(LineCollection(lines, color=palette.model, alpha=alpha, linewidth=0.8, label=name))
        median = pl.DataFrame(values, orient="row").fill_nan(None).median().to_numpy()[0]
        ax.plot(time, median, color=palette.direct, linewidth=2.4, label="median of the areas")
    step = -(-len(periods) // 8)
    ax.set_xticks(time[::step], [plain(period, 12) for period in label_text(periods)[::step]])
    label_axes(ax, f"Estimates over time: {view.caption}", "Period", "Estimate")
    add_legend(figure)
    return figure
