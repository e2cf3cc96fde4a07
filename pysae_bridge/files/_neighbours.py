"""Which areas adjoin which, from pair lists, matrices, .gal and .gwt files and polygons."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._columns import to_numbers, where
from pysae_bridge._errors import DataWarning, InputError, choice, listing, number, warn
from pysae_bridge._forks import never_hangs
from pysae_bridge._frames import as_series, from_memory
from pysae_bridge._labels import find_labels, index_labels, label_text, require_distinct, require_unrounded
from pysae_bridge._unused import warn_unused
from pysae_bridge.files._contiguity import touching
from pysae_bridge.files._layout import ROW_NAMES
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._read import read_with
from pysae_bridge.files._shapes import holds_shapes, read_shapes
from pysae_bridge.files._weights_files import as_codes, read_gal, read_gwt

_WEIGHT_NAMES = ("weight", "weights", "w")
# Headers that say which way a link runs, in whatever order the columns stand.
_PAIR_NAMES = (("domain", "neighbour"), ("domain", "neighbor"), ("from", "to"), ("focal", "neighbor"))


@never_hangs
def read_neighbours(
    source: Any,
    *,
    domain: str | Sequence[str] | None = None,
    labels: Sequence[Any] | pl.Series | None = None,
    contiguity: str = "queen",
    layer: str | None = None,
    tolerance: float | None = None,
) -> pl.DataFrame:
    """Read which areas adjoin which, as a table of label pairs.

    Parameters
    ----------
    source : path, table or GeoDataFrame
        A list of pairs, with an optional third column of weights; a square matrix whose header, and
        perhaps first column, holds the labels; a ``.gal`` or ``.gwt`` file; or polygons, which need the
        ``maps`` extra.
    domain : str or list of str, optional
        For polygons, the column that labels the areas, or several that are crossed.
    labels : sequence, optional
        The areas, in order, for a matrix without labels or a ``.gal`` or ``.gwt`` file that numbers them.
    contiguity : {"queen", "rook"}
        Whether polygons that share only a corner are neighbours ("queen") or must share an edge.
    layer : str, optional
        The layer of a GeoPackage that has several.
    tolerance : float, optional
        The widest gap across which polygons are still neighbours, in the map's units. By default they must
        touch, and a warning names those that narrowly fail to.

    Returns
    -------
    polars.DataFrame
        ``domain, neighbour``, with a row for each direction of a link, and ``weight`` unless all links are
        mutual and weigh 1. Pairs listed without weights are mutual.

    Examples
    --------
    >>> import polars as pl
    >>> matrix = pl.DataFrame({"area": ["A", "B", "C"], "A": [0, 1, 0], "B": [1, 0, 1], "C": [0, 1, 0]})
    >>> read_neighbours(matrix).rows()
    [('A', 'B'), ('B', 'A'), ('B', 'C'), ('C', 'B')]
    """
    contiguity = choice("contiguity", contiguity, ("queen", "rook"))
    given = None if labels is None else as_series(labels, "labels")
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if has_polygons(source):
        warn_unused("Polygons take their labels from the column named in domain=.", labels=labels)
        gap = None if tolerance is None else number("tolerance", tolerance, at_least=0)
        areas, rows, columns = touching(read_shapes(source, domain, layer), contiguity, gap)
        return _links(areas, rows, columns, np.ones(rows.size))
    if tolerance is not None:
        raise InputError("tolerance= applies to polygons, and these neighbours are none. Leave it out.")
    warn_unused(
        "It applies to polygons.",
        domain=domain,
        layer=layer,
        contiguity=None if contiguity == "queen" else contiguity,
    )
    if reader := {".gal": read_gal, ".gwt": read_gwt}.get(Path(path).suffix.lower()):
        return _links(*reader(ReadOptions(name=path), given))
    table = _read_table(path) if path else _as_table(source)
    table = _in_order(table)
    if table.is_empty():
        raise InputError("neighbours has no rows. List at least one pair of neighbours.")
    if given is not None or _is_matrix(table):
        return _from_matrix(table, given)
    return _from_pairs(table)


def has_polygons(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return holds_shapes(os.fspath(source))
    return type(source).__name__ == "GeoDataFrame"


def _read_table(path: str) -> pl.DataFrame:
    # Row numbers may be the labels of a matrix.
    options = ReadOptions(name=path, keep_row_numbers=True)
    table = read_with(options)
    if table.columns[0] == ROW_NAMES and not _is_matrix(table) and table.width in (3, 4):
        return read_with(replace(options, keep_row_numbers=False))
    return table


def _as_table(source: Any) -> pl.DataFrame:
    if isinstance(source, ReadOptions):
        return read_with(source)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return pl.DataFrame(source, schema=[f"V{j + 1}" for j in range(source.shape[1])], orient="row")
    if hasattr(source, "reset_index") and sorted(map(str, source.index)) == sorted(map(str, source.columns)):
        source = source.rename_axis(ROW_NAMES)
    return from_memory(source, "neighbours")


def _in_order(table: pl.DataFrame) -> pl.DataFrame:
    """The columns of a list whose header names them, without any remarks; a matrix with its labels first."""
    names = {name.lower(): name for name in table.columns}
    for pair in _PAIR_NAMES:
        if set(pair) <= set(names):
            others = [name for key, name in names.items() if key not in pair]
            weights = [name for name in others if name.lower() in _WEIGHT_NAMES]
            # A column that holds a number may be the weights under another name, so it is not dropped.
            figures = [name for name in others if label_text(table[name]).cast(float, strict=False).count()]
            return table[[names[pair[0]], names[pair[1]], *(weights or figures)]]
    texts = [name for name, dtype in table.schema.items() if not dtype.is_numeric()]
    if table.width == table.height + 1 > 4 and len(texts) == 1 and texts[0] not in table[texts[0]].to_list():
        return table[[texts[0], *(name for name in table.columns if name != texts[0])]]
    return table


def _is_matrix(table: pl.DataFrame) -> bool:
    """A table of two or three columns is a list of pairs, unless its labels or its diagonal say otherwise."""
    if tuple(name.lower() for name in table.columns[:2]) in _PAIR_NAMES:
        return False
    if table.width == table.height + 1 and set(label_text(table.to_series())) == set(table.columns[1:]):
        return True
    if table.width == table.height + 1 and table.columns[0] == ROW_NAMES and _is_numbered(table.columns[1:]):
        return not np.diag(table[:, 1:].to_numpy()).any() or table.height > 3
    if table.shape == (3, 3) and all(dtype.is_numeric() for dtype in table.dtypes):
        return not np.diag(table.to_numpy()).any()
    return table.width > 4 or (table.width == 4 and table.height in (3, 4))


def _from_matrix(table: pl.DataFrame, given: pl.Series | None) -> pl.DataFrame:
    size = table.height
    if table.width not in (size, size + 1):
        raise InputError(
            f"neighbours has {size:,} rows and {table.width:,} columns, so it is neither a square matrix nor "
            "a list of pairs. A matrix needs a header row; a list needs two columns, or three with weights."
        )
    weights = table.get_columns()[table.width - size :]
    header = pl.Series("header", [column.name for column in weights])
    order = np.arange(size)
    if given is not None:
        if len(given) != size:
            raise InputError(f"labels has {len(given):,} values, but the matrix has {size:,} rows.")
        areas = given
    elif table.width > size:
        areas = table.to_series()
        order = _columns_of(areas, header)
    elif header.str.contains(r"^(V|column_)[0-9]+$").all():
        raise InputError(
            f"The columns of the neighbour matrix are called {listing(header, 3)}, which are no area labels. "
            "Pass the areas, in the matrix's order, as labels=."
        )
    else:
        areas = as_codes(header)
    require_unrounded(areas, "The neighbour matrix")
    require_distinct(areas, "the neighbour matrix")
    rows, columns, values = [], [], []
    for area, j in enumerate(order):
        numbers = to_numbers(weights[j])
        if not (np.isfinite(numbers) & (numbers >= 0)).all():
            raise InputError(
                f"Column '{header[int(j)]}' of the neighbour matrix has a missing or negative weight. "
                "Write 0 for areas that are not neighbours."
            )
        linked = np.flatnonzero(numbers)
        rows.append(linked)
        columns.append(np.full(linked.size, area))
        values.append(numbers[linked])
    return _links(areas, np.concatenate(rows), np.concatenate(columns), np.concatenate(values))


def _is_numbered(header: Sequence[str]) -> bool:
    """R names the columns V1, V2, ... of a matrix that has row names alone, as spdep's nb2mat makes it."""
    return list(header) == [f"V{j + 1}" for j in range(len(header))]


