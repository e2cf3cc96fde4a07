"""Choropleth maps."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path

from pysae_bridge._crossing import SEPARATOR, Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, choice, listing, number, warn
from pysae_bridge._labels import find_labels, label_text, why_unmatched
from pysae_bridge._results import Result
from pysae_bridge.files._extras import require
from pysae_bridge.files._shapes import Shapes, read_shapes
from pysae_bridge.presentation._colours import EXCEEDANCE, SIGNIFICANCE, ColourScale, read_scale
from pysae_bridge.presentation._figure import (
    INK,
    MUTED,
    add_legend,
    new_figure,
    plain,
    saved,
    tick_format,
)
from pysae_bridge.presentation._flags import PublicationRules, read_rules
from pysae_bridge.presentation._view import View, choose_view, full_table, within

_NAMES = {"cv": "CV", "direct_cv": "Direct CV", "mse": "MSE", "n": "Sample size", "direct": "Direct estimate"}


def map_result(
    result: Result,
    shapes: Any,
    *,
    domain: LabelColumns | None = None,
    value: str = "estimate",
    indicator: str | None = None,
    period: Any = None,
    level: str | None = None,
    where: str | None = None,
    layer: str | None = None,
    flags: PublicationRules | bool | None = None,
    exceedance: float | None = None,
    classes: int | Sequence[float] | None = None,
    limits: Sequence[float] | None = None,
    percent: bool = False,
    colours: str | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Colour each area by a numeric column of the estimates or the details.

    `domain` is the column of the shapes that holds the area labels. Areas that only one side has are named
    in a warning and below the map.
    """
    boundaries = read_shapes(shapes, domain, layer)
    result, rules = within(result, where), read_rules(flags)
    # A map of the CVs shows why estimates are suppressed, and gives none of them away.
    table = full_table(result, rules, intact=str(value).lower() == "cv")
    if result._record.kind == "change":
        sign = (pl.col("lower") > 0).cast(pl.Int8) - (pl.col("upper") < 0).cast(pl.Int8)
        table = table.with_columns(significance=sign)
    value = choice("value", value, [c.name for c in table.get_columns()[1:] if c.dtype.is_numeric()])
    level = matching_level(table, boundaries, result._record.crossed) if level is None else level
    view = choose_view(table, rules, indicator=indicator, period=period, level=level, where=where)
    usual = SIGNIFICANCE if value == "significance" else ColourScale()
    if exceedance is not None:
        if value != "estimate":
            raise InputError(f"exceedance= maps a probability, and value= maps '{value}'. Give one of them.")
        view, value, usual = _with_exceedance(result, view, exceedance, percent), "probability", EXCEEDANCE
    scale = read_scale(usual, colours, limits, classes, percent)
    views = by_shape(view, boundaries, result._record.crossed)
    if len(views) > 1:
        raise InputError(
            f"Each shape has up to {len(views):,} estimates, so choose those to map, as in "
            f'where="{next(iter(views))}". Or aggregate the result to the areas of the shapes.'
        )
    return saved(choropleth(next(iter(views.values())), boundaries, value, scale=scale), path)


def _with_exceedance(result: Result, view: View, value: float, percent: bool) -> View:
    first, value = view.rows.row(0, named=True), number("exceedance", value)
    found = result.exceedance(
        value, indicators=first["indicator"], level=first.get("level"), period=first.get("period")
    )
    shown = pl.when(pl.col("estimate").is_not_null()).then(found["probability"])
    bar = f"{100 * value:g}%" if percent else f"{value:,.10g}"
    return replace(
        view, rows=view.rows.with_columns(probability=shown), caption=f"{view.caption} above {bar}"
    )


def matching_level(table: pl.DataFrame, shapes: Shapes, crossed: Sequence[str]) -> str | None:
    """The level, in a result that has several, whose areas are most nearly those of the shapes."""
    if "level" not in table.columns:
        return None
    shares = {}
    for (level,), rows in table.group_by("level", maintain_order=True):
        shares[level] = max((_overlap(rows[name], shapes), name == "domain") for name in ("domain", *crossed))
    return max(shares, key=shares.__getitem__)


