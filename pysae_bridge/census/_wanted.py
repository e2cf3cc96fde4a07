"""The figures that a map gives for each area: indicators at each poverty line, and their totals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError, listing
from pysae_bridge._indicators import (
    MedianShare,
    indicator_items,
    needs_threshold,
    read_indicators,
    read_threshold,
)
from pysae_bridge._unused import warn_unused
from pysae_native.indicators.definitions import POVERTY, Indicator

Threshold = float | str | MedianShare
ThresholdsLike = Threshold | Sequence[Threshold] | Mapping[str, Threshold] | None

#: The indicator that each total is a multiple of.
_TOTALS = {"total": "mean"} | {f"total:{name}": name for name in POVERTY}


@dataclass(frozen=True, eq=False)
class WantedFigures:
    """Each of the `names` is one of the indicators that the engine computes, or its total over an area."""

    names: tuple[str, ...]
    source: np.ndarray  # (n_names,) positions among the indicators
    is_total: np.ndarray  # (n_names,)

    def rows(self, values: np.ndarray, sizes: np.ndarray, power: int = 1) -> np.ndarray:
        """Values (..., n_areas, n_indicators) in the order of the result's rows. Variances have power 2."""
        found = values[..., self.source]
        if self.is_total.any():
            found = found * np.where(self.is_total, sizes[:, None] ** power, 1.0)
        return found.reshape(*found.shape[:-2], -1)


def read_figures(indicators: Any, threshold: ThresholdsLike) -> dict[str, Any]:
    """The `indicators`, `figures` and `thresholds` of a request.

    With several poverty lines, whatever reads the line is repeated, as in "head_count:food".
    """
    items, thresholds = indicator_items(indicators), _read_thresholds(threshold)
    asked: list[tuple[str, Indicator, bool]] = []
    for item in items or [items]:
        if not (isinstance(item, str) and item.partition(":")[0] == "total"):
            asked += [(each.name, each, False) for each in read_indicators([item] if items else [])]
        elif item in _TOTALS:
            asked.append((item, Indicator(_TOTALS[item]), True))
        else:
            raise InputError(
                f"indicators has {item!r}, which is not known. The totals are {listing(_TOTALS)}."
            )

    if not needs_threshold([indicator for _, indicator, _ in asked]):
        warn_unused("Ask for a poverty indicator, such as 'head_count'.", threshold=threshold)
    computed: list[Indicator] = []
    figures: dict[str, tuple[int, bool]] = {}
    for name, indicator, is_total in asked:
        for line, label in enumerate(thresholds if needs_threshold([indicator]) else [""]):
            own, full_name = replace(indicator, line=line), f"{name}:{label}" if label else name
            if full_name in figures:
                raise InputError(
                    f"indicators names {name!r} more than once. Drop the repeat, or name each function: "
                    "{'name': function}."
                )
            computed += [] if own in computed else [own]
            figures[full_name] = computed.index(own), is_total
    source, totals = map(np.array, zip(*figures.values(), strict=True))
    return {
        "indicators": tuple(computed),
        "figures": WantedFigures(tuple(figures), source, totals),
        "thresholds": thresholds if needs_threshold(computed) else {},
    }


def _read_thresholds(threshold: Any) -> dict[str, Threshold]:
    if isinstance(threshold, Mapping):
        labelled = [(str(label), read_threshold(line)) for label, line in threshold.items()]
    elif isinstance(threshold, list | tuple):
        labelled = [(_label(line), line) for line in map(read_threshold, threshold)]
    else:
        return {"": read_threshold(threshold)}
    labels = [label for label, _ in labelled]
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        raise InputError(
            f"threshold must give one or more poverty lines, each once and under a name of its own, but is "
            f"{threshold!r:.80}. Write [5000, 8000] or {{'food': 5000, 'upper': 8000}}."
        )
    return dict(labelled)


def _label(line: Threshold) -> str:
    if isinstance(line, MedianShare):
        return f"{100 * line.share:g}%"
    return line if isinstance(line, str) else f"{line:.12g}"
