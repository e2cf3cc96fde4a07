"""Figures by area, as a report may show them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pysae_validation._comparison import label, r_entries
from pysae_validation.bridge._convert import row_names
from pysae_validation.bridge._values import ATOMIC, RValue
from pysae_validation.script._calls import CapturedCall

LISTED = 8
# A direct estimate from fewer units would reveal their values.
FEWEST_UNITS = 3


@dataclass(frozen=True)
class Figure:
    """One entry of a quantity, in R and on our side. The values are None where they are withheld."""

    quantity: str
    area: str
    r: float | None
    ours: float | None
    difference: float


def tiny_areas(call: CapturedCall) -> set[str | None]:
    """The areas in which a direct estimate rests on very few units."""
    result = call.result
    if call.title == "sae::direct" and all(result.get(key).kind in ATOMIC for key in ("Domain", "SampSize")):
        sizes = zip(r_entries(result.get("Domain")), result.get("SampSize").values.tolist(), strict=False)
        return {label(area) for area, size in sizes if size in range(1, FEWEST_UNITS)}
    units = result.get("framework").get("smp_domains_vec")
    if call.title == "emdi::direct" and units.kind in ATOMIC:
        return {label(area) for area, size in Counter(r_entries(units)).items() if size < FEWEST_UNITS}
    return set()


def area_labels(result: RValue, path: str, size: int) -> list[str]:
    """What each entry of a quantity is about: its area, else its row's name, else its row's number."""
    table = result
    for key in path.split("$")[:-1]:
        table = table.get(key)
    candidates = [table.get("Domain"), table.get("domain"), row_names(table)]
    for labels in candidates if table.inherits("data.frame") else []:
        if labels is not None and labels.kind in ATOMIC and len(labels.values) == size:
            return [label(area) or "NA" for area in r_entries(labels)]
    return [f"row {number}" for number in range(1, size + 1)] if size > 1 else [""]


def largest(
    path: str,
    areas: list[str],
    theirs: np.ndarray,
    ours: np.ndarray,
    sizes: np.ndarray,
    withheld: set[str | None],
) -> list[Figure]:
    """The entries of one quantity for which `sizes` is largest in absolute value."""
    figures = []
    for i in np.argsort(-np.abs(sizes), kind="stable")[:LISTED]:
        r, own = (None, None) if areas[i] in withheld else (float(theirs[i]), float(ours[i]))
        figures.append(Figure(path, areas[i], r, own, float(sizes[i])))
    return figures


def worst_by_area(figures: list[Figure]) -> list[Figure]:
    """Each area's worst figure, for the worst areas."""
    worst: dict[str, Figure] = {}
    for figure in sorted(figures, key=lambda figure: -abs(figure.difference)):
        worst.setdefault(figure.area or figure.quantity, figure)
    return list(worst.values())[:LISTED]
