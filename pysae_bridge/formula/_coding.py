"""The coding of a formula: learnt once from the sample, and applied unchanged to any other table."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import find_labels, label_text, require_unrounded, why_unmatched
from pysae_bridge._tables import is_missing, require_columns, to_numbers, where
from pysae_bridge.formula._functions import Categories, labels, numbers
from pysae_bridge.formula._screening import columns_in_arithmetic, screen_variables
from pysae_bridge.formula._syntax import Node
from pysae_bridge.formula._terms import Formula, parse_formula
from pysae_bridge.formula._unknown import with_hidden_nan

INTERCEPT = "(Intercept)"
MOST_COLUMNS = 2_000
MOST_CELLS = 500_000_000
_FEW_LEVELS = 10
_FLAGS = "( b?c?d?e?f?n?p?r?s?u?z?)?"  # Eurostat's, as in "12.5 e"
_FEW_CELLS = 5_000_000

# A column of the matrix is a product of parts: a variable, and which of its levels or columns.
_Column = tuple[tuple[str, int], ...]


class OneCategoryError(InputError):
    """The factor named in `variable` does not vary."""

    def __init__(self, message: str, variable: str = "") -> None:
        super().__init__(message)
        self.variable = variable


@dataclass(frozen=True, eq=False)
class Coding:
    """How a table becomes R's model matrix, with treatment contrasts.

    `levels` has the categories of each factor, the reference first; `widths` the number of columns of
    each numeric variable; `state` what `poly`, `scale` and `relevel` learnt.
    """

    formula: Formula
    levels: Mapping[str, list[str]]
    widths: Mapping[str, int]
    state: Mapping[str, Any]

    @functools.cached_property
    def _layout(self) -> list[tuple[str, _Column]]:
        """Each column's term and parts.

        As in R, a factor loses its reference level if the term without it is already in the model.
        """
        layout: list[tuple[str, _Column]] = [(INTERCEPT, ())] if self.formula.intercept else []
        has_constant = self.formula.intercept
        earlier: list[set[str]] = []
        for label, term in zip(self.formula.term_labels, self.formula.terms, strict=True):
            names = [str(variable) for variable in term]
            ranges = []
            for name in names:
                if name not in self.levels:
                    ranges.append(range(self.widths[name]))
                    continue
                rest = set(names) - {name}
                contrast = has_constant and (not rest or any(rest <= other for other in earlier))
                has_constant = True
                ranges.append(range(contrast, len(self.levels[name])))
            if len(layout) + math.prod(map(len, ranges)) > MOST_COLUMNS:
                raise InputError(
                    f"With the term {label} the model has more than {MOST_COLUMNS:,} coefficients, which is "
                    "the limit. Merge categories, or leave the term out."
                )
            for picks in itertools.product(*reversed(ranges)):
                layout.append((label, tuple(zip(names, reversed(picks), strict=True))))
            earlier.append(set(names))
        return layout

    @property
    def names(self) -> list[str]:
        """R's names of the columns, such as `(Intercept)` and `factor(region)2:age`."""

        def part(name: str, index: int) -> str:
            if name in self.levels:
                return name + self.levels[name][index]
            return f"{name}{index + 1}" if self.widths[name] > 1 else name

        return [":".join(itertools.starmap(part, parts)) or term for term, parts in self._layout]

    @property
    def column_terms(self) -> list[str]:
        """The label of the term behind each column."""
        return [term for term, _ in self._layout]

    def matrix(
        self, frame: pl.DataFrame, *, areas: pl.Series | None = None, table: str = "data"
    ) -> np.ndarray:
        """The model matrix, (n_rows, n_columns) in column order; `areas` labels the rows in errors."""
        if frame.height * len(self._layout) > MOST_CELLS:
            raise InputError(
                f"The model matrix of {table} would have {frame.height:,} rows and {len(self._layout):,} "
                f"columns; the limit is {MOST_CELLS:,} cells. Merge categories, or use fewer terms."
            )
        matrix = np.empty((frame.height, len(self._layout)), order="F")
        for j, values in enumerate(self.columns(frame, areas, table)):
            matrix[:, j] = values
        return matrix

    def compact_matrix(
        self, frame: pl.DataFrame, *, areas: pl.Series | None = None, table: str = "data"
    ) -> Any:
        """As `matrix`, but a SciPy `csr_array` if it is large and categories make most of it 0."""
        width = len(self._layout)
        if frame.height * width <= _FEW_CELLS or width < 3 * (len(self.formula.terms) + 1):
            return self.matrix(frame, areas=areas, table=table)
        from scipy.sparse import csc_array

        rows, filled = [], []
        for values in self.columns(frame, areas, table):
            column = np.broadcast_to(values, frame.height)
            rows.append(np.flatnonzero(column).astype(np.int32))
            filled.append(column[rows[-1]].astype(float))
        starts = np.cumsum([0, *map(len, rows)]).astype(np.int32)
        return csc_array(
            (np.concatenate(filled), np.concatenate(rows), starts), shape=(frame.height, width)
        ).tocsr()

    def screen(self, frame: pl.DataFrame, areas: pl.Series | None) -> None:
        """Warn of missing-value codes and extreme values in the numeric covariates of a table."""
        screen_variables(self._numeric_variables, frame, areas)

    @property
    def measured_columns(self) -> list[str]:
        """The columns of a table that enter the matrix as numbers."""
        return columns_in_arithmetic(self._numeric_variables)

    @property
    def _numeric_variables(self) -> list[Node]:
        return [node for name, node in _variables(self.formula).items() if name in self.widths]

    def columns(self, frame: pl.DataFrame, areas: pl.Series | None, table: str) -> Iterator[Any]:
        """The matrix's columns in turn, with the intercept as the number 1."""
        _check_covariates(self.formula, frame, areas, table)
        state = copy.deepcopy(dict(self.state))
        values = {
            name: self._code(name, _value(node, frame, state, areas, table), areas, table)
            for name, node in _variables(self.formula).items()
        }
        for _, parts in self._layout:
            factors = [values[name] == i if name in self.levels else values[name][:, i] for name, i in parts]
            yield functools.reduce(np.multiply, factors) if factors else 1.0

    def _code(self, name: str, value: Any, areas: pl.Series | None, table: str) -> np.ndarray:
        """A factor's level numbers, (n_rows,); or a numeric variable's values, (n_rows, width)."""
        if name in self.levels:
            found = labels(value)
            codes = find_labels(found, pl.Series(self.levels[name], dtype=pl.String))
            if (codes < 0).any():
                unseen = label_text(found.filter(codes < 0).unique(maintain_order=True))
                raise InputError(
                    f"{name} has the categories {listing(unseen)} in {where(codes < 0, areas)} of {table}, "
                    f"which the model was not fitted to; it knows {listing(self.levels[name], 8)}."
                    f"{why_unmatched(unseen, self.levels[name])} Merge each with a sampled category, in "
                    "both tables."
                )
            return codes
        array = to_numbers(value, areas) if isinstance(value, pl.Series) else numbers(value)
        array = array.reshape(len(array), self.widths[name])
        if not np.isfinite(array).all():
            invalid = ~np.isfinite(array).all(axis=1)
            raise InputError(
                f"{name} is not a finite number in {where(invalid, areas)} of {table}. "
                "Correct these values, or change the term so that it can take them."
            )
        return array

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        stored = {
            "formula": self.formula.text,
            "levels": self.levels,
            "widths": self.widths,
            "state": self.state,
        }
        return copy.deepcopy(stored)

    @classmethod
    def from_dict(cls, stored: Any) -> Coding:
        """The coding that `to_dict` described."""
        try:
            coding = cls(
                parse_formula(stored["formula"], response=False),
                {name: [str(level) for level in levels] for name, levels in stored["levels"].items()},
                {name: int(width) for name, width in stored["widths"].items()},
                dict(stored["state"]),
            )
            if coding.names:
                return coding
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
            pass
        raise InputError("The stored coding of the formula is damaged. Save the model again.")


