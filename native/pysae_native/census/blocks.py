"""Households as arrays: dealing them out to blocks, and putting each block in a canonical order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from pysae_native.census import kernels, streams
from pysae_native.census.layout import Layout, Outline, rows_by_group
from pysae_native.indicators.compiling import kernel
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.indicators.sorting import sort_runs
from pysae_native.unit.census.scenarios import Scenarios

_BITS_OF_ONE = np.float64(1).view(np.uint64)


@dataclass(frozen=True, eq=False)
class Fields:
    """What the rows of a record array (n_fields, n_households) hold.

    They are the covariates, those of the variance model, the `extras`, the hash and the cell.
    The extras are among "size", "line", "factor" and "survey_row", in that order.
    With `coefficients`, x'β under those is kept in place of the covariates.
    """

    n_covariates: int
    n_variance_covariates: int
    extras: tuple[str, ...]
    line: float  # the poverty line, unless it is among the extras
    coefficients: np.ndarray | None = None

    @property
    def n_design(self) -> int:
        return self.n_covariates if self.coefficients is None else 1

    @property
    def width(self) -> int:
        return self.n_design + self.n_variance_covariates + len(self.extras) + 2


def deal(
    design: np.ndarray, others: list[np.ndarray], classes: np.ndarray, fields: Fields, layout: Layout
) -> dict[int, np.ndarray]:
    """The records of some households, by block.

    design is (p, n); `others` are the variance covariates and the extras, each (n,).
    """
    hashes = np.zeros(classes.size, dtype=np.uint64)
    parts = [design, *(np.ascontiguousarray(column, dtype=float)[None] for column in others)]
    for part in parts:
        streams.hash_columns(part.view(np.uint64), hashes)
    cells = layout.cells_of(classes, hashes)
    if fields.coefficients is not None:
        parts[0] = np.empty((1, classes.size))
        kernels.linear_predictor(design, fields.coefficients[None], parts[0])
    parts += [hashes.view(float)[None], cells.view(float)[None]]

    order, starts = _order_by(layout.cell_block.take(cells), layout.n_blocks)
    records, field = np.empty(fields.width * classes.size), 0
    for part in parts:
        _take_into_blocks(part, order, starts, fields.width, field, records)
        field += len(part)
    edges = (starts * fields.width).tolist()
    return {
        index: records[first:end].reshape(fields.width, -1)
        for index, (first, end) in enumerate(pairwise(edges))
        if end > first
    }


def put_in_order(pieces: list[np.ndarray], outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """A block's records sorted by cell and hash, without those two fields, and where each cell starts.

    Households that tie are alike in every field, so the result does not depend on the order of the input.
    """
    records = np.concatenate(pieces, axis=1)
    hashes = records[-2].view(np.uint64)
    order, starts = _order_by(records[-1].view(np.int64) - outline.first_cell, outline.cell_key.size)
    # Numbers between 1 and 2 whose digits are the leading bits of the hash, and then the row.
    mask = np.uint64(2 ** order.size.bit_length() - 1)
    keys = np.empty((1, order.size))
    _hash_keys(hashes, order, mask, keys[0].view(np.uint64))
    sort_runs(keys, starts)
    _rows_of_keys(keys[0].view(np.uint64), mask, hashes, starts, order)
    ordered = np.empty((len(records) - 2, order.size))
    _take_into_blocks(records[:-2], order, np.array([0, order.size]), len(ordered), 0, ordered.reshape(-1))
    return ordered, starts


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

    @property
    def n_rows(self) -> int:
        return self.records.shape[1]

    @cached_property
    def weights(self) -> np.ndarray:
        return self._extra("size", 1.0)

    @cached_property
    def group_weights(self) -> np.ndarray:
        """The block's part in the total weight of each of its groups."""
        groups, sizes = self.outline.cell_groups, np.diff(self.starts).astype(float)
        if "size" in self.fields.extras:
            sizes[sizes > 0] = np.add.reduceat(self.weights, self.starts[:-1][sizes > 0])
        return np.bincount(groups.ravel(), np.repeat(sizes, groups.shape[1]), self.outline.groups.size)

    @cached_property
    def lines(self) -> np.ndarray:
        return self._extra("line", self.fields.line)

    @property
    def threshold(self) -> float | np.ndarray:
        return self.lines if "line" in self.fields.extras else self.fields.line

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the survey observed, and their rows in the survey."""
        survey_row = self._extra("survey_row", -1.0)
        rows = np.flatnonzero(survey_row >= 0)
        return rows, survey_row[rows].astype(np.intp)

    @cached_property
    def row_keys(self) -> np.ndarray:
        sizes = np.diff(self.starts)
        position = np.arange(self.n_rows) - np.repeat(self.starts[:-1], sizes)
        return streams.row_keys(np.repeat(self.outline.cell_key, sizes), position)

    @cached_property
    def whole_groups(self) -> tuple[np.ndarray, IndicatorGroups | None]:
        """The groups that lie wholly in this block, as positions in the outline's list."""
        present, sizes, rows = rows_by_group(self.starts, self.outline.cell_groups, ~self.outline.spanning)
        return present, IndicatorGroups(
            sizes, self.weights, self.threshold, rows=rows
        ) if present.size else None

    @property
    def design(self) -> np.ndarray:
        return self.records[: self.fields.n_design]

    def coefficients(self, scenarios: Scenarios, models: slice) -> np.ndarray:
        """What multiplies `design` under some of the models."""
        coefficients = scenarios.coefficients[models]
        return coefficients if self.fields.coefficients is None else np.ones((len(coefficients), 1))

    def location(self, scenarios: Scenarios, models: slice) -> np.ndarray:
        """x'β of each household under some of the models."""
        out = np.empty((models.stop - models.start, self.n_rows))
        kernels.linear_predictor(self.design, self.coefficients(scenarios, models), out)
        return out

    def scale(self, scenarios: Scenarios, models: slice) -> np.ndarray:
        """Each household's error sd over `unit_sd`: a row for each model, or one for all."""
        if not scenarios.variance_models:
            return self._known_scale
        covariates = self.records[self.fields.n_design :][: self.fields.n_variance_covariates].T
        return np.sqrt([model.variance(covariates) for model in scenarios.variance_models[models]])

    @cached_property
    def _known_scale(self) -> np.ndarray:
        factors = self._extra("factor", 1.0)[None]
        return np.sqrt(factors) if "factor" in self.fields.extras else factors

    def _extra(self, name: str, default: float) -> np.ndarray:
        if name not in self.fields.extras:
            return _constant(default, self.n_rows.bit_length())[: self.n_rows]
        return self.records[self.fields.extras.index(name) - len(self.fields.extras)]


@lru_cache(maxsize=8)
def _constant(value: float, bits: int) -> np.ndarray:
    """An array that blocks share, and that no one writes to."""
    return np.full(1 << bits, value)
