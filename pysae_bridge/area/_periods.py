"""Placing the periods of a panel in time, by their labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import find_labels, index_labels, label_text
from pysae_bridge._tables import as_series

_LIST_THEM = "List all the periods in order, with any that were skipped, as periods=[...]."


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct `labels` in order, their whole-numbered `times`, and the position of each row's label."""

    labels: pl.Series
    times: np.ndarray
    codes: np.ndarray

    def lags_seen(self, area: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """The distinct numbers of steps between two sampled periods of the same area."""
        present = np.zeros((area.max() + 1, self.times.size), dtype=np.float32)
        present[area, self.codes] = sampled
        lags = np.abs(self.times[:, None] - self.times)[present.T @ present > 0]
        return np.unique(lags[lags > 0])


def place_periods(column: pl.Series, order: Sequence[Any] | None) -> Periods:
    """Use the caller's `order` if there is one. Otherwise read time from the labels, or refuse to guess."""
    found = index_labels(column)
    times = _read_times(found.labels) if order is None else _listed_times(found.labels, order)
    ranks = np.argsort(times)
    return Periods(found.labels.gather(ranks), times[ranks] - times.min(), np.argsort(ranks)[found.codes])


def _listed_times(labels: pl.Series, order: Sequence[Any]) -> np.ndarray:
    if np.asarray(order, dtype=object).ndim != 1 or any(np.ndim(label) for label in order):
        raise InputError(f"periods must be a list of labels, such as [2020, 2021, 2022], but is {order!r}.")
    listed = as_series(order if isinstance(order, pl.Series) else list(order), "periods")
    if listed.dtype.is_temporal() and labels.dtype.is_temporal():
        listed = listed.cast(labels.dtype)
    if (repeated := label_text(listed).is_duplicated()).any():
        raise InputError(f"periods lists {listing(listed.filter(repeated))} twice. List each period once.")
    times = find_labels(labels, listed)
    if (times < 0).any():
        absent = listing(labels.filter(times < 0))
        raise InputError(f"periods lacks {absent}, which the column '{labels.name}' has. {_LIST_THEM}")
    return times


def _read_times(labels: pl.Series) -> np.ndarray:
    values = (
        _dates(labels) if labels.dtype in (pl.Date, pl.Datetime) else _numbers(label_text(labels).to_list())
    )
    if values is None or np.unique(values).size < values.size:
        raise InputError(
            f"Cannot tell the order of the periods {listing(labels)} in the column '{labels.name}'. "
            f"{_LIST_THEM}"
        )
    offsets = values - values.min()
    times = offsets // max(int(np.gcd.reduce(offsets)), 1)
    skipped = int(times.max()) + 1 - times.size
    if skipped:
        ranks = np.argsort(times)
        widest = int(np.diff(times[ranks]).argmax())
        gap = (
            f"The periods in the column '{labels.name}' are not evenly spaced: from "
            f"'{labels[int(ranks[widest])]}' to '{labels[int(ranks[widest + 1])]}' is "
            f"{np.diff(times[ranks]).max():,} steps."
        )
        if skipped > times.size:
            raise InputError(f"{gap} {_LIST_THEM}")
        warn(
            f"{gap} The steps between are taken as periods without data. If not so: {_LIST_THEM}", DataWarning
        )
    return times


def _dates(labels: pl.Series) -> np.ndarray:
    """Months if no two dates share one and they keep their place in it, and otherwise days."""
    months = (labels.dt.year().cast(pl.Int64) * 12 + labels.dt.month()).to_numpy()
    day = labels.dt.day().to_numpy()
    aligned = np.ptp(day) == 0 or (day == labels.dt.month_end().dt.day().to_numpy()).all()
    return (
        months
        if aligned and np.unique(months).size == months.size
        else labels.dt.date().dt.epoch("d").to_numpy()
    )


def _numbers(labels: list[str]) -> np.ndarray | None:
    """Times for labels such as 2019, 2019.25, "wave 3", "2019Q1", "2019-01" or "2019-01-31"."""
    if all(re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]+)?", label) for label in labels):
        # Counted in twelfths of a year, quarters and months such as 2019.25 are whole numbers.
        twelfths = np.array(labels, dtype=float) * 12
        return (
            np.rint(twelfths).astype(np.int64) if np.abs(twelfths - np.rint(twelfths)).max() < 0.01 else None
        )
    if all(re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", label) for label in labels):
        dates = pl.Series(labels).str.to_date("%Y-%m-%d", strict=False)
        return None if dates.has_nulls() else _dates(dates)
    if len({re.sub(r"[0-9]{1,12}", "0", label) for label in labels}) > 1:
        return None
    parts = np.array([re.findall(r"[0-9]{1,12}", label) for label in labels], dtype=np.int64)
    if parts.shape[1] == 1:
        return parts[:, 0]
    if parts.shape[1] != 2 or parts[:, 0].min() < 1000:
        return None
    year, part = parts.T
    if np.unique(year).size == year.size and np.ptp((part - year) % 100) == 0 and year.size > 1:
        return year  # such as 2019/20
    per_year = _parts_per_year(labels[0])
    if per_year is None:
        # The labels do not name their parts, so halves, quarters or months are inferred from the largest
        # part. Across several years, that is safe only if the year's last part occurs.
        per_year = next((n for n in (2, 4, 12) if part.max() <= n), None)
        if per_year is None or (np.ptp(year) and part.max() < per_year):
            return year if np.ptp(part) == 0 else None
    return year * per_year + part if part.max() <= per_year else None


def _parts_per_year(label: str) -> int | None:
    """What a label says of itself, as "2019Q1", "2019M01", "2019-01", "2019H1" and "2019S1" do."""
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}", label):
        return 12
    letters = re.sub(r"[^a-z]", "", label.casefold())
    return 4 if "q" in letters else {"m": 12, "h": 2, "s": 2}.get(letters)