def _columns_of(areas: pl.Series, header: pl.Series) -> np.ndarray:
    """The column of each row's area. R's read.csv turns the header 007 into X007, and 'A b' into A.b."""
    order = find_labels(areas, header)
    if (order < 0).all() and _is_numbered(list(header)):
        return np.arange(len(areas))
    if (order < 0).any():
        mangled = label_text(areas).str.replace_all(r"[^\w.]", ".").str.replace(r"^([0-9_])", "X${1}")
        order = np.where(order < 0, find_labels(mangled, header), order)
    if (order < 0).any() or np.unique(order).size < order.size:
        strangers = areas.filter(order < 0) if (order < 0).any() else areas
        raise InputError(
            f"The neighbour matrix has rows for {listing(strangers)}, but no columns of their own for them "
            f"(its header has {listing(header, 3)}). Label rows and columns alike, or pass labels=."
        )
    return order


def _from_pairs(table: pl.DataFrame) -> pl.DataFrame:
    if table.width not in (2, 3):
        raise InputError(
            f"A list of neighbours has two columns of labels, and perhaps one of weights, but this has "
            f"{listing(table.columns)}. Select those columns."
        )
    if table.width == 3:
        table = table[:, np.argsort([name.lower() in _WEIGHT_NAMES for name in table.columns], stable=True)]
    first, second = table.to_series(0), table.to_series(1)
    if first.has_nulls() or second.has_nulls():
        row = int((first.is_null() | second.is_null()).arg_true()[0]) + 1
        raise InputError(
            f"Row {row} of the list of neighbours lacks a label. Complete the pair or remove it."
        )
    for side in (first, second):
        require_unrounded(side, f"Column '{side.name}' of the list of neighbours")
    if first.dtype != second.dtype:
        first, second = label_text(first), label_text(second)
    both = pl.concat([first, second.alias(first.name)])
    if (find_labels(pl.Series(table.columns[:2]), both) >= 0).any() or all(
        name.isdigit() for name in table.columns[:2]
    ):
        raise InputError(
            f"The header of the list of neighbours, {listing(table.columns[:2])}, looks like a pair of "
            "areas. Add a header row, such as domain,neighbour."
        )
    weights = to_numbers(table.to_series(2)) if table.width == 3 else np.ones(table.height)
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(
            f"The weight in column '{table.columns[2]}' is missing, infinite or negative in "
            f"{where(invalid, first)}. Correct it, or remove the pair."
        )
    areas = index_labels(both)
    rows, columns = areas.codes.reshape(2, -1)[:, weights > 0]
    if table.width == 2:
        rows, columns, weights = np.r_[rows, columns], np.r_[columns, rows], np.r_[weights, weights]
    return _links(areas.labels, rows, columns, weights[weights > 0])


