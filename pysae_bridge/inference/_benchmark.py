"""Benchmarking any result to figures for the whole population or for its regions."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, choice, listing, records_warnings, warn
from pysae_bridge._labels import find_labels, index_labels, label_column, match_labels, require_distinct
from pysae_bridge._results import Fit, FitResult, Result, estimate_table, normal_quantile
from pysae_bridge._tables import Table, as_frame, numeric_column, where
from pysae_bridge.design._population import read_population
from pysae_bridge.inference._targets import Targets, is_total, read_targets
from pysae_native.design.groups import group_of
from pysae_native.indicators.definitions import POVERTY
from pysae_native.inference import benchmarking

_LARGE_GAP = 0.25


@dataclass(frozen=True, eq=False)
class _Areas:
    """For each row of the result, the size and the region of its area, where these are known."""

    size: np.ndarray | None
    region: pl.Series | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BenchmarkedResult(Result):
    """Benchmarked estimates. `domain` is the name of the column of area labels, if it is known."""

    domain: str | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BenchmarkedFit(BenchmarkedResult, FitResult):
    """Benchmarked estimates, with the model that gave them before the adjustment."""


@records_warnings
def benchmark(
    result: Result,
    target: Any,
    *,
    population: Table | None = None,
    domain: str | None = None,
    size: str | None = None,
    region: str | None = None,
    indicators: str | Sequence[str] | None = None,
    method: str = "ratio",
    totals: bool = False,
    mse: str = "adjusted",
    level: str | None = None,
) -> Result:
    """Adjust estimates so that they agree with published figures for the whole or for each region.

    Afterwards the size-weighted mean of a region's areas equals its target. For the indicator `"total"`
    their sum does. Rates stay within 0 to 1. Indicators without a target are left as they are.

    Parameters
    ----------
    result
        Any result: area-level, unit-level, a poverty map or a panel. It must cover all areas of the regions.
    target
        A number; a mapping from indicators or, with `region=`, from regions to numbers; a result of `direct`
        by region; or a table with the column `target` and, as needed, the region, `indicator` and `period`.
    population
        A table with a row for each area or, without `size`, the population's units. Without it, `size` and
        `region` name columns of `result.details`.
    domain, size, region
        Its columns of area labels, of population sizes and of the region that each area lies in. `domain`
        defaults to the name that the result was made with, and `size` to the sizes that it holds, as a
        poverty map does, or else to the count of the units.
    indicators
        Those to adjust. By default, all that have a target.
    method
        `"ratio"` multiplies a region's estimates by one factor, `"difference"` adds one amount to them, and
        `"mse_weighted"` shares the gap in proportion to their MSEs.
    totals
        The targets are totals, sum of size times estimate, although the estimates are means. A target whose
        indicator is `"total"` is always taken so.
    mse
        `"adjusted"` adds each squared adjustment to the MSE and widens the interval to match. `"unchanged"`
        keeps the MSE, which then does not cover the adjustment.
    level
        For a map of several levels, the one to adjust and return.

    Returns
    -------
    Result
        `.details` gains `unbenchmarked` and `adjustment`; `.facts` says whether the MSE covers that.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
    >>> fit = sb.fay_herriot("~ employed", country.districts, domain="district", direct=direct)
    >>> agreed = sb.benchmark(fit, 17_000, population=country.districts, size="households")
    >>> households = country.districts["households"]
    >>> round((agreed.estimates["estimate"] * households).sum() / households.sum())
    17000
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be the result of an estimator, but is a {type(result).__name__}.")
    method = choice("method", method, ("ratio", "difference", "mse_weighted"))
    covers = choice("mse", mse, ("adjusted", "unchanged")) == "adjusted"
    table, details = _one_level(result, level)
    domain = domain or level or next(iter(result._record.domain), None)
    targets = read_targets(
        target, table["indicator"].unique(maintain_order=True).to_list(), indicators, region
    )
    _warn_of_other_line(result, target, targets)
    areas = _areas(table["domain"], details, population, domain, size, region)

    if population is not None and size is None and areas.size is not None:
        _require_units(areas.size, table)

    before = table["estimate"].to_numpy()
    after, limits = before.copy(), np.full((2, table.height), [[-np.inf], [np.inf]])
    for indicator, figures in targets.items():
        rows = (table["indicator"] == indicator).to_numpy()
        bounds = result._record.limits_of(indicator)
        limits[:, rows] = np.array(bounds)[:, None]
        after[rows] = _adjust(table.filter(rows), areas, rows, figures, method, totals, bounds)

    confidence = result._record.confidence
    error, lower, upper = (table[name].to_numpy() for name in ("mse", "lower", "upper"))
    estimates = estimate_table(
        table["domain"],
        table["indicator"].to_list(),
        after,
        error + covers * (after - before) ** 2,
        table["n"].to_numpy(),
        table["in_sample"].to_numpy(),
        interval=benchmarking.move_interval(
            before, after, lower, upper, covers * normal_quantile(confidence)
        ),
        limits=(limits[0], limits[1]),
        explained=True,
    )
    added = {"unbenchmarked": before, "adjustment": after - before}
    facts = {
        "benchmarked": f"{', '.join(targets)}; {method}; " + (f"by {region}" if region else "to the whole"),
        "MSE covers the adjustment": "yes, by adding its square" if covers else "no",
    }
    kind = FitResult if isinstance(result, Fit) else Result
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(kind)}
    fields |= {
        "title": f"{result.title}, benchmarked",
        "_record": dataclasses.replace(result._record, errors=None),
        "facts": {**result.facts, **facts},
        "estimates": table.with_columns(estimates.get_columns()),
        "details": pl.DataFrame(
            [
                *details.drop(*added, strict=False),
                *(pl.Series(k, v, nan_to_null=True) for k, v in added.items()),
            ]
        ),
    }
    known = BenchmarkedFit if kind is FitResult else BenchmarkedResult
    return known(**fields, domain=domain)


