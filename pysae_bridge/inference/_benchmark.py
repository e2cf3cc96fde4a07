"""Benchmarking any result to figures for the whole population or for its regions."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import (
    EstimateWarning,
    InputError,
    choice,
    listing,
    records_warnings,
    resolve_seed,
    warn,
)
from pysae_bridge._results import Fit, FitResult, Result, estimate_table
from pysae_bridge._tables import Table
from pysae_bridge.inference._areas import AreaFacts, describe_areas
from pysae_bridge.inference._benchmark_errors import beside_replicates, inside_replicates
from pysae_bridge.inference._margins import BenchmarkOptions, adjust
from pysae_bridge.inference._persons import warn_if_target_counts_other_units
from pysae_bridge.inference._rows import ChosenRows
from pysae_bridge.inference._targets import read_targets
from pysae_native.indicators.definitions import POVERTY

Regions = str | Sequence[str] | None
_COVERS = {
    "adjusted": "yes, by adding its square",
    "unchanged": "no",
    "replicates": "yes, inside the replicates",
}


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
    domain: LabelColumns | None = None,
    size: str | None = None,
    region: Regions | Sequence[Regions] = None,
    indicators: str | Sequence[str] | None = None,
    method: str = "ratio",
    totals: bool = False,
    mse: str = "adjusted",
    level: str | None = None,
    counts: bool = False,
    rounded: bool = False,
    seed: int | None = None,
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
        by region; or a table with the column `target` and, as needed, the region, `indicator`, `period` and
        `mse`. A list of such targets gives several margins, which are all met; `region` then lists the column
        of each, with None for the whole.
    population
        A table with a row for each area or, without `size`, the population's units. Without it, `size` and
        `region` name columns of the result. With a panel's column of periods, it gives sizes by period.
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
        `"replicates"`, which is recommended, benchmarks every replicate or posterior draw as well. The MSEs
        then cover the adjustment and the targets' own error, and a map keeps all its levels. `"adjusted"`
        adds each squared adjustment to the MSE and widens the interval to match. `"unchanged"` keeps the MSE.
    level
        For a map of several levels, the one to adjust. With `mse="replicates"` it defaults to the one with
        most areas, and the others follow it; otherwise only this one is returned.
    counts
        The estimates are counts, whose plain sum is to meet the targets, whatever their indicator is called.
    rounded
        Give counts as whole numbers that still add up to their targets, rounded.
    seed
        For `mse="replicates"`. By default a fresh one, which the result's facts report.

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
    everything = ChosenRows.of(result)
    method = choice("method", method, ("ratio", "difference", "mse_weighted"))
    options, mse = BenchmarkOptions(method, totals, counts, rounded), choice("mse", mse, _COVERS)
    if (
        level is None
        and mse != "replicates"
        and "level" in everything.keys
        and result.estimates["level"].n_unique() > 1
    ):
        raise InputError(
            f"The result has the levels {listing(result.estimates['level'])}. Name the one to adjust in "
            "level=, or pass mse='replicates' to keep them all."
        )
    rows, margins = everything.at_one_level(level), _margins(target, region)
    targets = [
        read_targets(given, rows.indicators, indicators, regions, rows.record) for given, regions in margins
    ]
    for (given, _), read in zip(margins, targets, strict=True):
        _warn_of_other_line(result, given, read)
        warn_if_target_counts_other_units(rows, given)
    regions = list(dict.fromkeys(name for _, names in margins for name in names))
    areas = describe_areas(rows, population, domain=domain, size=size, regions=regions, argument="region")

    adjusted = list(dict.fromkeys(name for read in targets for name in read))
    adjustments, after = [], everything.numbers("estimate").copy()
    for indicator in adjusted:
        own = (rows.table["indicator"] == indicator).to_numpy()
        sizes = None if areas.size is None else areas.size[own]
        facts = AreaFacts(sizes, {name: labels.filter(own) for name, labels in areas.regions.items()})
        adjustment, estimate = adjust(
            rows.only(own), facts, [t[indicator] for t in targets if indicator in t], options
        )
        adjustments.append(adjustment)
        after[adjustment.rows] = estimate

    described: dict[str, Any] = {
        "benchmarked": f"{', '.join(adjusted)}; {method}; "
        + (f"by {' and '.join(regions)}" if regions else "to the whole"),
        "MSE covers the adjustment": _COVERS[mse],
    }
    if mse == "replicates":
        described["seed of the benchmark"] = seed = resolve_seed(seed)
        figures = inside_replicates(everything, adjustments, after, seed, rounded=rounded)
    else:
        figures = beside_replicates(rows, adjusted, after[rows.positions], covers=mse == "adjusted")
    rows = figures.rows
    table, before = rows.table, rows.numbers("estimate")
    estimates = estimate_table(
        table["domain"],
        table["indicator"],
        figures.estimate,
        figures.mse,
        rows.numbers("n"),
        table["in_sample"].to_numpy(),
        interval=figures.interval,
        limits=rows.limits,
        explained=True,
    )
    added = pl.DataFrame({"unbenchmarked": before, "adjustment": figures.estimate - before}, nan_to_null=True)
    columns = Crossing.of(domain).columns if domain and mse != "replicates" else rows.domain_columns
    record = dataclasses.replace(
        rows.record,
        kind="change" if rows.record.kind == "change" else "model",
        domain=columns,
        sizes=None if rows.record.sizes is None else rows.record.sizes[rows.positions],
        cells=rows.record.cells if mse == "replicates" else None,
        errors=figures.errors,
    )
    kind = FitResult if isinstance(result, Fit) else Result
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(kind)}
    fields |= {
        "title": f"{result.title}, benchmarked",
        "facts": {**result.facts, **described},
        "estimates": table.with_columns(estimates.get_columns()),
        "details": pl.DataFrame([*rows.details.drop(added.columns, strict=False), *added]),
        "_record": record,
    }
    known = BenchmarkedFit if kind is FitResult else BenchmarkedResult
    return known(**fields, domain=columns[0] if len(columns) == 1 else None)


def _margins(target: Any, region: Any) -> list[tuple[Any, tuple[str, ...]]]:
    """Each margin's target, with the population's columns of its regions."""

    def columns(names: Regions) -> tuple[str, ...]:
        return () if names is None else tuple(names) if isinstance(names, list | tuple) else (str(names),)

    if not isinstance(target, list | tuple):
        return [(target, columns(region))]
    if not target or not isinstance(region, list | tuple) or len(region) != len(target):
        raise InputError(
            f"target lists {len(target)} margins, so region must list as many columns, as in "
            "region=['region', 'urban']. For one figure in each region, pass a mapping or a table."
        )
    return [(given, columns(names)) for given, names in zip(target, region, strict=True)]


def _warn_of_other_line(result: Result, target: Any, indicators: Collection[str]) -> None:
    ours, theirs = result._record.threshold, target._record.threshold if isinstance(target, Result) else None
    if ours is None or theirs is None:
        return
    if any(set(name.split(":")) & set(POVERTY) for name in indicators) and abs(ours - theirs) > 1e-9 * abs(
        ours
    ):
        warn(
            f"The result has the poverty line {ours:g}, but the target has {theirs:g}, so they estimate "
            "different things. Give both the same threshold=.",
            EstimateWarning,
        )
