"""Plots that check a model's assumptions. Each takes a fit and returns a figure."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from pysae_bridge._labels import label_text
from pysae_bridge._results import Fit
from pysae_bridge.presentation._figure import (
    INK,
    MUTED,
    PALETTE,
    Palette,
    add_legend,
    dots,
    label_axes,
    new_figure,
    plain,
)

_MOST_POINTS = 20_000


def finite(table: pl.DataFrame, *names: str) -> pl.DataFrame:
    """The rows in which all these columns are known; none, if the table lacks one."""
    if not set(names) <= set(table.columns):
        return pl.DataFrame(schema=dict.fromkeys(names, pl.Float64))
    return table.filter(pl.col(name).cast(pl.Float64).is_finite() for name in names)


def standardised(fit: Fit) -> dict[str, np.ndarray]:
    """Errors and effects that should be normal. With an area variance of 0 there are no effects to show."""
    parts = {"Errors": fit.residuals, "Area effects": fit.effects}
    observed = finite(fit.residuals, "fitted", "residual").select(pl.col("fitted") + pl.col("residual"))
    if observed.height and observed.to_series().round(9).is_in([0.0, 1.0]).all():
        del parts["Errors"]  # Those of a yes/no outcome are not normal under any model.
    values = {name: finite(table, "standardised")["standardised"].to_numpy() for name, table in parts.items()}
    return {name: part for name, part in values.items() if part.size > 1 and np.ptp(part) > 0}


def qq(fit: Fit, palette: Palette = PALETTE) -> Figure:
    """Normal Q-Q plots, with the band in which each point of a normal sample lies 95% of the time."""
    parts = standardised(fit)
    figure, axes = new_figure(1.2 + 3.8 * len(parts), 4.3, len(parts))
    for ax, (name, values) in zip(axes, parts.items(), strict=True):
        count = values.size
        # The middle of a large sample is a solid line, so it is thinned; the tails keep every point.
        rank = np.arange(1, count + 1)
        rank = rank[(rank <= 500) | (rank > count - 500) | (rank % max(1, count // 1000) == 0)]
        expected = ndtri((rank - 0.5) / count)
        centre, scale = values.mean(), values.std(ddof=1)
        band = [centre + scale * ndtri(betaincinv(rank, count + 1 - rank, p)) for p in (0.025, 0.975)]
        ax.fill_between(expected, *band, color=MUTED, alpha=0.15, linewidth=0, label="95% band, pointwise")
        ax.plot(expected, centre + scale * expected, color=palette.direct, linewidth=1.3, label="normal")
        dots(ax, expected, np.sort(values)[rank - 1], palette.model, among=min(count, 500))
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        label_axes(ax, f"{name} ({count:,})", "Normal quantile", "Standardised value")
    add_legend(figure)
    return figure


def density(values: np.ndarray, name: str, palette: Palette = PALETTE) -> Figure:
    """A histogram beside the standard normal density."""
    figure, (ax,) = new_figure(6.0, 4.0)
    bins = int(np.clip(2 * values.size ** (1 / 3), 5, 80))
    ax.hist(values, bins=bins, density=True, color=palette.model, alpha=0.6, label="observed")
    x = np.linspace(min(values.min(), -3.5), max(values.max(), 3.5), 400)
    ax.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), color=palette.direct, label="standard normal")
    label_axes(ax, f"{name} ({values.size:,})", "Standardised value", "Density")
    add_legend(figure)
    return figure


def residuals(fit: Fit, palette: Palette = PALETTE) -> Figure:
    """Standardised errors against fitted values: a curve means a wrong mean, a funnel a wrong variance."""
    table = finite(fit.residuals, "fitted", "standardised").sort("fitted")
    x, y = table["fitted"].to_numpy(), table["standardised"].to_numpy()
    shown = (np.arange(x.size) % max(1, x.size // _MOST_POINTS) == 0) | (np.abs(y) > 3)
    figure, (ax,) = new_figure()
    ax.axhline(0, color=MUTED, linewidth=1)
    name = "observation" if shown.all() else f"{shown.sum():,} of {x.size:,} observations"
    dots(ax, x[shown], y[shown], palette.model, label=name)
    if x.size >= 30:
        groups = np.array_split(np.arange(x.size), min(20, x.size // 10))
        means = np.array([(x[group].mean(), y[group].mean()) for group in groups])
        ax.plot(*means.T, color=palette.direct, linewidth=1.8, label="local mean")
    _name_points(ax, table, x, y, [i for i in np.argsort(-np.abs(y))[:3] if abs(y[i]) > 2.5])
    label_axes(ax, "Errors against fitted values", "Fitted value, on the model's scale", "Standardised error")
    add_legend(figure)
    return figure


def influence(fit: Fit, palette: Palette = PALETTE) -> Figure:
    """Cook's distance of each observation; the largest are named by their area."""
    table = finite(fit.residuals, "influence")
    distance = table["influence"].to_numpy()
    position = np.arange(1, distance.size + 1)
    shown = np.argsort(-distance)[:5000]
    figure, (ax,) = new_figure(7.0, 4.0)
    ax.vlines(position[shown], 0, distance[shown], color=palette.model, alpha=0.5, linewidth=0.9)
    dots(ax, position[shown], distance[shown], palette.model)
    _name_points(ax, table, position, distance, list(shown[:4]))
    ax.set_ylim(0, 1.12 * distance.max() or 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label_axes(ax, "Influence on the coefficients", "Observations, by area", "Cook's distance")
    return figure


def profile(
    values: np.ndarray, likelihood: np.ndarray, best: float, title: str, palette: Palette = PALETTE
) -> Figure:
    """The likelihood of a transformation's parameter, with its estimate marked."""
    figure, (ax,) = new_figure(6.0, 4.0)
    ax.plot(values, likelihood, color=palette.model, linewidth=1.8)
    ax.axvline(best, color=palette.direct, linewidth=1, linestyle="--", label=f"estimate, {best:.4g}")
    label_axes(ax, title, "λ", "Log-likelihood")
    add_legend(figure)
    return figure


def _name_points(ax: Axes, table: pl.DataFrame, x: np.ndarray, y: np.ndarray, rows: list[int]) -> None:
    """Name each point towards the middle of the plot, unless a name already stands there."""
    across, up = ((values - values.min()) / (np.ptp(values) or 1) for values in (x, y))
    done: list[int] = []
    for row in rows:
        if any(abs(across[row] - across[i]) < 0.15 and abs(up[row] - up[i]) < 0.045 for i in done):
            continue
        done.append(row)
        dots(ax, [x[row]], [y[row]], INK, markersize=4)
        side = -1 if across[row] > 0.7 else 1
        ax.annotate(
            plain(label_text(table["domain"].gather([int(row)]))[0], 24),
            (x[row], y[row]),
            xytext=(5 * side, 2),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            fontsize=8,
            color=INK,
        )
