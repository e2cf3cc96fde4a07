"""The result of `estimators`, which R lets users handle as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat._runtime import RList


class EstimatesTable(RList):
    """R's list of `ind` and `ind_name`. Whatever else is asked of it, the pandas frame `ind` answers.

    So `table["Mean"]`, `table.head()`, `table.shape` and `table.to_csv(path)` work.
    """

    @classmethod
    def of(cls, columns: dict[str, Any], title: str) -> EstimatesTable:
        return cls({"ind": pd.DataFrame(columns), "ind_name": title}, r_class=("estimators.emdi",))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self:
            return super().__getitem__(key)
        return super().__getitem__("ind")[key]

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name not in self and hasattr(self.get("ind"), name):
            return getattr(self["ind"], name)
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in dir(self["ind"]) if not name.startswith("_"))]

    def __repr__(self) -> str:
        return f"Indicator/s: {self['ind_name']}\n{self['ind']!r}"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.as_matrix(), dtype)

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
