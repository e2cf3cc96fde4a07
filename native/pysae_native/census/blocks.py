"""Households as arrays: dealing them out to blocks, and putting each block in a canonical order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from pysae_native.census import kernels, streams
from pysae_native.census.layout import Layout, Outline, rows_by_group
from pysae_native.census.protocol import PovertyLine
from pysae_native.indicators.compiling import kernel, summing_kernel
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.indicators.sorting import sort_runs

_BITS_OF_ONE = np.float64(1).view(np.uint64)


@dataclass(frozen=True, eq=False)
class Fields:
    """What the rows of a record array (n_fields, n_households) hold.

    They are the covariates, those of the variance model, the `extras`, the hash and the cell.
    The extras are among "size", the fields of poverty lines, "factor", "survey_row", "row" and "count",
    in that order. "count" is the number of households that a record stands for.
    With `coefficients`, x'β under those is kept in place of the covariates. If the households are not
    `simulated`, the hash only fixes their order, and is taken of what is kept.
    """

    n_covariates: int
    n_variance_covariates: int
    extras: tuple[str, ...]
    coefficients: np.ndarray | None = None
    simulated: bool = True

    @property
    def n_design(self) -> int:
        return self.n_covariates if self.coefficients is None else 1

    @property
    def n_kept(self) -> int:
        """The fields that remain once the records are in order."""
        return self.n_design + self.n_variance_covariates + len(self.extras)

    @property
    def hashed(self) -> bool:
        """Whether the records carry a hash. Those that hold one number can be sorted by it instead."""
        return self.simulated or self.n_kept > 1

    @property
    def width(self) -> int:
        return self.n_kept + self.hashed + 1


def deal(
    design: list[np.ndarray],
    others: list[np.ndarray],
    classes: np.ndarray,
    counts: np.ndarray | None,
    fields: Fields,
    layout: Layout,
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The records of some households, by block; and the count, sum and sum of squares of each covariate.

    `design` holds the covariates, and `others` those of the variance model and the extras, each (n,). The
    sums (3, p) take each row `counts` times, or once.
    """
    counts = _constant(1.0, classes.size.bit_length())[: classes.size] if counts is None else counts
    location, moments = np.zeros(classes.size), np.full((3, len(design)), counts.sum())
    coefficients = np.zeros(len(design)) if fields.coefficients is None else fields.coefficients
    for j, column in enumerate(design):
        moments[1:, j] = _add_column(_read_only(column), _read_only(counts), coefficients[j], location)
    others = [np.ascontiguousarray(column, dtype=float) for column in others]
    kept = design if fields.coefficients is None else [location]

    # A household's random numbers must not depend on where or how often the table lists it.
    hashed = others[: len(others) - len({"row", "count"} & set(fields.extras))]
    hashes = np.zeros(classes.size, dtype=np.uint64)
    if fields.hashed or layout.class_parts.size < layout.cell_key.size:
        for column in [*(design if fields.simulated else kept), *hashed]:
            streams.hash_column(_read_only(column).view(np.uint64), hashes)
    cells = layout.cells_of(classes, hashes)

    order, starts = _order_by(layout.cell_block.take(cells), layout.n_blocks)
    records = np.empty(fields.width * classes.size)
    for position, column in enumerate(
        [*kept, *others, *[hashes.view(float)] * fields.hashed, cells.view(float)]
    ):
        _take_into_blocks(_read_only(column)[None], order, starts, fields.width, position, records)
    edges = (starts * fields.width).tolist()
    dealt = {
        index: records[first:end].reshape(fields.width, -1)
        for index, (first, end) in enumerate(pairwise(edges))
        if end > first
    }
    return dealt, moments


def _read_only(values: np.ndarray) -> np.ndarray:
    """Some columns arrive read-only. With all of them so, each loop is compiled only once."""
    view = values.view()
    view.flags.writeable = False
    return view


@summing_kernel
def _add_column(
    column: np.ndarray, counts: np.ndarray, coefficient: float, location: np.ndarray
) -> tuple[float, float]:
    """Add a covariate's part to x'β, and return its counted sum and sum of squares."""
    total = squares = 0.0
    for i in range(column.size):
        location[i] += coefficient * column[i]
        total += counts[i] * column[i]
        squares += counts[i] * column[i] * column[i]
    return total, squares


