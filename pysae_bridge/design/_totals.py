"""Calibration totals, as users list them: margins by category, and totals of numeric columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing, number
from pysae_bridge._labels import label_order, label_text, require_distinct
from pysae_bridge._population import domain_labels
from pysae_bridge._tables import as_frame, as_series, numeric_column, require_columns
from pysae_bridge.formula import INTERCEPT, Coding
from pysae_bridge.formula._terms import columns_of


def read_totals(
    totals: Any, coding: Coding, domain: str | None, size: str | None
) -> tuple[pl.Series, np.ndarray]:
    """The sorted domains and their (n_domains, p) totals, from a mapping or a table."""
    table = (
        _from_mapping(totals, coding, domain) if isinstance(totals, Mapping) else as_frame(totals, "totals")
    )
    labels = domain_labels(table, domain, "totals")
    require_distinct(labels, "totals", "Keep one row for each area, and name their column as domain=.")
    order = label_order(labels)
    table, labels = table[order], labels.gather(order)
    table = table.rename({_unquoted(name): name for name in _usable(coding)}, strict=False)
    if size is not None:
        require_columns(table, [size], "size", "totals")
    margins, usable = _margins(coding), _usable(coding)
    if unused := [name for name in table.columns if name not in (*usable, domain, size)]:
        raise InputError(
            f"totals has {listing(unused)}, which the formula does not give in the sample."
            f"{did_you_mean(unused[0], usable)} A category with no sampled unit is an empty post-stratum: "
            "merge it with another. Otherwise add the term to the formula, or remove the total."
        )
    known = {
        INTERCEPT if name == size else name: numeric_column(
            table, name, "total", areas=labels, table="totals"
        )
        for name in table.columns
        if name != domain
    }
    source = "the population size"
    for name, cells in margins.items():
        if not all(cell in known for cell in cells):
            continue
        count = np.sum([known[cell] for cell in cells], axis=0)
        if INTERCEPT not in known:
            known[INTERCEPT], source = count, f"those of '{name}'"
        clash = np.flatnonzero(np.abs(count - known[INTERCEPT]) > 1e-9 * np.abs(count))
        if clash.size:
            place = "" if domain is None else f" in {listing(labels.gather(clash))}"
            raise InputError(
                f"The totals contradict each other{place}: those of '{name}' sum to {count[clash[0]]:,.12g}, "
                f"against {known[INTERCEPT][clash[0]]:,.12g} for {source}. Scale the margins to one size."
            )
    if absent := [name for name in coding.names if name not in known]:
        advice = " Give the population size there and name it as size=." * (INTERCEPT in absent)
        raise InputError(
            f"totals lacks {listing(absent, 8)}.{advice} Each column of the model needs a total."
        )
    return labels, np.column_stack([known[name] for name in coding.names])


def _margins(coding: Coding) -> dict[str, list[str]]:
    """The names of the counts of each factor that is a term by itself, its reference level included."""
    alone = [name for name in coding.levels if name in coding.column_terms]
    return {name: [name + level for level in coding.levels[name]] for name in alone}


def _usable(coding: Coding) -> list[str]:
    return [*coding.names, *(cell for cells in _margins(coding).values() for cell in cells)]


def _unquoted(name: str) -> str:
    """A formula quotes a column whose name has a space; a table of totals need not."""
    return name.replace("`", "")


def _from_mapping(totals: Mapping[Any, Any], coding: Coding, domain: str | None) -> pl.DataFrame:
    """The table that a mapping describes; with domains, it maps each label to such a mapping."""
    if domain is None:
        return as_frame({name: [value] for name, value in _flat(totals, coding).items()}, "totals")
    if not totals or not all(isinstance(value, Mapping) for value in totals.values()):
        raise InputError("With domain=, totals must be a table, or map each area's label to its own totals.")
    rows = [_flat(value, coding) for value in totals.values()]
    names = dict.fromkeys(name for row in rows for name in row)
    # A category that one area does not list has no units there.
    cells = {name + level for name, levels in coding.levels.items() for level in levels}
    columns = {name: [row.get(name, 0.0 if name in cells else np.nan) for row in rows] for name in names}
    return as_frame({domain: list(totals), **columns}, "totals")


def _flat(totals: Mapping[Any, Any], coding: Coding) -> dict[str, float]:
    variables = {
        "".join(columns_of([variable])): str(variable) for term in coding.formula.terms for variable in term
    }
    flat = {}
    for key, value in totals.items():
        name = key if key in coding.levels else variables.get(key, str(key))
        if not isinstance(value, Mapping):
            flat[str(key)] = number(f"The total of {key!r}", value)
            continue
        if key in variables and name not in coding.levels:
            raise InputError(f"totals gives '{key}' by category, but it is numeric. Write factor({key}).")
        for level, count in zip(label_text(as_series(list(value), str(key))), value.values(), strict=True):
            count = number(f"The total of {key!r}, category {level!r},", count, at_least=0)
            if count or level in coding.levels.get(name, ()):
                flat[f"{name}{level}"] = count
    return flat
