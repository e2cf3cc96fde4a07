"""Households as arrays: dealing them out to blocks, and putting each block in a canonical order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysae_native.census import kernels, streams
from pysae_native.census.layout import Layout, Outline, rows_by_group
from pysae_native.census.scenarios import Scenarios
from pysae_native.indicators.compiling import kernel
from pysae_native.indicators.evaluation import Groups

#: Per-household values that a run may need, after the covariates.
EXTRAS = ("size", "line", "factor", "survey_row")


@dataclass(frozen=True, eq=False)
class Fields:
    """What the rows of a record array (n_fields, n_households) hold.

    They are the covariates, those of the variance model, the `extras`, the hash and the cell.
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
    parts += [hashes.view(float)[None], cells.astype(float)[None]]

    block = layout.cell_block[cells]
    order = np.argsort(block.astype(np.min_scalar_type(layout.n_blocks)), kind="stable")
    counts = np.bincount(block)
    ends = np.cumsum(counts)
    dealt = {}
    for index in np.flatnonzero(counts).tolist():
        rows = order[ends[index] - counts[index] : ends[index]]
        dealt[index] = records = np.empty((fields.width, rows.size))
        field = 0
        for part in parts:
            _take(part, rows, records[field : field + len(part)])
            field += len(part)
    return dealt


def put_in_order(pieces: list[np.ndarray], outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """A block's records sorted by cell and hash, without those two fields, and where each cell starts.

    Households that tie are alike in every field, so the result does not depend on the order of the input.
    """
    records = np.concatenate(pieces, axis=1)
    hashes, cells = records[-2].view(np.uint64), records[-1].astype(np.int64) - outline.first_cell
    n_cells = outline.cell_key.size
    # One sort of words that hold the cell, the leading bits of the hash and the row.
    row_bits, cell_bits = np.uint64(cells.size.bit_length()), np.uint64(n_cells.bit_length())
    keys = hashes >> (row_bits + cell_bits) << row_bits
    keys |= cells.view(np.uint64) << (np.uint64(64) - cell_bits)
    keys |= np.arange(cells.size, dtype=np.uint64)
    keys.sort()
    order = (keys & np.uint64(2 ** int(row_bits) - 1)).view(np.int64)
    keys >>= row_bits
    tied = np.flatnonzero(keys[1:] == keys[:-1])
    if (hashes[order[tied]] != hashes[order[tied + 1]]).any():
        order = np.lexsort((hashes, cells))
    ordered = np.empty((len(records) - 2, cells.size))
    _take(records[:-2], order, ordered)
    return ordered, np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=n_cells))])


@kernel
def _take(source: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for j in range(source.shape[0]):
        for i in range(rows.size):
            out[j, i] = source[j, np.uint64(rows[i])]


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
        first = self.outline.cell_key - self.starts[:-1].astype(np.uint64)
        return streams.mix(np.repeat(first, np.diff(self.starts)) + np.arange(self.n_rows, dtype=np.uint64))

    @cached_property
    def whole_groups(self) -> tuple[np.ndarray, Groups | None]:
        """The groups that lie wholly in this block, as positions in the outline's list."""
        present, sizes, rows = rows_by_group(self.starts, self.outline.cell_groups, ~self.outline.spanning)
        return present, Groups(sizes, self.weights, self.threshold, rows=rows) if present.size else None

    def location(self, scenarios: Scenarios, models: slice) -> np.ndarray:
        """x'β of each household under some of the models."""
        coefficients = scenarios.coefficients[models]
        design = self.records[: self.fields.n_design]
        if self.fields.coefficients is not None:
            return np.repeat(design, len(coefficients), axis=0)
        out = np.empty((len(coefficients), self.n_rows))
        kernels.linear_predictor(design, coefficients, out)
        return out

    def scale(self, scenarios: Scenarios, models: slice) -> np.ndarray:
        """Each household's error sd over `unit_sd`: a row for each model, or one for all."""
        if not scenarios.variance_models:
            return self._known_scale
        covariates = self.records[self.fields.n_design :][: self.fields.n_variance_covariates].T
        return np.sqrt([model.variance(covariates) for model in scenarios.variance_models[models]])

    @cached_property
    def _known_scale(self) -> np.ndarray:
        return np.sqrt(self._extra("factor", 1.0))[None]

    def _extra(self, name: str, default: float) -> np.ndarray:
        if name not in self.fields.extras:
            return np.full(self.n_rows, default)
        return self.records[self.fields.extras.index(name) - len(self.fields.extras)]
