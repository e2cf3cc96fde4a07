"""Moving direct estimates to the scale of the model, with the checks that each scale needs, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, warn
from pysae_bridge._screening import screen_logarithms
from pysae_bridge._tables import numeric_column, where
from pysae_bridge.area._options import Transform
from pysae_bridge.area._table import AreaTable
from pysae_bridge.formula import check_rank
from pysae_native.area.transforms import SCALES, Scale, effective_sizes, pull_inside, rate_variance

_FEW_CASES, _SHARE_WITH_FEW = 5, 0.25


@dataclass(frozen=True)
class WayBack:
    """From predictions on the model scale to the original one."""

    scale: Scale
    bias_corrected: bool

    def estimate(self, centre: np.ndarray, conditional_variance: np.ndarray) -> np.ndarray:
        return (
            self.scale.mean(centre, conditional_variance)
            if self.bias_corrected
            else self.scale.inverse(centre)
        )


def way_back(transform: Transform | None) -> WayBack | None:
    return None if transform is None else WayBack(SCALES[transform.name], transform.bias_corrected)


def to_model_scale(table: AreaTable, transform: Transform, *, pooled: bool) -> AreaTable:
    """The table with transformed estimates and variances. `pooled` variances ignore their estimates."""
    if pooled and transform.effective_size is None:
        remedy = "formula='~ log(n) + log(estimate)'" if transform.name == "log" else "replace='unusable'"
        warn(
            "The variances were smoothed without regard to the estimates. On the "
            f"{transform.name} scale that gives the lowest estimates too little weight, which biases the "
            f"result. Use smooth_variances({remedy}), or no transform.",
            EstimateWarning,
        )
    if transform.name == "log":
        _require(
            table, table.direct <= 0, "transform='log' needs positive direct estimates", "Use no transform"
        )
        table.require_variances(table.sampled)
        outcome = table.formula.response_name or table.indicator
        screen_logarithms(table.direct, outcome, lambda rows: where(rows, table.labels))
        y, variance = table.direct, SCALES["log"].sampling_variance(table.direct, table.sampling_variance)
    else:
        y, size = _rates_and_sizes(table, transform)
        variance = rate_variance(transform.name, y, size)
    sampled = ~np.isnan(y)
    if not np.array_equal(sampled, table.sampled):
        check_rank(table.design[sampled], table.names, rows="sampled areas with a rate inside 0 to 1")
    scale = SCALES[transform.name]
    limits = (max(table.limits[0], scale.bounds[0]), min(table.limits[1], scale.bounds[1]))
    return replace(table, direct=scale.forward(y), sampling_variance=variance, sampled=sampled, limits=limits)


def _rates_and_sizes(table: AreaTable, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    rate, name = table.direct, transform.name
    rule = f"transform='{name}' needs rates from 0 to 1"
    _require(table, (rate < 0) | (rate > 1), rule, "Divide percentages by 100")
    extreme = (rate == 0) | (rate == 1)
    needs_remedy = extreme.any() and not (name == "arcsine" and transform.effective_size is not None)
    found = f"The direct rate is exactly 0 or 1 in {where(extreme, table.labels)}" if extreme.any() else ""
    if needs_remedy and transform.extremes == "error":
        raise InputError(
            f"{found}, which leaves its variance on the {name} scale undefined. Pass "
            f"transform=Transform('{name}', extremes='adjust'), or give the effective sample sizes in "
            "Transform('arcsine', effective_size=...), which takes such rates as they are."
        )
    if extreme.any() and transform.extremes == "unsampled":
        warn(f"{found}. They are treated as unsampled, which pulls estimates away from 0 and 1.", DataWarning)
        rate = np.where(extreme, np.nan, rate)
    size = _sizes(table, rate, transform.effective_size)
    if needs_remedy and transform.extremes == "adjust":
        borrowed = "" if transform.effective_size else " Their effective sizes come from the other areas."
        moved = " Half a success and half a failure are added to each." if name == "logit" else ""
        warn(f"{found}.{borrowed}{moved}", DataWarning)
    if name == "logit":
        _warn_of_few_cases(table, size * np.minimum(rate, 1 - rate))
    return pull_inside(rate, size) if name == "logit" else rate, size


def _warn_of_few_cases(table: AreaTable, cases: np.ndarray) -> None:
    few = cases < _FEW_CASES
    if few.sum() > _SHARE_WITH_FEW * np.isfinite(cases).sum():
        warn(
            f"The effective sample holds fewer than {_FEW_CASES} cases, or non-cases, in "
            f"{where(few, table.labels)}. The logit then pulls rates towards one half, and its intervals "
            "are too narrow. Use transform='arcsine'.",
            EstimateWarning,
        )


def _sizes(table: AreaTable, rate: np.ndarray, column: str | None) -> np.ndarray:
    used = ~np.isnan(rate)
    if column is not None:
        size = numeric_column(table.frame, column, "effective_size", areas=table.labels, allow_missing=True)
        problem, remedy = f"effective_size='{column}' must be positive, but is not", "Correct these values."
    else:
        table.require_variances((rate > 0) & (rate < 1))
        size = effective_sizes(rate, table.sampling_variance, table.n)
        problem = "No effective sample size can be found for the rates of 0 or 1"
        remedy = "Name the column of sample sizes in sample_size=, or that of effective ones in Transform."
    invalid = used & ~(size > 0)
    if invalid.any():
        raise InputError(f"{problem} in {where(invalid, table.labels)}. {remedy}")
    return np.where(used, size, np.nan)


def _require(table: AreaTable, invalid: np.ndarray, rule: str, remedy: str) -> None:
    if invalid.any():
        raise InputError(
            f"{rule}, but '{table.formula.response_name or table.indicator}' is outside that range in "
            f"{where(invalid, table.labels)}; the first is {table.direct[invalid][0]:g}. {remedy}, or "
            "correct these values."
        )
