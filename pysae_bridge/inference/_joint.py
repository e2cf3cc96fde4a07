"""Questions on the joint distribution of the true values: ranks, exceedance, draws and covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, listing, number, resolve_seed, whole_number
from pysae_bridge._results import Result
from pysae_bridge.inference._rows import ChosenRows, Names, group_codes
from pysae_native.inference.ranking import RankTally
from pysae_native.replicates.joint import picking

_MOST_DRAWN_VALUES = 200_000_000
_MOST_COVARIANCE_ROWS = 15_000


def ranks(
    result: Result,
    *,
    share: float,
    indicators: Names,
    level: str | None,
    period: Any,
    draws: int,
    confidence: float | None,
    seed: int | None,
) -> pl.DataFrame:
    rows = ChosenRows.of(result, indicators, level, period)
    share, count = number("share", share, above=0, below=1), whole_number("draws", draws, at_least=100)
    plausible, rng = rows.plausible(), np.random.default_rng(resolve_seed(seed))
    rows.warn_of_unknown("They have no rank, and the other areas are ranked among themselves.")
    group, first = group_codes([rows.table[name] for name in rows.keys], rows.table.height)
    members = [np.flatnonzero((group == code) & rows.known) for code in range(first.size)]
    tallies = [
        (own, RankTally(own.size, count, share, rows.confidence(confidence))) for own in members if own.size
    ]
    for values in plausible.draw(count, rng):
        for own, tally in tallies:
            tally.add(values[:, own], rng)
    columns: dict[str, np.ndarray] = {}
    for own, tally in tallies:
        for name, figures in tally.summary().items():
            columns.setdefault(name, np.full(rows.table.height, np.nan))[own] = figures
    return rows.labelled(**columns).cast(dict.fromkeys(("rank", "lower", "upper"), pl.Int64))


def exceedance(
    result: Result, value: float | Mapping[str, float], *, indicators: Names, level: str | None, period: Any
) -> pl.DataFrame:
    if isinstance(value, Mapping) and indicators is not None:
        raise InputError("value already names the indicators. Leave indicators= out.")
    rows = ChosenRows.of(result, list(value) if isinstance(value, Mapping) else indicators, level, period)
    given = value if isinstance(value, Mapping) else dict.fromkeys(rows.indicators, value)
    values = {name: number("value", each) for name, each in given.items()}
    ranges = {name: rows.record.limits_of(name) for name in values}
    if all(not low <= values[name] <= high for name, (low, high) in ranges.items()):
        name, (low, high) = next(iter(ranges.items()))
        raise InputError(
            f"value={values[name]:g} is outside the range of {listing(ranges)}, {low:g} to {high:g}. Give it "
            "in the unit of the estimates: a rate of 30% is 0.3."
        )
    bar = rows.table["indicator"].replace_strict(values, return_dtype=pl.Float64).to_numpy()
    probability = rows.plausible().above(bar)
    rows.warn_of_unknown("They have no probability.")
    return rows.labelled(probability=np.where(rows.known, probability, np.nan))


def draws(
    result: Result, count: int, *, indicators: Names, level: str | None, period: Any, seed: int | None
) -> pl.DataFrame:
    rows, count = ChosenRows.of(result, indicators, level, period), whole_number("draws", count, at_least=1)
    height = rows.table.height
    if count * height > _MOST_DRAWN_VALUES:
        raise InputError(
            f"{count:,} draws of {height:,} rows make a table of more than {_MOST_DRAWN_VALUES:,} rows. Ask "
            "for fewer draws or indicators."
        )
    values = np.concatenate(list(rows.plausible().draw(count, np.random.default_rng(resolve_seed(seed)))))
    rows.warn_of_unknown("Their draws are missing.")
    values[:, ~rows.known] = np.nan
    labels = rows.labelled()[np.repeat(np.arange(height), count)]
    drawn = pl.DataFrame(
        {"draw": np.tile(np.arange(1, count + 1), height), "value": values.T.ravel()}, nan_to_null=True
    )
    return labels[:, :2].hstack(drawn).hstack(labels.drop("domain", "indicator"))


def covariance(result: Result, *, indicators: Names, level: str | None, period: Any) -> np.ndarray:
    rows = ChosenRows.of(result, indicators, level, period)
    height = rows.table.height
    if height > _MOST_COVARIANCE_ROWS:
        raise InputError(
            f"The covariance of {height:,} rows would take {8e-9 * height**2:,.0f} GB; the limit is "
            f"{_MOST_COVARIANCE_ROWS:,} rows. Choose fewer, or use aggregate, differences and ranks, which "
            "need no such matrix."
        )
    found = rows.errors.covariance(picking(np.arange(height), height))
    rows.warn_of_unknown("Their covariances are NaN.")
    found[~rows.known] = found[:, ~rows.known] = np.nan
    return found
