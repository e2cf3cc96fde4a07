"""How benchmarking one level of a map moves its other levels, and the totals beside its rates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy import sparse

from pysae_bridge._errors import InputError
from pysae_bridge._indicators import is_total
from pysae_bridge._labels import find_labels
from pysae_bridge.inference._areas import own_sizes
from pysae_bridge.inference._rows import ChosenRows, find_rows
from pysae_bridge.inference._sums import total_of
from pysae_native.inference.margins import MarginAdjustment
from pysae_native.replicates.joint import picking


def companions(rows: ChosenRows, indicator: str) -> list[str]:
    """The result's other indicators that are this one times, or over, the size of the area."""
    return [name for name in rows.indicators if name == total_of(indicator) or total_of(name) == indicator]


def level_links(everything: ChosenRows, adjustments: Sequence[MarginAdjustment]) -> sparse.csr_array:
    """The matrix that turns the moves of the adjusted rows into the moves of all rows."""
    size = everything.table.height
    links = sparse.csr_array((size, size))
    adjusted = [everything.table["indicator"][int(each.rows[0])] for each in adjustments]
    for each, indicator in zip(adjustments, adjusted, strict=True):
        own = everything.only(each.rows)
        moves = picking(each.rows, size).T @ picking(each.rows, size)
        for rows, shares in _other_levels(everything, own, each.proportional):
            moves += picking(rows.positions, size).T @ shares @ picking(each.rows, size)
        links += moves
        for name in set(companions(everything, indicator)) - set(adjusted):
            links += _resized(everything, indicator, name) @ moves
    return links.tocsr()


def _other_levels(
    everything: ChosenRows, own: ChosenRows, proportional: bool
) -> Iterator[tuple[ChosenRows, sparse.csr_array]]:
    """The indicator's rows at each other level, and how much of each adjusted area's move they take.

    An area's move is spread over its households: evenly, or by their estimates under a ratio adjustment.
    """
    if "level" not in own.table.columns:
        return
    cells, level, indicator = everything.record.cells, own.table["level"][0], own.indicators[0]
    if cells is None:
        raise InputError(
            "This result does not know how its levels nest. Benchmark the result that predict gave."
        )
    size, area = cells[:, -1].to_numpy(), find_labels(cells[level], own.table["domain"])
    for name in cells.columns[:-1]:
        if name == level:
            continue
        rows = everything.having("indicator", [indicator], "indicators").having("level", [name], "level")
        other = find_labels(cells[name], rows.table["domain"])
        per_unit = 1 / np.bincount(other, size) if is_total(indicator) else np.ones(rows.table.height)
        weight = size * np.abs(rows.numbers("estimate") * per_unit)[other] if proportional else size * 1.0
        weight = np.where(np.bincount(area, weight)[area] > 0, weight, size)
        share = weight / np.bincount(area, weight)[area]
        if not is_total(indicator):
            share *= np.bincount(area, size)[area] / np.bincount(other, size)[other]
        yield rows, sparse.csr_array((share, (other, area)), shape=(rows.table.height, own.table.height))


def _resized(everything: ChosenRows, source: str, target: str) -> sparse.csr_array:
    """The matrix that turns the moves of a rate into those of its total, or the other way round."""
    first, second = (everything.having("indicator", [name], "indicators") for name in (source, target))
    sizes, height = own_sizes(second), everything.table.height
    if sizes is None:
        return sparse.csr_array((height, height))
    keys = ["domain", *first.keys[1:]]
    columns: list[list[pl.Series]] = [[rows.table[key] for key in keys] for rows in (second, first)]
    factor = sizes if is_total(target) else 1 / sizes
    return picking(second.positions, height).T @ picking(first.positions[find_rows(*columns)], height, factor)
