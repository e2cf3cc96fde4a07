"""Lets the translation of an R function, written for one population, work on many at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_SUMMARIES = (
    *(np.sum, np.mean, np.min, np.max, np.prod, np.std, np.var, np.median, np.quantile),
    *(np.nansum, np.nanmean, np.nanmin, np.nanmax, np.nanmedian, np.nanquantile),
)


class Stacked(NDArrayOperatorsMixin):
    """A vector or a number in each population, which NumPy treats as if there were one population.

    `values` has a row for each population, or one row for all; a number is a row of length 1. After
    `y[y < z]` the rows would differ in length, so they stay whole and `kept` marks what was chosen.
    Whatever cannot be done for all populations at once raises an error, and the caller takes them in turn.
    """

    def __init__(self, values: np.ndarray, kept: np.ndarray | None = None) -> None:
        self.values, self.kept = values, kept

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return _elementwise(ufunc, operands) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _elementwise(function, arguments)
        if function is np.average:
            values, weights = arguments[0], options["weights"]
            if np.any(_counts(values) != _counts(weights)):
                return NotImplemented
            return np.sum(values * weights) / np.sum(weights)
        if function is np.size:
            return self.values.shape[1] if self.kept is None else Stacked(_counts(self))
        if arguments[0] is not self or not all(np.isscalar(other) for other in arguments[1:]):
            return NotImplemented
        if self.kept is not None:
            if function not in (np.sum, np.mean):
                return NotImplemented
            total = np.where(self.kept, self.values, 0).sum(axis=1, keepdims=True)
            return Stacked(total if function is np.sum else total / _counts(self))
        if function is np.mean and self.values.dtype == bool:  # Counting is quicker than adding floats.
            return Stacked(self.values.sum(axis=1, keepdims=True, dtype=np.int32) / self.values.shape[1])
        if function in _SUMMARIES:
            return Stacked(function(self.values, *arguments[1:], axis=1, keepdims=True, **options))
        if function in (np.sort, np.argsort, np.cumsum):
            return Stacked(function(self.values, axis=1, **options))
        return NotImplemented

    def __getitem__(self, index: Stacked | slice) -> Stacked:
        if self.kept is None and isinstance(index, slice):
            return Stacked(self.values[:, index])
        is_whole = isinstance(index, Stacked) and index.kept is None and self.kept is None
        if not is_whole or _counts(index) != _counts(self):
            raise TypeError("Only a whole vector can be indexed, and only by one as long.")
        values, chosen = np.broadcast_arrays(self.values, _rows(index))
        if chosen.dtype == bool:
            return Stacked(values, chosen)
        return Stacked(np.take_along_axis(values, chosen, axis=1))

    def __bool__(self) -> bool:
        if self.kept is not None or self.values.shape[1] != 1 or self.values.all() != self.values.any():
            raise TypeError("The populations take different branches.")
        return bool(self.values.all())

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("Many populations cannot stand for one array.")


def at_once(function: Callable[..., Any], populations: np.ndarray, arguments: dict[str, Any]) -> np.ndarray:
    """function(row, **arguments) for each row of `populations`. It raises if they must be taken in turn."""
    shared = {name: Stacked(value[None]) if np.ndim(value) else value for name, value in arguments.items()}
    answer = function(Stacked(populations), **shared)
    if not isinstance(answer, Stacked) or answer.kept is not None:
        raise TypeError("The answer is not a number for each population.")
    return np.broadcast_to(answer.values, (len(populations), 1))[:, 0].astype(float)


def _rows(operand: Any) -> Any:
    return operand.values if isinstance(operand, Stacked) else operand


def _counts(operand: Any) -> Any:
    """The length of the vector: a number, or a column if the populations differ."""
    if not isinstance(operand, Stacked):
        return np.size(operand)
    return operand.values.shape[1] if operand.kept is None else operand.kept.sum(axis=1, keepdims=True)


def _elementwise(function: Callable[..., Any], operands: tuple[Any, ...]) -> Stacked:
    masks = [each.kept if isinstance(each, Stacked) else None for each in operands]
    kept = next((mask for mask in masks if mask is not None), None)
    if kept is not None:
        for each, mask in zip(operands, masks, strict=True):
            # Chosen units can meet only the same units, or a number.
            if not (_counts(each) == 1 if mask is None else np.array_equal(mask, kept)):
                raise TypeError("The vectors hold different units.")
    return Stacked(function(*map(_rows, operands)), kept)
