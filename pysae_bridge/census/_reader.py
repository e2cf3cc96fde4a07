"""Coding batches of census rows with the survey's coding."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from pysae_bridge._labels import find_labels, label_column
from pysae_bridge._tables import numeric_column
from pysae_bridge.census._source import TABLE
from pysae_bridge.census._tabulation import Classes

if TYPE_CHECKING:
    from pysae_bridge.formula._coding import Coding

#: The argument behind each per-household value.
_ARGUMENTS = {"size": "household_size", "line": "threshold", "factor": "variance_factor"}


@dataclass(frozen=True, eq=False)
class Coder:
    """Turns census rows into arrays. `extras` maps the extras of `Fields` to the census's columns."""

    classes: Classes
    coding: Coding
    variance_coding: Coding | None = None
    extras: Mapping[str, str] | None = None
    survey_ids: pl.Series | None = None

    @property
    def batch_rows(self) -> int:
        """Rows that are coded at a time: about 8 MB of covariates."""
        return int(np.clip((1 << 20) // len(self.coding.names), 1 << 13, 1 << 17))

    def code(self, batch: pl.DataFrame) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Each row's class, the columns of the design, and the variance covariates and extras."""
        batch = batch.rechunk()
        whole = batch.height == self.classes.rows.sum()
        table = TABLE if whole else f"one batch of {TABLE}"
        areas = batch.get_column(next(iter(self.classes.columns)))
        design = [
            np.ascontiguousarray(np.broadcast_to(column, batch.height), dtype=float)
            for column in self.coding.columns(batch, areas, table)
        ]
        others = []
        if self.variance_coding is not None:
            others += list(self.variance_coding.matrix(batch, areas=areas, table=table).T)
        for name, column in (self.extras or {}).items():
            if argument := _ARGUMENTS.get(name.partition(":")[0]):
                others.append(
                    numeric_column(
                        batch, column, argument, areas=areas, table=table, sign="positive", screened=False
                    )
                )
            elif name in ("row", "count"):
                others.append(batch.get_column(column).cast(pl.Float64).to_numpy())
            elif self.survey_ids is not None:
                others.append(
                    find_labels(label_column(batch, column, "household_id", table), self.survey_ids)
                )
        return self.classes.of(batch), design, others
