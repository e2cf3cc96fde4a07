"""One-column matrices that meet a vector row by row, as R's do."""

from __future__ import annotations

from typing import Any

import numpy as np

# The NumPy functions that broadcast their arguments without being ufuncs.
_ELEMENTWISE = {np.where, np.isclose, np.allclose, np.clip}


class ColumnMatrix(np.ndarray):
    """An array of shape (n, 1). With a vector of length n it gives (n, 1), where NumPy would give (n, n).

    So `np.sqrt(fit.mse) / fit.est.eblup` has one value for each area, as it has in R.
    """

    # Above a pandas series, which then leaves the arithmetic to this class, and below a pandas frame.
    __array_priority__ = 2000
    __pandas_priority__ = 3500

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        rows = self._rows() if method == "__call__" and ufunc.signature is None else None
        given = options.get("out")
        if given:
            options["out"] = tuple(_lined_up(array, rows) for array in given)
        if "where" in options:
            options["where"] = _lined_up(options["where"], rows)
        result = getattr(ufunc, method)(*(_lined_up(value, rows) for value in inputs), **options)
        if given:
            return given[0] if len(given) == 1 else given
        return _kept(result)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _ELEMENTWISE:
            return super().__array_function__(function, types, args, kwargs)
        rows = self._rows()
        named = {name: _lined_up(value, rows) for name, value in kwargs.items()}
        return _kept(function(*(_lined_up(value, rows) for value in args), **named))

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        """NumPy's own would return a plain array."""
        return _kept(np.asarray(self).round(decimals, out))

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _rows(self) -> int | None:
        """None for a slice or a transpose that is no longer a column, and follows NumPy's rules."""
        return len(self) if self.ndim == 2 and self.shape[1] == 1 else None


def column_matrix(values: np.ndarray) -> ColumnMatrix:
    """A vector as R's matrix of one column."""
    return np.asarray(values).reshape(-1, 1).view(ColumnMatrix)


def _lined_up(value: Any, rows: int | None) -> Any:
    if isinstance(value, ColumnMatrix):
        value = np.asarray(value)
    if np.ndim(value) != 1:
        return value
    return np.asarray(value)[:, None] if len(value) == rows else np.asarray(value)


def _kept(result: Any) -> Any:
    is_column = type(result) is np.ndarray and result.ndim == 2 and result.shape[1] == 1
    return result.view(ColumnMatrix) if is_column else result
