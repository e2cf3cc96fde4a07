"""Figures in one style, made without pyplot, so that they need no screen and leave no global state."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, FuncFormatter, ScalarFormatter

from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._outputs import PLOT_FORMATS
from pysae_bridge.files._write import output_format

INK, MUTED, GRID = "#1f2933", "#66727f", "#e4e7eb"
FLAG_COLOURS = {"caution": "#b7791f", "suppress": "#b42318"}
MOST_NAMED = 70  # More labels than this cannot be read on one page.


@dataclass(frozen=True)
class Palette:
    """Colours that stay apart in the common kinds of colour blindness."""

    model: Any = "#1f5fa8"
    direct: Any = "#e08a1e"
    unsampled: Any = "#2a9d8f"


PALETTE = Palette()


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows the figure even if pyplot was never imported."""
        return as_png(self)


class _Grouped(ScalarFormatter):
    """Tick labels such as 12,500, with no offset to add in one's head."""

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-5, 9))

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        digits = text.lstrip("−-")
        return text.replace(digits, f"{int(digits):,}") if digits.isdigit() else text


def tick_format(*, percent: bool = False) -> Formatter:
    return FuncFormatter(lambda share, _: f"{100 * share:g}%") if percent else _Grouped()


def new_figure(width: float = 7.0, height: float = 4.6, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with a row of styled axes."""
    layout = ConstrainedLayoutEngine(h_pad=0.09, w_pad=0.09)
    figure = _Figure(figsize=(width, height), dpi=110, layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(MUTED)
        ax.tick_params(colors=MUTED, labelcolor=INK, labelsize=9)
        ax.grid(color=GRID, linewidth=0.7)
        ax.set_axisbelow(True)
        ax.xaxis.set_major_formatter(_Grouped())
        ax.yaxis.set_major_formatter(_Grouped())
    return figure, axes


def plain(text: object, longest: int = 90) -> str:
    """Text that matplotlib prints as it stands: between two dollar signs it would read a formula."""
    line = " ".join(str(text).split())
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def label_axes(ax: Axes, title: str, x: str = "", y: str = "") -> None:
    ax.set_title(plain(title), loc="left", fontsize=11, fontweight="bold", color=INK)
    ax.set_xlabel(plain(x), color=INK, fontsize=10)
    ax.set_ylabel(plain(y), color=INK, fontsize=10)


def name_rows(ax: Axes, names: Iterable[str]) -> None:
    """Write the names of areas beside the heights 1, 2, ..."""
    texts = [plain(name, 32) for name in names]
    ax.set_yticks(range(1, len(texts) + 1), texts, fontsize=8)
    ax.set_ylim(0.2, len(texts) + 0.8)
    ax.grid(axis="y", linewidth=0.3)


def add_legend(figure: Figure, handles: list[Any] | None = None) -> None:
    """One legend below the plot, where it hides no point."""
    if handles is None:
        handles = figure.axes[0].get_legend_handles_labels()[0]
    if not handles:
        return
    columns = len(handles) if len(handles) <= 4 else 3
    legend = figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_markersize(5)
            handle.set_alpha(1)


def dots(ax: Axes, x: Any, y: Any, colour: Any, *, among: int | None = None, **style: Any) -> None:
    """Points that get smaller and fainter as they get more; `among` is the number in the whole plot."""
    count = max(among or len(x), 1)
    size = float(np.clip(9.5 - 2.0 * np.log10(count), 1.6, 5.5))
    alpha = float(np.clip(1.6 - 0.33 * np.log10(count), 0.2, 0.95))
    style = {"marker": "o", "markersize": size, "alpha": alpha, "markeredgewidth": 0, **style}
    ax.plot(x, y, linestyle="none", color=colour, rasterized=count > 2000, **style)


def as_png(figure: Figure, dpi: int = 130) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """The figure, after saving it if there is a path."""
    if path is not None:
        suffix = output_format(path, PLOT_FORMATS)
        content = io.BytesIO()  # matplotlib's PDF writer turns a full disk into an AttributeError.
        figure.savefig(content, format=suffix[1:], dpi=200)
        with atomic_write(path) as temporary:
            temporary.write_bytes(content.getvalue())
    return figure