def _one_level(result: Result, level: str | None) -> tuple[pl.DataFrame, pl.DataFrame]:
    table = result.estimates
    if "level" not in table.columns:
        if level is not None:
            raise InputError("level= is for a result with several levels, and this has one. Leave it out.")
        return table, result.details
    names = table["level"].cast(pl.String)
    levels = names.unique(maintain_order=True).to_list()
    if level is None and len(levels) > 1:
        raise InputError(f"The result has the levels {listing(levels)}. Name the one to adjust in level=.")
    rows = names == choice("level", level or levels[0], levels)
    return table.filter(rows), result.details.filter(rows) if result.details.width else result.details


def _areas(
    labels: pl.Series,
    details: pl.DataFrame,
    population: Table | None,
    domain: str | None,
    size: str | None,
    region: str | None,
) -> _Areas:
    frame, source, sizes = details, "result.details", None
    if population is not None:
        source = "population"
        frame, sizes = _rows_of(labels, as_frame(population, source), domain or "domain", size, region)
    elif absent := [name for name in (size, region) if name is not None and name not in details.columns]:
        raise InputError(f"Pass the table of areas that has the column {listing(absent)} as population=.")
    if size is not None:
        sizes = numeric_column(frame, size, "size", areas=labels, table=source, sign="non-negative")
    elif "size" in details.columns and not details["size"].has_nulls():
        sizes = details["size"].cast(pl.Float64).to_numpy()
    return _Areas(sizes, None if region is None else label_column(frame, region, "region", source))


def _rows_of(
    labels: pl.Series, population: pl.DataFrame, domain: str, size: str | None, region: str | None
) -> tuple[pl.DataFrame, np.ndarray | None]:
    """A row of `population` for each label and, if its rows are units, how many each area has."""
    units = read_population(population, domain, None)
    assert units is not None
    if size is not None:
        require_distinct(units.areas, "population", "Keep one row for each area, or leave size= out.")
    units.groups(region, "region")
    positions = match_labels(
        labels, units.labels, source="the result", target="population", remedy="Add these areas."
    )
    uncovered = find_labels(units.labels, labels) < 0
    if uncovered.any():
        raise InputError(
            f"The result has no estimate for {uncovered.sum():,} areas of population: "
            f"{listing(units.labels.filter(uncovered))}. The others would take up their share of the target. "
            "Estimate them as unsampled areas, or remove them from both population and the target."
        )
    row = group_of(units.codes, len(units.labels), np.arange(population.height))
    return population[row[positions]], units.size[positions] if units.size.max() > 1 else None


def _require_units(counts: np.ndarray, table: pl.DataFrame) -> None:
    """Refuse a table of cells whose rows were counted as units."""
    crowded = table["n"].fill_null(0).to_numpy() > counts
    if crowded.any():
        raise InputError(
            f"The sample is larger than the population in {where(crowded, table['domain'])}. Without size=, "
            "each row of population is one unit; otherwise keep one row for each area, and name its size."
        )


def _warn_of_other_line(result: Result, target: Any, indicators: Collection[str]) -> None:
    ours, theirs = result._record.threshold, target._record.threshold if isinstance(target, Result) else None
    if not (isinstance(ours, int | float) and isinstance(theirs, int | float)):
        return
    if set(indicators) & set(POVERTY) and abs(ours - theirs) > 1e-9 * abs(ours):
        warn(
            f"The result has the poverty line {ours:g}, but the target has {theirs:g}, so they estimate "
            "different things. Give both the same threshold=.",
            EstimateWarning,
        )