def _overlap(labels: pl.Series, shapes: Shapes) -> float:
    areas, outlined = set(label_text(labels.unique())), set(label_text(shapes.labels))
    return len(areas & outlined) / len(areas | outlined)


def by_shape(view: View, shapes: Shapes, crossed: Sequence[str]) -> dict[str, View]:
    """The view labelled as the shapes are; several, by their conditions, if a shape has several rows."""
    rows, crossing = view.rows, Crossing(tuple(shapes.labels.name.split(SEPARATOR)))
    crossed = [name for name in crossed if not rows[name].has_nulls()]
    if not set(crossing.columns) <= set(crossed):
        best = max(("domain", *crossed), key=lambda name: _overlap(rows[name], shapes))
        crossing = Crossing((best,))
    rows = rows.with_columns(domain=crossing.labelled(rows)[crossing.column])
    others = [name for name in crossed if name not in crossing.columns and rows[name].n_unique() > 1]
    if not others or not rows["domain"].is_duplicated().any():
        return {"": replace(view, rows=rows)}
    views = {}
    for part in rows.partition_by(others, maintain_order=True):
        condition = " & ".join(_equal_to_first(part[name]) for name in others)
        views[condition] = replace(view, rows=part, caption=f"{view.caption}, {condition}")
    return views


def _equal_to_first(values: pl.Series) -> str:
    """A condition as `where` takes it."""
    name, text = values.name if values.name.isidentifier() else f"`{values.name}`", label_text(values)[0]
    return f"{name} == {text if values.dtype.is_numeric() or values.dtype == pl.Boolean else repr(text)}"


class Match(NamedTuple):
    """The row of each shape, or -1, and sentences on the areas that do not match."""

    rows: np.ndarray
    notes: list[str]


def match_shapes(areas: pl.Series, shapes: Shapes) -> Match:
    """Pair shapes with areas by label, and warn of those left over."""
    rows = find_labels(shapes.labels, areas)
    unmapped = label_text(areas.filter(find_labels(areas, shapes.labels) < 0))
    empty = label_text(shapes.labels.filter(rows < 0)).unique(maintain_order=True)
    hint = why_unmatched(unmapped, empty)
    if (rows < 0).all():
        raise InputError(
            f"No area of the result ({listing(unmapped, 3)}) is in column '{shapes.labels.name}' of the "
            f"shapes ({listing(empty, 3)}).{hint} Set domain to the column that holds the same labels."
        )
    notes = []
    if len(unmapped):
        notes.append(f"No shape for {len(unmapped):,} of the result's areas: {listing(unmapped, 10)}.")
    if len(empty):
        notes.append(f"No estimate for {len(empty):,} of the shapes: {listing(empty, 10)}.")
    if notes:
        warn(" ".join(notes) + hint, DataWarning)
    return Match(rows, notes)