def _links(areas: pl.Series, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> pl.DataFrame:
    links = pl.DataFrame({"row": rows, "column": columns, "weight": weights}).unique().sort("row", "column")
    twice = links.filter(links.select("row", "column").is_duplicated())
    if twice.height:
        raise InputError(
            f"A neighbour of {listing(areas.gather(twice['row']))} is listed twice, with different weights. "
            "Keep one of them."
        )
    if (own := links["row"] == links["column"]).any():
        raise InputError(
            f"The areas {listing(areas.gather(links['row'].filter(own)))} are listed as their own "
            "neighbours. Remove those pairs, or set the diagonal of the matrix to 0."
        )
    alone = np.setdiff1d(np.arange(len(areas)), np.r_[rows, columns])
    if alone.size:
        warn(
            f"{alone.size} of {len(areas)} areas have no neighbour: {listing(areas.gather(alone))}. If they "
            "are islands, you can add pairs that link them to the nearest areas.",
            DataWarning,
        )
    table = pl.DataFrame({"domain": areas.gather(links["row"]), "neighbour": areas.gather(links["column"])})
    # A table without weights is read as mutual links. So the weights stay if any link runs one way only.
    one_way = links.join(links, left_on=["row", "column"], right_on=["column", "row"], how="anti").height
    return table.with_columns(links["weight"]) if one_way or (links["weight"] != 1).any() else table