def _adjust(
    table: pl.DataFrame,
    areas: _Areas,
    rows: np.ndarray,
    targets: Targets,
    method: str,
    totals: bool,
    limits: tuple[float, float],
) -> np.ndarray:
    indicator, labels, estimate = table["indicator"][0], table["domain"], table["estimate"].to_numpy()
    if np.isnan(estimate).any():
        raise InputError(
            f"'{indicator}' has no estimate in {where(np.isnan(estimate), labels)}, so the areas cannot add "
            "up to the target. Benchmark a result that covers them, such as that of a model."
        )
    group, names = _groups(table, None if areas.region is None else areas.region.filter(rows), targets)
    weight = np.ones(estimate.size)
    if not is_total(indicator) or not targets.are_totals:
        if areas.size is None:
            raise InputError(
                f"'{indicator}' of a region is the mean of its areas, weighted by their sizes. Pass a table "
                "of areas as population=, and name its column of sizes in size=."
            )
        weight = weight if is_total(indicator) else areas.size[rows]
        if not (totals or targets.are_totals):
            whole = np.bincount(group, areas.size[rows])[group]
            weight = np.divide(weight, whole, out=np.zeros(weight.size), where=whole > 0)
    found = benchmarking.benchmark(estimate, weight, _spread(table, method), group, targets.values, limits)
    if not found.reached.all():
        raise InputError(
            f"The target of '{indicator}' cannot be met in {listing(names[~found.reached])}: its areas have "
            f"no size, nothing for method='{method}' to scale, or no room within {limits[0]:g} to "
            f"{limits[1]:g}. Check the target's unit, or use method='difference'."
        )
    scale = np.maximum(np.abs(targets.values), np.bincount(group, weight * np.abs(estimate)))
    far = np.abs(targets.values - found.before) > _LARGE_GAP * scale
    if far.any():
        warn(
            f"The target of '{indicator}' is far from the estimates in {listing(names[far])}: the first is "
            f"{targets.values[far][0]:g}, against {found.before[far][0]:g}. Check its unit, and totals=.",
            EstimateWarning,
        )
    if found.held.any():
        warn(
            f"The adjustment of '{indicator}' stops at the edge of its range in {where(found.held, labels)}, "
            "and the other areas take up the rest.",
            EstimateWarning,
        )
    return found.estimate


def _spread(table: pl.DataFrame, method: str) -> np.ndarray:
    indicator, estimate, mse = table["indicator"][0], table["estimate"].to_numpy(), table["mse"].to_numpy()
    if method == "ratio" and estimate.min() < 0 < estimate.max():
        raise InputError(
            f"method='ratio' needs estimates of one sign, but '{indicator}' is negative in "
            f"{where(estimate < 0, table['domain'])}. Use method='difference' or 'mse_weighted'."
        )
    if method == "mse_weighted" and not (mse >= 0).all():
        raise InputError(
            f"method='mse_weighted' needs the MSE of '{indicator}', which is missing or negative in "
            f"{where(~(mse >= 0), table['domain'])}. Estimate it, or use method='ratio'."
        )
    return {"ratio": np.abs(estimate), "difference": np.ones(estimate.size), "mse_weighted": mse}[method]


def _groups(
    table: pl.DataFrame, regions: pl.Series | None, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each row's target, and a name for each target."""
    periods = table["period"] if "period" in table.columns else None
    if (periods is None) != (targets.periods is None):
        raise InputError("Only one of result and target has periods. Give a panel a target for each period.")
    ours, theirs = np.zeros(table.height, dtype=np.int64), np.zeros(targets.values.size, dtype=np.int64)
    parts = []
    for own, given in ((regions, targets.regions), (periods, targets.periods)):
        if own is not None and given is not None:
            index = index_labels(given)
            codes = match_labels(own, index.labels, source="the result", target="target", remedy="Add them.")
            ours, theirs = ours * len(index) + codes, theirs * len(index) + index.codes
            parts.append([str(label) for label in given])
    names = np.array([" in ".join(each) for each in zip(*parts, strict=True)] or ["the whole"] * theirs.size)
    if np.unique(theirs).size < theirs.size:
        repeated = listing(names[pl.Series(theirs).is_duplicated().to_numpy()])
        raise InputError(f"target has several figures for {repeated}. Keep one, or pass region=.")
    group = find_labels(pl.Series(ours), pl.Series(theirs))
    if (group < 0).any():
        raise InputError(
            f"target has no figure for the region and period of {where(group < 0, table['domain'])}."
        )
    unused = np.bincount(group, minlength=theirs.size) == 0
    if unused.any():
        raise InputError(f"No area of the result lies in {listing(names[unused])}. Remove these from target.")
    return group, names
