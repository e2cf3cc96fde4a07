"""Figures by area, as a report may show them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pysae_validation._comparison import label, r_entries
from pysae_validation.bridge._convert import row_names
from pysae_validation.bridge._values import ATOMIC, NULL, RValue
from pysae_validation.script._calls import CapturedCall

LISTED = 8
# A direct estimate from fewer units would reveal their values.
FEWEST_UNITS = 3
_ROW = "row "


@dataclass(frozen=True)
class Figure:
    """One entry of a quantity, in R and on our side. The values are None where they are withheld."""

    quantity: str
    area: str
    r: float | None
    ours: float | None
    difference: float


@dataclass(frozen=True, eq=False)
class Withheld:
    """What would reveal a unit: direct estimates from very few, and any figure that is one unit's value."""

    areas: frozenset[str | None] = frozenset()
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, call: CapturedCall, inherited: list[Withheld]) -> Withheld:
        """Judged by the call's inputs, so that it holds whatever R's result looks like."""
        own = cls()
        if call.original in ("sae::direct", "sae::ssd", "emdi::direct"):
            domains = _units(call, "dom" if call.package == "sae" else "smp_domains")
            outcome = _units(call, "y")
            if outcome.dtype == object or len(outcome) != len(domains):
                outcome = np.full(len(domains), np.inf)
            counts = Counter(domains[~np.isnan(outcome)].tolist())
            tiny = frozenset(label(area) for area, count in counts.items() if count < FEWEST_UNITS)
            own = cls(tiny, outcome[np.isfinite(outcome) & (outcome != 0)])
        elif call.package == "survey":
            rows, table = call.result.get("estimates"), dict(call.arguments).get("data", NULL)
            few = _numbers(rows.get("n")) < FEWEST_UNITS
            values = np.concatenate(
                [np.empty(0), *map(_numbers, table.values if table.kind == "list" else [])]
            )
            tiny = frozenset(
                area_labels(call.result, "estimates$n", len(few))[i] for i in np.flatnonzero(few)
            )
            own = cls(tiny, np.unique(values[np.isfinite(values) & (values != 0)]))
        parts = [own, *inherited]
        return cls(
            frozenset().union(*(part.areas for part in parts)),
            np.concatenate([part.values for part in parts]),
        )

    def covers(self, area: str, *figures: float) -> bool:
        unnamed = not area or area.startswith(_ROW)
        return (
            area in self.areas
            or (unnamed and bool(self.areas))
            or any(np.isclose(self.values, figure, rtol=1e-9, atol=0).any() for figure in figures)
        )


def _numbers(vector: RValue) -> np.ndarray:
    is_number = vector.kind in ("double", "integer") and not vector.inherits("factor")
    return r_entries(vector) if is_number else np.empty(0)


def _units(call: CapturedCall, argument: str) -> np.ndarray:
    """An argument with a value for each unit, given as a vector or as the name of a column."""
    given = dict(call.arguments)
    vector, name = given.get(argument, NULL), call.option(argument)
    if (table := given.get("data") or given.get("smp_data")) and isinstance(name, str):
        vector = table.get(name)
    return r_entries(vector) if vector.kind in ATOMIC else np.empty(0)


def area_labels(result: RValue, path: str, size: int) -> list[str]:
    """What each entry of a quantity is about: its area, else its row's name, else its row's number."""
    table = result
    for key in path.split("$")[:-1]:
        table = table.get(key)
    candidates = [
        table.get("Domain"),
        table.get("domain"),
        table.get("Variable"),
        table.get("variable"),
        row_names(table),
    ]
    for labels in candidates if table.inherits("data.frame") else []:
        if labels is not None and labels.kind in ATOMIC and len(labels.values) == size:
            return [label(area) or "NA" for area in r_entries(labels)]
    return [f"{_ROW}{number}" for number in range(1, size + 1)] if size > 1 else [""]


def largest(
    path: str,
    areas: list[str],
    theirs: np.ndarray,
    ours: np.ndarray,
    sizes: np.ndarray,
    withheld: Withheld,
) -> list[Figure]:
    """The entries of one quantity for which `sizes` is largest in absolute value."""
    figures = []
    for i in np.argsort(-np.abs(sizes), kind="stable")[:LISTED]:
        r, own = (
            (None, None)
            if withheld.covers(areas[i], theirs[i], ours[i])
            else (float(theirs[i]), float(ours[i]))
        )
        figures.append(Figure(path, areas[i], r, own, float(sizes[i])))
    return figures


def worst_by_area(figures: list[Figure]) -> list[Figure]:
    """Each area's worst figure, for the worst areas."""
    worst: dict[str, Figure] = {}
    for figure in sorted(figures, key=lambda figure: -abs(figure.difference)):
        worst.setdefault(figure.area or figure.quantity, figure)
    return list(worst.values())[:LISTED]
