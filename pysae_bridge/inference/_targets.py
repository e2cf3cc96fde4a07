"""The targets of a benchmark, in whatever form they come, as one table by indicator."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing, number
from pysae_bridge._labels import label_column
from pysae_bridge._results import Result
from pysae_bridge._tables import as_frame, as_series, numeric_column
from pysae_native.indicators.definitions import ENTROPY, QUANTILES, RANKED

_NOT_ADDITIVE = (*RANKED, *QUANTILES, *ENTROPY)
# A lone target of one of these names suits a lone indicator of any other: a rate is the mean of 0s and 1s.
_GENERIC = ("mean", "total", "proportion")


@dataclass(frozen=True, eq=False)
class Targets:
    """The targets of one indicator, with the labels of their regions and periods where they have any."""

    values: np.ndarray
    regions: pl.Series | None
    periods: pl.Series | None
    are_totals: bool


def is_total(indicator: str) -> bool:
    """Whether areas add up plainly: "total", or "total:OUTCOME" in a result of several outcomes."""
    return indicator.partition(":")[0] == "total"


def read_targets(
    target: Any, available: list[str], chosen: str | Sequence[str] | None, region: str | None
) -> dict[str, Targets]:
    """The targets by indicator, for the `chosen` indicators or all those of `available` that have one."""
    wanted = available if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    if not wanted:
        raise InputError("indicators is empty. Name those to benchmark, or leave the argument out.")
    _require_known(wanted, available, "indicators")
    frame, region_column, value_column = _as_table(target, region)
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
    if refused := [name for name in pairs if name in _NOT_ADDITIVE]:
        raise InputError(
            f"{listing(refused)} of a region is no weighted mean of the values of its areas, so it cannot be "
            "benchmarked. Name the other indicators in indicators=."
        )
    return {
        name: _targets(part, region_column, value_column, is_total(source))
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


def _as_table(target: Any, region: str | None) -> tuple[pl.DataFrame, str | None, str]:
    """The table, with the names of its columns of regions and of values."""
    if isinstance(target, numbers.Real):
        if region is not None:
            raise InputError(
                "With region=, target needs a figure for each region. Pass a mapping or a table."
            )
        return pl.DataFrame({"target": [number("target", target)]}), None, "target"
    if isinstance(target, Mapping) and all(np.ndim(value) == 0 for value in target.values()):
        values = [number(f"target[{key!r}]", value) for key, value in target.items()]
        key = "indicator" if region is None else "region"
        frame = as_frame({key: as_series(list(target), key), "target": values}, "target")
        return frame, None if region is None else key, "target"
    frame = as_frame(target, "target")
    values_in = "estimate" if "target" not in frame.columns and "estimate" in frame.columns else "target"
    in_domain = region is not None and region not in frame.columns and "domain" in frame.columns
    return frame, "domain" if in_domain else region, values_in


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


def _targets(frame: pl.DataFrame, region: str | None, value: str, are_totals: bool) -> Targets:
    regions = None if region is None else label_column(frame, region, "region", "target")
    periods = label_column(frame, "period", "period", "target") if "period" in frame.columns else None
    values = numeric_column(frame, value, "target", areas=regions, table="the targets")
    return Targets(values, regions, periods, are_totals)
