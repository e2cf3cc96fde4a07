"""Warnings where one side of a question counts persons, and the other households."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge._results import Result
from pysae_bridge.inference._rows import ChosenRows

# Sizes that count the same units may come from different years or registers, but differ by less than this.
_OTHER_UNITS = 1.5


def warn_if_change_mixes_units(before: ChosenRows, after: ChosenRows) -> None:
    if (before.record.household_size is None) != (after.record.household_size is None):
        warn(
            "Only one of before and after has a household_size, so one may count persons and the other "
            "households. Estimate both in the same way.",
            DataWarning,
        )


def warn_if_sizes_count_households(rows: ChosenRows, given: np.ndarray, own: np.ndarray, name: str) -> None:
    """A map of persons, weighted by numbers of households, is no rate of either.

    Sizes may be shares, so their pattern over the areas decides. If it is unclear, their sum does.
    """
    if rows.record.household_size is None:
        return
    like_households = given.sum() * _OTHER_UNITS < own.sum()
    if "households" in rows.details.columns and (given > 0).all() and (own > 0).all():
        households = rows.details["households"].to_numpy()
        from_households, from_persons = (np.log(given / known).std() for known in (households, own))
        if abs(from_households - from_persons) > max(min(from_households, from_persons), 1e-9):
            like_households = from_households < from_persons
    if like_households:
        warn(
            f"The result counts persons, by household_size='{rows.record.household_size}', but size='{name}' "
            "seems to count households. Leave size= out, to use the result's own sizes.",
            DataWarning,
        )


def warn_if_target_counts_other_units(rows: ChosenRows, target: Any) -> None:
    """Compare the weights of a direct target with the households and persons of a map's census."""
    if not isinstance(target, Result) or "estimated_size" not in target.details.columns:
        return
    if not {"households", "size"} <= set(rows.details.columns):
        return
    own, theirs = (
        each.having("indicator", each.indicators[:1], "indicators") for each in (rows, ChosenRows.of(target))
    )
    households, persons = (float(own.details[name].sum()) for name in ("households", "size"))
    weights, name = float(theirs.details["estimated_size"].sum()), rows.record.household_size
    sums = f"its weights sum to {weights:,.0f}, and the census has {households:,.0f} households"
    if name is None:
        if weights > 1.6 * households:
            warn(
                f"The result counts households, but the target may count persons: {sums}. Give predict a "
                "household_size.",
                DataWarning,
            )
        return
    if persons <= 1.2 * households:
        return
    evidence = None
    if (means := _mean_household_sizes(rows.result, theirs, name)) is not None:
        if abs(np.log(means[0] * households / persons)) < abs(np.log(means[1] * households / persons)):
            evidence = f"as household weights, its weights give the census's mean of '{name}'"
    elif weights == theirs.table["n"].sum() or households / 2 < weights < (households * persons) ** 0.5:
        evidence = sums
    if evidence:
        warn(
            f"The result counts persons, by household_size='{name}', but the target counts households: "
            f"{evidence}. Multiply the survey's weights by '{name}' for the direct estimates.",
            DataWarning,
        )


def _mean_household_sizes(result: Result, target: ChosenRows, name: str) -> tuple[float, float] | None:
    """The survey's mean household size if the target's weights are for households, and if for persons.

    This holds however the weights were rescaled. It needs them row by row, so they are sought among the
    columns of the model's survey, alone or times the size. Kish's effective sample size identifies them.
    """
    # Loaded here, since questions about other results need no unit-level model.
    from pysae_bridge.census._result import CensusResult
    from pysae_bridge.unit._flexible import FlexibleModel
    from pysae_bridge.unit._model import NestedErrorModel

    model = result.model if isinstance(result, CensusResult) else None
    if not isinstance(model, NestedErrorModel | FlexibleModel):
        return None
    survey = model._survey.frame
    if survey.height != target.table["n"].sum():
        return None
    columns = {c.name: c.cast(pl.Float64).to_numpy() for c in survey if c.dtype.is_numeric()}
    if (size := columns.get(name)) is None or not (size > 0).all():
        return None
    totals, effective = (target.details[column].to_numpy() for column in ("estimated_size", "effective_n"))
    sampled = effective > 0
    kish = totals[sampled].sum() ** 2 / np.sum(totals[sampled] ** 2 / effective[sampled])
    for column in (np.ones(size.size), *columns.values()):
        for weights in (column, column * size):
            if (weights > 0).all() and np.isclose(weights.sum() ** 2 / (weights @ weights), kish, rtol=1e-9):
                return weights @ size / weights.sum(), weights.sum() / (weights @ (1 / size))
    return None
