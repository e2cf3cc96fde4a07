"""R's colours, symbols and label options, applied to matplotlib figures."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from pysae_bridge._errors import InputError, choice
from pysae_bridge.presentation._figure import Palette, as_png, plain

# R's red1 to red4 are, near enough, red at these brightnesses.
_SHADES = {"1": 1.0, "2": 0.93, "3": 0.8, "4": 0.55}
_MARKERS = dict(enumerate("so^+xDvs*Do*sosso^Dooosd^v"))  # The nearest to R's symbols 0 to 25.
_LINES = {
    "solid": "-",
    "dashed": "--",
    "dotted": ":",
    "dotdash": "-.",
    "longdash": (0, (7, 3)),
    "twodash": (0, (2, 2, 6, 2)),
    "blank": "none",
}


class Figures(dict[str, Figure]):
    """Figures by name, which a notebook shows one after another."""

    def _repr_html_(self) -> str:
        images = {name: base64.b64encode(as_png(figure, 96)).decode() for name, figure in self.items()}
        return "".join(f'<img alt="{escape(n)}" src="data:image/png;base64,{i}">' for n, i in images.items())


def pair(values: Any, argument: str) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != 2:
        raise InputError(f"{argument} must hold two values, but is {values!r}.")
    return list(values)


def r_colours(color: Sequence[str]) -> list[tuple[float, ...]]:
    """Two colours, from R's names or any that matplotlib knows."""
    colours: list[tuple[float, ...]] = []
    for name in pair(color, "color"):
        grey, shade = re.fullmatch(r"gr[ae]y(\d+)", str(name)), re.fullmatch(r"([a-z]{3,})([1-4])", str(name))
        try:
            if grey:
                colours.append(to_rgb(str(int(grey[1]) / 100)))
            elif shade:
                colours.append(tuple(_SHADES[shade[2]] * part for part in to_rgb(shade[1])))
            else:
                colours.append(to_rgb(name))
        except ValueError:
            raise InputError(f"color has {name!r}, which is not known. Write it as '#rrggbb'.") from None
    return colours


def r_palette(color: Sequence[str], gg_theme: Any) -> Palette:
    """R's first colour is for lines and direct estimates, and its second for the model's points."""
    if gg_theme is not None:
        raise InputError("gg_theme needs ggplot2. Leave it out, and restyle the matplotlib figures instead.")
    first, second = r_colours(color)
    return Palette(direct=first, model=second)


def with_labels(figures: Figures, label: Any, panels: Mapping[str, tuple[str, int]] | None = None) -> Figures:
    """Apply "orig", "no_title" or "blank"; or, for `panels` (a figure's name and axes), a dict of texts."""
    if isinstance(label, Mapping) and panels:
        for key, texts in label.items():
            name, position = panels[choice("label", key, panels)]
            if not isinstance(texts, Mapping):
                raise InputError(f"label['{key}'] must be a dict with title, x_lab or y_lab.")
            for part, text in texts.items():
                part = choice(f"label['{key}']", part, ("title", "x_lab", "y_lab"))
                if name in figures and position < len(figures[name].axes):
                    _set_text(figures[name].axes[position], part, plain(text))
        return figures
    removed = {"orig": (), "no_title": ("title",), "blank": ("title", "x_lab", "y_lab")}
    for part in removed[choice("label", label, removed)]:
        for figure in figures.values():
            for ax in figure.axes:
                _set_text(ax, part, "")
    return figures


def _set_text(ax: Any, part: str, text: str) -> None:
    if part == "title":
        ax.set_title(text, loc="left", fontsize=11, fontweight="bold")
    else:
        (ax.xaxis if part == "x_lab" else ax.yaxis).label.set_text(text)


def with_symbols(figures: Figures, shape: Any, line_type: Any) -> Figures:
    """Give points R's symbols 0 to 25, direct first, and the fitted line and the diagonal R's line types."""
    symbols = pair(shape, "shape")
    if any(symbol not in _MARKERS for symbol in symbols):
        raise InputError(f"shape must hold two numbers from 0 to 25, but is {shape!r}.")
    lines = [_LINES[choice("line_type", name, _LINES)] for name in pair(line_type, "line_type")]
    for figure in figures.values():
        legends = [handle for legend in figure.legends for handle in legend.get_lines()]
        for line in [*figure.axes[0].lines, *legends]:
            name = str(line.get_label())
            if name.startswith(("fitted line", "model = direct")):
                line.set_linestyle(lines[name == "model = direct"])  # type: ignore[arg-type]
            elif name in ("area", "direct", "model"):
                symbol = symbols[name == "model"]
                line.set(marker=_MARKERS[symbol], markeredgewidth=0.8)
                line.set_fillstyle("none" if symbol < 15 else "full")
    return figures