def put_in_order(pieces: list[np.ndarray], outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """A block's records sorted by cell and hash, without those two fields, and where each cell starts.

    Records with no hash are sorted by their one number.
    Households that tie are alike in every field, so the result does not depend on the order of the input.
    """
    records = np.concatenate(pieces, axis=1)
    order, starts = _order_by(records[-1].view(np.int64) - outline.first_cell, outline.cell_key.size)
    if len(records) == 2:
        ordered = records[:1].take(order, axis=1)
        sort_runs(ordered, starts)
        return ordered, starts
    hashes = records[-2].view(np.uint64)
    # The sort takes floats. So each key is a float between 1 and 2, whose bits are the leading bits of the
    # hash followed by the number of the row.
    mask = np.uint64(2 ** order.size.bit_length() - 1)
    keys = np.empty((1, order.size))
    _hash_keys(hashes, order, mask, keys[0].view(np.uint64))
    sort_runs(keys, starts)
    _rows_of_keys(keys[0].view(np.uint64), mask, hashes, starts, order)
    ordered = np.empty((len(records) - 2, order.size))
    _take_into_blocks(
        _read_only(records[:-2]), order, np.array([0, order.size]), len(ordered), 0, ordered.reshape(-1)
    )
    return ordered, starts


def pool_alike(records: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the ordered records of a cell that differ only in their last field, the count."""
    new = np.ones(records.shape[1] + 1, dtype=bool)
    new[1:-1] = (records[:-1, 1:] != records[:-1, :-1]).any(axis=0)
    new[starts] = True
    firsts = np.flatnonzero(new[:-1])
    pooled = records.take(firsts, axis=1)
    pooled[-1] = np.add.reduceat(records[-1], firsts)
    return pooled, np.searchsorted(firsts, starts)


def _order_by(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of their codes, which are below `count`, and where each code starts."""
    order, starts = np.empty(codes.size, dtype=np.uint32), np.zeros(count + 2, dtype=np.int64)
    _counting_sort(codes.view(np.uint64), starts, order)
    return order, starts[:-1]


@kernel
def _counting_sort(codes: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    counts, free = starts[2:], starts[1:]
    for i in range(codes.size):
        counts[codes[i]] += 1
    for k in range(1, starts.size):
        starts[k] += starts[k - 1]
    for i in range(codes.size):
        place = free[codes[i]]
        free[codes[i]] = place + 1
        order[np.uint64(place)] = i


@kernel
def _hash_keys(hashes: np.ndarray, order: np.ndarray, mask: np.uint64, keys: np.ndarray) -> None:
    for i in range(order.size):
        keys[i] = _BITS_OF_ONE | (hashes[order[i]] >> np.uint64(12) & ~mask) | np.uint64(order[i])


@kernel
def _rows_of_keys(
    keys: np.ndarray, mask: np.uint64, hashes: np.ndarray, starts: np.ndarray, order: np.ndarray
) -> None:
    """The row that each sorted key names. Where two keys share their leading bits, the whole hash decides."""
    for cell in range(starts.size - 1):
        own, rows = keys[starts[cell] : starts[cell + 1]], order[starts[cell] : starts[cell + 1]]
        for i in range(own.size):
            row, place = own[i] & mask, i
            while place > 0 and own[place - 1] ^ own[i] <= mask and hashes[rows[place - 1]] > hashes[row]:
                rows[place] = rows[place - 1]
                place -= 1
            rows[place] = row


@kernel
def _take_into_blocks(
    source: np.ndarray, order: np.ndarray, starts: np.ndarray, width: int, field: int, out: np.ndarray
) -> None:
    """Copy source[:, order] to the fields from `field` on of record arrays that lie end to end in `out`."""
    for j in range(source.shape[0]):
        for block in range(starts.size - 1):
            rows = order[starts[block] : starts[block + 1]]
            first = starts[block] * width + (field + j) * rows.size
            target = out[first : first + rows.size]
            for i in range(rows.size):
                target[i] = source[j, rows[i]]


@dataclass(frozen=True, eq=False)
class Block:
    """The households of a run of cells; cell c has the columns starts[c]:starts[c + 1] of the records."""

    records: np.ndarray
    starts: np.ndarray
    fields: Fields
    outline: Outline
    _whole_groups: dict[PovertyLine, Any] = field(default_factory=dict, init=False)

    @property
    def n_rows(self) -> int:
        return self.records.shape[1]

    @property
    def design(self) -> np.ndarray:
        """The covariates, (p, n_rows); or x'β alone, if the fields have coefficients."""
        return self.records[: self.fields.n_design]

    @property
    def variance_design(self) -> np.ndarray:
        return self.records[self.fields.n_design :][: self.fields.n_variance_covariates]

    @cached_property
    def known_scale(self) -> np.ndarray:
        """The roots of the known variance factors, (1, n_rows)."""
        factors = self.extra("factor", 1.0)[None]
        return np.sqrt(factors) if "factor" in self.fields.extras else factors

    @property
    def counts(self) -> np.ndarray:
        """The households that each record stands for."""
        return self.extra("count", 1.0)

    @cached_property
    def weights(self) -> np.ndarray:
        """The total weight of each record's households."""
        sizes = self.extra("size", 1.0)
        return sizes * self.counts if "count" in self.fields.extras else sizes

    @cached_property
    def cell_weights(self) -> np.ndarray:
        sizes = np.diff(self.starts).astype(float)
        if {"size", "count"} & set(self.fields.extras):
            sizes[sizes > 0] = np.add.reduceat(self.weights, self.starts[:-1][sizes > 0])
        return sizes

    @cached_property
    def group_weights(self) -> np.ndarray:
        """The block's part in the total weight of each of its groups."""
        groups = self.outline.cell_groups
        return np.bincount(
            groups.ravel(), np.repeat(self.cell_weights, groups.shape[1]), self.outline.groups.size
        )

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the survey observed, and their rows in the survey."""
        survey_row = self.extra("survey_row", -1.0)
        rows = np.flatnonzero(survey_row >= 0)
        return rows, survey_row[rows].astype(np.intp)

    @cached_property
    def row_keys(self) -> np.ndarray:
        sizes = np.diff(self.starts)
        position = np.arange(self.n_rows) - np.repeat(self.starts[:-1], sizes)
        return streams.row_keys(np.repeat(self.outline.cell_key, sizes), position)

    def expanded(self) -> Block:
        """This block with one record for each household. It is not kept, as it may be much larger."""
        if "count" not in self.fields.extras:
            return self
        counts = self.counts.astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(counts)])[self.starts]
        fields = replace(self.fields, extras=self.fields.extras[:-1])
        return Block(np.repeat(self.records[:-1], counts, axis=1), starts, fields, self.outline)

    def lines(self, line: PovertyLine) -> np.ndarray:
        """Each household's poverty line."""
        return self.extra(line.field, line.value)

    def threshold(self, line: PovertyLine) -> float | np.ndarray:
        """The poverty line as one number, if all households share it."""
        return line.value if line.field is None else self.lines(line)

    def whole_groups(self, line: PovertyLine) -> tuple[np.ndarray, IndicatorGroups | None]:
        """The groups that lie wholly in this block, as positions in the outline's list."""
        if line not in self._whole_groups:
            whole, sizes, rows = rows_by_group(self.starts, self.outline.cell_groups, ~self.outline.spanning)
            groups = (
                IndicatorGroups(sizes, self.weights, self.threshold(line), rows=rows) if whole.size else None
            )
            self._whole_groups[line] = whole, groups
        return self._whole_groups[line]

    def multipliers(self, coefficients: np.ndarray) -> np.ndarray:
        """What multiplies `design`, for models with these coefficients (n_models, p)."""
        return coefficients if self.fields.coefficients is None else np.ones((len(coefficients), 1))

    def location(self, coefficients: np.ndarray) -> np.ndarray:
        """x'β of each household, (n_models, n_rows)."""
        out = np.empty((len(coefficients), self.n_rows))
        kernels.linear_predictor(self.design, self.multipliers(coefficients), out)
        return out

    def extra(self, name: str | None, default: float) -> np.ndarray:
        """One of the extras, or the default for every record if the block lacks it."""
        if name is None or name not in self.fields.extras:
            return _constant(default, self.n_rows.bit_length())[: self.n_rows]
        return self.records[self.fields.extras.index(name) - len(self.fields.extras)]


@lru_cache(maxsize=8)
def _constant(value: float, bits: int) -> np.ndarray:
    """An array that blocks share, and that no one writes to."""
    return np.full(1 << bits, value)