def learn_coding(
    formula: Formula,
    frame: pl.DataFrame,
    *,
    areas: pl.Series | None = None,
    table: str = "data",
    screened: bool = True,
) -> Coding:
    """Learn the coding from the rows that the model is fitted to. Unused categories are ignored.

    Missing-value codes and extreme values get a warning, unless the covariates are not `screened`.
    """
    _check_covariates(formula, frame, areas, table)
    state: dict[str, Any] = {}
    levels, widths = {}, {}
    for name, node in _variables(formula).items():
        value = _value(node, frame, state, areas, table)
        if isinstance(value, np.ndarray) and value.dtype != bool:
            widths[name] = 1 if value.ndim == 1 else value.shape[1]
        elif isinstance(value, pl.Series) and (value.dtype.is_numeric() or value.dtype.is_temporal()):
            widths[name] = 1
        else:
            levels[name] = _levels(name, value, areas, table)
    coding = Coding(formula, levels, widths, state)
    if screened:
        coding.screen(frame, areas)
    return coding


def _variables(formula: Formula) -> dict[str, Node]:
    return {str(variable): variable for term in formula.terms for variable in term}


def _value(
    node: Node, frame: pl.DataFrame, state: dict[str, Any], areas: pl.Series | None, table: str
) -> Any:
    value, undefined = with_hidden_nan(node, frame, state)
    values = value.values if isinstance(value, Categories) else value
    if getattr(values, "shape", ())[:1] != (frame.height,):
        raise InputError(f"The term {node} must give one value for each row.")
    if undefined.any():
        raise InputError(
            f"{node} computes 0/0 or the like in {where(undefined, areas)} of {table}. Correct these "
            "values, or say what the term is there, as in ifelse(b > 0, a / b > 0.5, FALSE)."
        )
    return value


