"""R values held in Python with nothing lost, and with no need for R."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
# R's missing double is the NaN whose low word is 1954.
NA_REAL_BITS = 0x7FF80000000007A2
ATOMIC = ("logical", "integer", "double", "character")


@dataclass(frozen=True, eq=False)
class RValue:
    """One R object: its kind, its contents and its attributes.

    ============================  ==========================================================
    kind                          values
    ============================  ==========================================================
    null                          None
    logical, integer              int32 array, with `NA_INTEGER` for NA
    double                        float64 array with R's bits, so NA and NaN stay apart
    character                     object array of str, with None for NA
    list                          list of RValue
    formula, symbol, call         the R text
    function                      the R text; `handle` is the live function while R runs
    opaque                        the class of an object that has no Python form
    ============================  ==========================================================
    """

    kind: str
    values: Any = None
    attributes: Mapping[str, RValue] = field(default_factory=dict)
    handle: Any = None

    def attribute(self, name: str) -> list[Any]:
        """The elements of an attribute that is a plain vector; empty if there is none."""
        found = self.attributes.get(name)
        return found.values.tolist() if found is not None and found.kind in ATOMIC else []

    def inherits(self, name: str) -> bool:
        return name in self.attribute("class")

    @property
    def names(self) -> list[str]:
        return [name or "" for name in self.attribute("names")]

    def items(self) -> Iterator[tuple[str, RValue]]:
        """The elements of a list with their names, which are empty where R has none."""
        return zip(self.names or [""] * len(self.values), self.values, strict=True)

    def get(self, name: str) -> RValue:
        """R's ``x[[name]]``: NULL if there is no such element."""
        if self.kind != "list":
            return NULL
        return next((value for key, value in self.items() if key == name), NULL)

    def missing(self) -> np.ndarray:
        """Where an atomic vector is NA. A NaN is not."""
        if self.kind == "double":
            return np.isnan(self.values) & (self.values.view(np.uint64) & 0xFFFFFFFF == 1954)
        if self.kind == "character":
            return np.equal(self.values, np.array(None))
        return self.values == NA_INTEGER

    def having(self, **attributes: RValue) -> RValue:
        return RValue(self.kind, self.values, {**self.attributes, **attributes})


NULL = RValue("null")


def strings(values: Iterable[str | None]) -> RValue:
    return RValue("character", np.array(list(values), dtype=object))


def integers(values: Any, missing: np.ndarray | None = None, kind: str = "integer") -> RValue:
    array = np.array(values, dtype=np.int32, ndmin=1)
    if missing is not None:
        array[missing] = NA_INTEGER
    return RValue(kind, array)


def doubles(values: Any, missing: np.ndarray | None = None) -> RValue:
    array = np.array(values, dtype=np.float64, ndmin=1)
    if missing is not None:
        array.view(np.uint64)[missing] = NA_REAL_BITS
    return RValue("double", array)


def named_list(items: Mapping[str, RValue]) -> RValue:
    return RValue("list", list(items.values()), {"names": strings(items)})


def classed(value: RValue, *classes: str) -> RValue:
    return value.having(**{"class": strings(classes)})
