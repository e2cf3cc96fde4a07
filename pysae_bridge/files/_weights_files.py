"""The .gal and .gwt files of GeoDa, spdep and PySAL. A reader gives areas, rows, columns and weights."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge._labels import index_labels, require_distinct
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._read import file_errors
from pysae_bridge.files._text import as_utf8

Links = tuple[pl.Series, np.ndarray, np.ndarray, np.ndarray]


def _announced_and_body(options: ReadOptions) -> tuple[str, str]:
    """The first line is the number of areas, or 0, that number and two names."""
    with file_errors(options):
        data = Path(options.name).expanduser().read_bytes()
    header, _, body = as_utf8(data, options).decode().lstrip().partition("\n")
    words = header.split()
    return words[len(words) > 1] if words else "", body


def read_gal(options: ReadOptions, given: pl.Series | None) -> Links:
    """A header with the number of areas; then, for each, its id, a count, and that many ids."""
    expected, body = _announced_and_body(options)
    tokens = body.split()
    links: dict[str, list[str]] = {}
    position = 0
    while position < len(tokens):
        area, count = [*tokens[position : position + 2], ""][:2]
        if not (count.isascii() and count.isdigit() and len(count) < 10) or area in links:
            raise options.error(f"the entry for area {area!r} is repeated, or has no count of neighbours.")
        position += 2 + int(count)
        links[area] = tokens[position - int(count) : position]
    if str(len(links)) != expected or position > len(tokens) or not links:
        raise options.error(
            f"its first line announces {expected or 'no'} areas, but it has {len(links)} entries or ends "
            "early. Ids in a .gal file cannot hold spaces."
        )
    index = {area: i for i, area in enumerate(links)}
    if unknown := [other for others in links.values() for other in others if other not in index]:
        raise options.error(f"the neighbours {listing(unknown)} have no entry of their own.")
    areas = as_codes(pl.Series("domain", list(links)))
    if given is not None:
        areas = given.gather(_positions(areas, len(areas), given, options))
    pairs = np.array([(index[a], index[b]) for a, others in links.items() for b in others], dtype=np.intp)
    rows, columns = pairs.reshape(-1, 2).T
    return areas, rows, columns, np.ones(rows.size)


def read_gwt(options: ReadOptions, given: pl.Series | None) -> Links:
    """A header with the number of areas; then a line for each link: two ids and a value."""
    expected, body = _announced_and_body(options)
    lines = [(number, words) for number, line in enumerate(body.split("\n"), 2) if (words := line.split())]
    values = pl.Series([words[2] if len(words) == 3 else None for _, words in lines], dtype=pl.String)
    weights = values.cast(pl.Float64, strict=False).to_numpy()
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise options.error(
            f"line {lines[invalid.argmax()][0]} is not two ids and a weight of 0 or more. Ids in a .gwt file "
            "cannot hold spaces."
        )
    ids = index_labels(as_codes(pl.Series("domain", [w[end] for end in (0, 1) for _, w in lines], pl.String)))
    if not (lines and expected.isascii() and expected.isdigit() and len(ids) <= int(expected[:18])):
        raise options.error(
            f"its first line announces {expected or 'no'} areas, but its links join {len(ids)}. It must "
            "begin with the number of areas, as in '0 49 columbus POLYID'."
        )
    areas, codes = ids.labels, ids.codes
    if given is not None:
        areas, codes = given, _positions(ids.labels, int(expected[:18]), given, options)[codes]
    elif len(ids) < int(expected[:18]):
        warn(
            f"{int(expected[:18]) - len(ids)} of {expected} areas have no neighbour in '{options.name}'.",
            DataWarning,
        )
    rows, columns = codes.reshape(2, -1)
    if np.ptp(weights) > 0 and not np.allclose(np.bincount(rows, weights)[rows], 1, atol=1e-3):
        warn(
            f"The third column of '{options.name}' was read as weights. GeoDa writes distances there, which "
            "would give the farthest neighbours most weight: if so, replace the column weight of "
            "read_neighbours by 1, or by its inverse.",
            DataWarning,
        )
    linked = weights > 0
    return areas, rows[linked], columns[linked], weights[linked]


def _positions(ids: pl.Series, count: int, given: pl.Series, options: ReadOptions) -> np.ndarray:
    """Where each id stands in `given`, for a file that numbers its `count` areas from 0 or from 1."""
    numbers = ids.to_numpy() if ids.dtype.is_integer() else np.array([-1])
    # If neither 0 nor the last number occurs, the ids could start from either.
    starts = [start for start in (0, 1) if start <= numbers.min() and numbers.max() < count + start]
    if len(given) != count or len(starts) != 1:
        raise options.error(
            f"labels needs a file that numbers its areas from 0 or 1, and one label for each of its {count} "
            f"areas; {len(given)} were given."
        )
    require_distinct(given, "labels")
    return numbers - starts[0]


def as_codes(labels: pl.Series) -> pl.Series:
    """Integers if that loses nothing, as `read_table` would have it."""
    integers = labels.cast(pl.Int64, strict=False)
    return integers if integers.cast(pl.String).equals(labels, check_names=False) else labels
