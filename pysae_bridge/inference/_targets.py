"""The targets of a benchmark, in whatever form they come, as one table by indicator."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing, number, one_or_several
from pysae_bridge._indicators import is_total
from pysae_bridge._labels import label_column
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Result
from pysae_bridge._tables import ColumnUse, as_frame, as_series, numeric_column
from pysae_bridge.inference._sums import not_summable

# A lone target suits a lone indicator if each has one of these names, or is the head count: a rate is the
# mean of 0s and 1s.
_GENERIC = ("mean", "total", "proportion")


@dataclass(frozen=True, eq=False)
class Targets:
    """The targets of one indicator in one margin, with the labels of their regions and periods.

    `variances` are the targets' own MSEs, and 0 for plain figures. `region_columns` name the columns of the
    population that `regions` go with.
    """

    values: np.ndarray
    variances: np.ndarray
    region_columns: tuple[str, ...]
    regions: tuple[pl.Series, ...]
    periods: pl.Series | None
    are_totals: bool


def read_targets(
    target: Any,
    available: list[str],
    chosen: str | Sequence[str] | None,
    regions: tuple[str, ...],
    record: ResultRecord,
) -> dict[str, Targets]:
    """The targets by indicator, for the `chosen` indicators or all those of `available` that have one."""
    wanted = available if chosen is None else one_or_several(chosen)
    if not wanted:
        raise InputError("indicators is empty. Name those to benchmark, or leave the argument out.")
    _require_known(wanted, available, "indicators")
    frame, region_columns, value_column = _as_table(target, regions, available, record.period)
    if "indicator" not in frame.columns:
        if len(wanted) > 1:
            raise InputError(
                f"The result has the indicators {listing(wanted, 12)}, and target does not say which it is "
                "for. Name it in indicators=, or give a target for each."
            )
        pairs = {wanted[0]: (wanted[0], frame)}
    else:
        names = label_column(frame, "indicator", "indicator", "target").cast(pl.String)
        parts = {name: frame.filter(names == name) for name in names.unique(maintain_order=True)}
        pairs = _pair(parts, wanted, strict=not isinstance(target, Result) and chosen is None)
    if chosen is not None and (lacking := [name for name in wanted if name not in pairs]):
        raise InputError(
            f"target has no figure for {listing(lacking)}. Add it, or leave it out of indicators=."
        )
    if refused := not_summable(pairs, record):
        raise InputError(
            f"{listing(refused)} of a region is no weighted mean of the values of its areas, so it cannot be "
            "benchmarked. Name the other indicators in indicators=."
        )
    return {
        name: _targets(part, dict(zip(regions, region_columns, strict=True)), value_column, is_total(source))
        for name, (source, part) in pairs.items()
    }


def _require_known(names: Sequence[str], available: list[str], argument: str) -> None:
    for name in names:
        if name not in available:
            raise InputError(
                f"{argument} names the indicator '{name}', which the result does not have."
                f"{did_you_mean(name, available)} It has {listing(available, 12)}. For targets by region, "
                "pass region= too."
            )


def _as_table(
    target: Any, regions: tuple[str, ...], indicators: list[str], period: str | None
) -> tuple[pl.DataFrame, tuple[str, ...], str]:
    """The table, with the names of its columns of regions and of values."""
    if isinstance(target, numbers.Real):
        if regions:
            raise InputError(
                "With region=, target needs a figure for each region. Pass a mapping or a table."
            )
        return pl.DataFrame({"target": [number("target", target)]}), (), "target"
    if isinstance(target, Mapping) and all(np.ndim(value) == 0 for value in target.values()):
        values = [number(f"target[{key!r}]", value) for key, value in target.items()]
        key = "period" if period is not None and not set(target) & set(indicators) else "indicator"
        names = regions or (key,)
        keys = [label if isinstance(label, tuple) else (label,) for label in target]
        names = (*names, "period") if regions and period is not None else names
        if {len(label) for label in keys} != {len(names)}:
            raise InputError(f"Each key of target must give {listing(names)}. Use tuples, or pass a table.")
        columns = {
            name: as_series(list(part), name)
            for name, part in zip(names, zip(*keys, strict=True), strict=True)
        }
        return as_frame({**columns, "target": values}, "target"), regions, "target"
    figures = frozenset({"target", "estimate", "mse"})
    read = figures | {*regions, "domain", "indicator", "period", period or "period"}
    frame = as_frame(target, "target", use=ColumnUse(frozenset(), read, figures, keep_others=True))
    if period is not None and period in frame.columns and "period" not in frame.columns:
        frame = frame.rename({period: "period"})
    values_in = "estimate" if "target" not in frame.columns and "estimate" in frame.columns else "target"
    in_domain = len(regions) == 1 and regions[0] not in frame.columns and "domain" in frame.columns
    return frame, ("domain",) if in_domain else regions, values_in


def _pair(
    parts: dict[str, pl.DataFrame], wanted: list[str], *, strict: bool
) -> dict[str, tuple[str, pl.DataFrame]]:
    if len(parts) == len(wanted) == 1 and {*parts, *wanted} & set(_GENERIC):
        [(source, part)] = parts.items()
        if {source, *wanted} <= {*_GENERIC, "head_count"}:
            return {wanted[0]: (source, part)}
    pairs = {name: (name, parts[name]) for name in wanted if name in parts}
    if strict or not pairs:
        _require_known(list(parts), wanted, "target")
    return pairs


def _targets(frame: pl.DataFrame, regions: Mapping[str, str], value: str, are_totals: bool) -> Targets:
    """`regions` maps the population's columns of regions to those of this table."""
    labels = tuple(label_column(frame, name, "region", "target") for name in regions.values())
    periods = label_column(frame, "period", "period", "target") if "period" in frame.columns else None
    areas = labels[0] if labels else None
    values = numeric_column(frame, value, "target", areas=areas, table="the targets")
    variances = np.zeros(values.size)
    if "mse" in frame.columns:
        variances = numeric_column(frame, "mse", "mse", areas=areas, table="the targets", allow_missing=True)
        # A synthetic estimate's MSE can be negative, and then says no more than a missing one.
        variances = np.where(variances < 0, np.nan, variances)
    return Targets(values, variances, tuple(regions), labels, periods, are_totals)