def choropleth(
    view: View,
    shapes: Shapes,
    value: str = "estimate",
    match: Match | None = None,
    *,
    scale: ColourScale | None = None,
    bar: bool = True,
) -> Figure:
    """Draw one column of a view."""
    rows, notes = match or match_shapes(view.rows["domain"], shapes)
    values = np.append(view.numbers(value), np.nan)[rows]
    flags = view.rows["flag"].to_numpy() if view.rules else np.full(view.rows.height, "publish")
    flags = np.append(flags, "publish")[rows]
    known = np.isfinite(values)
    if not known.any() and not (flags == "suppress").any():
        raise InputError(f"There is nothing to map: '{value}' is missing in every area.")

    outlines, (left, bottom, right, top) = _outlines(shapes)
    # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
    aspect = 1 / max(np.cos(np.radians((bottom + top) / 2)), 0.2) if shapes.in_degrees else 1.0
    shape = aspect * (top - bottom) / ((right - left) or 1)
    figure, (ax,) = new_figure(7.4, float(np.clip(6.2 * shape + 1.1 + 0.2 * len(notes), 3.2, 8.5)))
    width = float(np.clip(5 / np.sqrt(len(outlines)), 0.03, 0.7))

    def draw(chosen: np.ndarray, **style: Any) -> None:
        paths = [outlines[i] for i in np.flatnonzero(chosen)]
        ax.add_collection(PathCollection(paths, linewidth=width, rasterized=len(outlines) > 2000, **style))

    name = _NAMES.get(value, value.replace("_", " ").capitalize())
    dark = np.zeros_like(known)
    if known.any():
        scale = scale or ColourScale()
        colours, extend = scale.fit(values[known], "OrRd" if "cv" in value or value == "mse" else "YlGnBu")
        fills = colours.to_rgba(values[known])
        dark[known] = fills[:, :3] @ [0.3, 0.59, 0.11] < 0.5
        draw(known, facecolor=fills, edgecolor=MUTED)
        if bar:
            ticks = tick_format(percent=scale.percent or value.endswith("cv"))
            key = figure.colorbar(
                colours, ax=ax, shrink=0.7, aspect=24, pad=0.02, extend=extend, format=ticks
            )
            if scale.names:
                key.set_ticks([-1, 0, 1], labels=scale.names)
                key.minorticks_off()
            key.ax.spines[:].set_visible(False)
            key.ax.tick_params(labelsize=9, colors=MUTED, labelcolor=INK)
    close = 2 if len(outlines) <= 200 else 5  # A small area would slip between wide lines.
    suppressed = flags == "suppress"
    overlays: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (
            ~known & ~suppressed,
            "no estimate",
            {"facecolor": "white", "hatch": "xxxx", "edgecolor": "#9aa5b1"},
        ),
        (
            known & (flags == "caution"),
            "caution",
            {"facecolor": "none", "hatch": "/" * close, "edgecolor": "#52606d"},
        ),
        (known & suppressed, "suppress", {"facecolor": "none", "hatch": "x" * close, "edgecolor": INK}),
        (~known & suppressed, "suppressed", {"facecolor": "#bcc3ca", "edgecolor": MUTED}),
    ]
    for chosen, _, style in overlays:
        # Grey hatching cannot be seen on a dark colour.
        for part, edge in ((chosen & ~dark, style["edgecolor"]), (chosen & dark, "white")):
            if part.any():
                draw(part, **style | {"edgecolor": edge})
    add_legend(figure, [Patch(label=label, **style) for chosen, label, style in overlays if chosen.any()])

    margin = 0.01 * max(right - left, top - bottom)
    ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect=aspect)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    # On the figure, since the layout does not keep room round axes of a fixed shape.
    heading = plain(f"{name}: {view.caption}")
    figure.suptitle(heading, x=0.015, ha="left", fontsize=11, fontweight="bold", color=INK)
    if notes:
        lines = [plain(line, 200) for note in notes for line in textwrap.wrap(note, 95)[:3]]
        ax.set_xlabel("\n".join(lines), fontsize=8, color=MUTED)
    return figure


def _outlines(shapes: Shapes) -> tuple[list[Path], np.ndarray]:
    """One path a feature, holes and islands included, and the bounds of them all."""
    shapely = require("shapely", "maps")
    # Normalised, a hole winds against its shell, which is how matplotlib tells that it is one.
    parts, feature = shapely.get_parts(shapely.normalize(shapes.geometries), return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if shapes.in_degrees and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) / 2:
        points[:, 0] %= 360  # A country on the 180th meridian.
    starts = np.diff(ring, prepend=-1) != 0
    codes = np.where(starts, Path.MOVETO, np.where(np.roll(starts, -1), Path.CLOSEPOLY, Path.LINETO))
    ends = np.searchsorted(feature[inner][part][ring], np.arange(1, len(shapes.geometries)))
    paths = [Path(*piece) for piece in zip(np.split(points, ends), np.split(codes, ends), strict=True)]
    return paths, np.r_[points.min(axis=0), points.max(axis=0)]
