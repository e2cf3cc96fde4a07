"""The result of `estimators`, which R lets users handle as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat._runtime import RList


class EstimatesTable(RList):
    """R's list of `ind` and `ind_name`. Whatever else is asked of it, the pandas frame `ind` answers.

    So `table["Mean"]`, `table.head()`, `len(table)`, `pd.DataFrame(table)` and `other.merge(table)` work.
    Looping over it, `keys`, `values` and `items` are still the list's, as `names` and `lapply` are in R.
    """

    @classmethod
    def of(cls, columns: dict[str, Any] | pd.DataFrame, title: str) -> EstimatesTable:
        return cls({"ind": pd.DataFrame(columns), "ind_name": title}, r_class=("estimators.emdi",))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """It passes for the frame, or pandas would take its two keys for columns."""
        return pd.DataFrame

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return EstimatesTable.of, (self["ind"], self["ind_name"])

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if self._is_key(key) else self["ind"][key]

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._is_key(key):
            super().__setitem__(key, value)
        else:
            self["ind"][key] = value

    def __delitem__(self, key: Any) -> None:
        if self._is_key(key):
            super().__delitem__(key)
        else:
            del self["ind"][key]

    def __contains__(self, key: object) -> bool:
        return self._is_key(key) or key in self["ind"]

    def _is_key(self, key: object) -> bool:
        return isinstance(key, str) and super().__contains__(key)

    def __len__(self) -> int:
        return len(self["ind"])

    def __getattr__(self, name: str) -> Any:
        if self._is_key(name) or name.startswith("__") or not hasattr(self["ind"], name):
            return super().__getattr__(name)
        return getattr(self["ind"], name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("columns", "index"):
            setattr(self["ind"], name, value)
        else:
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*self, *dir(EstimatesTable), *dir(self["ind"])]

    def __repr__(self) -> str:
        return f"Indicator/s: {self['ind_name']}\n{self['ind']!r}"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.as_matrix(), dtype)

    def __round__(self, decimals: int = 0) -> pd.DataFrame:
        return self["ind"].round(decimals)

    def copy(self, deep: bool = True) -> EstimatesTable:
        return EstimatesTable.of(self["ind"].copy(deep), self["ind_name"])

    def to_pandas(self) -> pd.DataFrame:
        """A copy of the table, as R's `as.data.frame`."""
        return self["ind"].copy()

    as_data_frame = to_pandas

    def as_matrix(self) -> np.ndarray:
        """The figures without the column `Domain`, as R's `as.matrix`."""
        return self["ind"].drop(columns="Domain").to_numpy(float, copy=True)

    def subset(self, subset: Any = None, select: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The rows that a mask, or a condition such as `"Gini > 0.3"`, marks; and the columns `select`."""
        table = self["ind"]
        if subset is not None:
            table = table.query(subset, level=1) if isinstance(subset, str) else table[subset]
        return table.copy() if select is None else table[np.atleast_1d(select).tolist()]
