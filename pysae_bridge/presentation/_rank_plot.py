"""The ranks of a view's areas, and their plot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysae_bridge._errors import collect_warnings
from pysae_bridge._labels import label_text
from pysae_bridge._results import Result
from pysae_bridge.presentation._figure import (
    MOST_NAMED,
    PALETTE,
    add_legend,
    dots,
    label_axes,
    name_rows,
    new_figure,
)
from pysae_bridge.presentation._view import View

_MOST_BARS = 1500
_LIKELY = 0.8


def can_rank(result: Result, view: View) -> bool:
    return result._record.errors is not None and int(np.isfinite(view.numbers("mse")).sum()) > 1


def with_ranks(result: Result, view: View) -> View:
    """The view with the ranks of its areas, in order. Suppressed areas are ranked too, but not shown.

    The seed is fixed, so that a figure is the same each time it is drawn.
    """
    first = view.rows.row(0, named=True)
    with collect_warnings(quiet=True):
        table = result.ranks(
            indicators=first["indicator"], level=first.get("level"), period=first.get("period"), seed=0
        )
    ranks = table.select("rank", "^probability_.*$", lowest_rank="lower", highest_rank="upper")
    rows = view.rows.drop(ranks.columns, strict=False).hstack(ranks)
    return replace(
        view, rows=rows.filter(pl.col("rank").is_not_null(), pl.col("estimate").is_not_null()).sort("rank")
    )


def ranks(view: View) -> Figure:
    """Each area's rank with its interval. Those likely to be in the lowest or highest fifth are marked."""
    rank, lower, upper = map(view.numbers, ("rank", "lowest_rank", "highest_rank"))
    lowest, highest = (view.numbers(f"probability_{end}") >= _LIKELY for end in ("lowest", "highest"))
    count, place = rank.size, np.arange(1, rank.size + 1)
    named = count <= MOST_NAMED
    figure, (ax,) = new_figure(7.0, max(2.8, 1.4 + 0.15 * count) if named else 4.6)
    groups = [
        (lowest, PALETTE.unsampled, "v", f"lowest fifth, {_LIKELY:.0%} sure"),
        (highest, PALETTE.direct, "^", f"highest fifth, {_LIKELY:.0%} sure"),
        (~lowest & ~highest, PALETTE.model, "o", "other"),
    ]
    for rows, colour, marker, name in groups:
        if rows.any():
            bars = np.flatnonzero(rows)[:: max(1, count // _MOST_BARS)]
            ax.hlines(
                place[bars],
                lower[bars],
                upper[bars],
                color=colour,
                alpha=0.55,
                linewidth=1.4 if named else 0.5,
            )
            dots(ax, rank[rows], place[rows], colour, among=count, marker=marker, label=name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if named:
        name_rows(ax, label_text(view.rows["domain"]))
    side = "" if named else f"{count:,} areas, by rank"
    label_axes(ax, f"Ranks: {view.caption}", "Rank and its interval; 1 is the lowest value", side)
    add_legend(figure)
    return figure
