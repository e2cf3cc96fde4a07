"""The colour scale of a map: continuous or in classes, free or fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize

from pysae_bridge._errors import InputError, did_you_mean, number, whole_number


@dataclass(frozen=True)
class ColourScale:
    """`classes` is a number of classes or their bounds. With `names`, the classes are labelled by these."""

    colours: Colormap | None = None
    limits: tuple[float, float] | None = None
    classes: int | tuple[float, ...] | None = None
    percent: bool = False
    names: tuple[str, ...] = ()

    def fit(self, values: np.ndarray, usual: str) -> tuple[ScalarMappable, str]:
        """The scale for these values, and which of its ends some of them lie beyond."""
        colours, bounds = self.colours or colormaps[usual], self._bounds(values)
        low, high = (self.limits or _range(values)) if bounds is None else (bounds[0], bounds[-1])
        extend = [["neither", "max"], ["min", "both"]][int(values.min() < low)][int(values.max() > high)]
        if bounds is None:
            return ScalarMappable(Normalize(low, high), colours), extend
        steps = ListedColormap(colours(np.linspace(0.08, 0.92, len(bounds) - 1)))
        return ScalarMappable(BoundaryNorm(bounds, steps.N, clip=True), steps), extend

    def _bounds(self, values: np.ndarray) -> np.ndarray | None:
        """A number of classes gives each as many areas, or with fixed limits the same width."""
        if not isinstance(self.classes, int):
            return None if self.classes is None else np.array(self.classes)
        if self.limits is not None:
            return np.linspace(*self.limits, self.classes + 1)
        bounds = np.quantile(values, np.linspace(0, 1, self.classes + 1))
        if bounds[0] == bounds[-1]:
            return None
        step = 10 ** np.floor(np.log10((bounds[-1] - bounds[0]) / self.classes) - 1)
        ends = np.floor(bounds[0] / step), np.ceil(bounds[-1] / step)
        return np.unique(np.r_[ends, np.rint(bounds[1:-1] / step)]) * step


EXCEEDANCE = ColourScale(colormaps["RdBu_r"], classes=(0, 0.05, 0.2, 0.8, 0.95, 1), percent=True)
SIGNIFICANCE = ColourScale(
    colormaps["RdBu_r"], classes=(-1.5, -0.5, 0.5, 1.5), names=("fell", "no clear change", "rose")
)


def read_scale(
    usual: ColourScale,
    colours: str | None,
    limits: Sequence[float] | None,
    classes: int | Sequence[float] | None,
    percent: bool,
) -> ColourScale:
    """The options of `map`, over the `usual` scale of what is mapped."""
    if colours is not None and colours not in colormaps:
        raise InputError(
            f"colours={colours!r} is no colour map of matplotlib.{did_you_mean(colours, colormaps)}"
        )
    if usual.names and (limits is not None or classes is not None or percent):
        raise InputError("This map has three fixed classes. Leave limits=, classes= and percent= out.")
    ends = None if limits is None else _increasing("limits", limits)
    if ends is not None and len(ends) != 2:
        raise InputError(f"limits must be the two ends of the colour scale, but is {limits!r}.")
    steps: int | tuple[float, ...] | None = usual.classes if ends is None else None
    if classes is not None and np.ndim(classes) == 0:
        steps = whole_number("classes", classes, at_least=2)
    elif classes is not None:
        if ends is not None:
            raise InputError("The bounds in classes= already fix the scale. Leave limits= out.")
        steps = _increasing("classes", classes)
    return ColourScale(
        usual.colours if colours is None else colormaps[colours],
        None if ends is None else (ends[0], ends[1]),
        steps,
        percent or usual.percent,
        usual.names,
    )


def _increasing(argument: str, given: object) -> tuple[float, ...]:
    listed = given if isinstance(given, list | tuple | np.ndarray | range) else [given]
    values = tuple(number(argument, each) for each in listed)
    if len(values) < 2 or any(low >= high for low, high in pairwise(values)):
        raise InputError(f"{argument} must be two or more numbers in increasing order, but is {given!r}.")
    return values


def _range(values: np.ndarray) -> tuple[float, float]:
    """A far outlier gets the end colour, and does not wash out the rest."""
    low, high = np.quantile(values, [0.05, 0.95])
    reach = (high - low) or np.inf
    return (
        values.min() if values.min() >= low - reach else low - reach / 4,
        values.max() if values.max() <= high + reach else high + reach / 4,
    )