def _check_covariates(formula: Formula, frame: pl.DataFrame, areas: pl.Series | None, table: str) -> None:
    names = formula.covariate_columns
    require_columns(frame, names, "The formula", table)
    gaps = [f"'{n}' in {where(absent, areas)}" for n in names if (absent := is_missing(frame[n])).any()]
    if gaps:
        raise InputError(
            f"{table} has missing covariates: {'; '.join(gaps)}. Fill them in, or drop the rows."
        )


def _levels(name: str, value: Any, areas: pl.Series | None, table: str) -> list[str]:
    factor = value if isinstance(value, Categories) else Categories(labels(value))
    if isinstance(value, pl.Series) and value.dtype == pl.String:
        _check_text_is_no_number(value, areas)
    require_unrounded(factor.values, f"{name} in {table}")
    count = factor.values.n_unique()
    if count > MOST_COLUMNS:
        raise InputError(
            f"{name} has {count:,} categories in {table}; the limit is {MOST_COLUMNS:,}. "
            "Merge categories, or leave the term out."
        )
    levels = factor.used_levels()
    if count < 2:
        raise OneCategoryError(
            f"{name} has the one category {listing(levels)} in {table}. Leave the term out.", name
        )
    return levels


def _check_text_is_no_number(values: pl.Series, areas: pl.Series | None) -> None:
    """Stop a numeric column that was read as text from becoming a factor unnoticed."""
    distinct = values.unique()
    numeric = distinct.filter(
        distinct.str.contains(rf"^\s*[-+]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?{_FLAGS}\s*$")
    )
    fractions = numeric.str.contains("[.,]").any()
    if len(numeric) <= len(distinct) / 2 or (len(numeric) <= _FEW_LEVELS and not fractions):
        return
    remedy = f"If it is meant as categories, write factor({values.name})."
    try:
        to_numbers(values, areas)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    if not numeric.str.contains(r"^0[0-9]").any():
        warn(
            f"Column '{values.name}' holds numbers stored as text, and enters the model as {len(distinct)} "
            f"categories, as in R. For one slope, write as.numeric({values.name}). {remedy}",
            DataWarning,
        )
