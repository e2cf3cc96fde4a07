"""`Result.aggregate`: the figures of regions, from those of their areas."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError, listing, records_warnings
from pysae_bridge._indicators import is_total
from pysae_bridge._results import Result, estimate_table
from pysae_bridge._tables import Table, where
from pysae_bridge.inference._areas import describe_areas
from pysae_bridge.inference._rows import ChosenRows, Names, group_codes
from pysae_bridge.inference._sums import not_summable, total_of
from pysae_native.inference.combinations import combine, sums_by_group


@records_warnings
def aggregate(
    result: Result,
    population: Table | None,
    *,
    by: LabelColumns | None,
    size: str | None,
    domain: LabelColumns | None,
    indicators: Names,
    level: str | None,
    totals: bool,
    counts: bool,
    confidence: float | None,
) -> Result:
    rows = ChosenRows.of(result, indicators).at_one_level(level)
    confidence, errors = rows.confidence(confidence), rows.errors
    _require_sums(rows, totals=totals, counts=counts)
    crossing = Crossing.of(by, "by")
    names = crossing.columns
    areas = describe_areas(rows, population, domain=domain, size=size, regions=names, argument="by")
    table, height = rows.table, rows.table.height
    places, codes = pl.DataFrame(areas.regions), np.zeros(height, dtype=np.intp)
    region = pl.repeat("all", height, eager=True)
    if crossing.name is not None:
        places, codes = crossing.labelled(places), crossing.index(places).codes
        region = places[crossing.name]

    keys = [name for name in ("period", "indicator") if name in table.columns]
    within, _ = group_codes([table[name] for name in keys], height)
    pairs = codes * (within.max() + 1) + within
    _, first, group = np.unique(pairs, return_index=True, return_inverse=True)
    _require_all_periods(table, region, group)

    means = [] if counts else [name for name in rows.indicators if not is_total(name)]
    if size is None and any(name.partition(":")[0] == "ratio" for name in means):
        raise InputError(
            "A region's ratio weighs its areas by their denominators, not by their sizes. Estimate it for "
            "the regions, as in direct(domain='region'), or name a column of known denominators in size=."
        )
    averaged = table["indicator"].is_in(means).to_numpy()
    weight = np.where(averaged, areas.require_size(means[0]), 1.0) if means else np.ones(height)
    whole = np.bincount(group, weight)
    if (whole == 0).any():
        raise InputError(
            f"The areas of {listing(region.gather(first[whole == 0]))} all have size 0. Remove them."
        )
    sums = sums_by_group(group, weight, first.size)
    weights = sparse.diags_array(np.where(averaged[first], 1 / whole, 1.0)) @ sums
    source, indicator = np.arange(first.size), table["indicator"].gather(first)
    limits = {name: _limits(rows, name, name in means) for name in rows.indicators}
    if totals:
        lacking = {name: total_of(name) for name in means if total_of(name) not in rows.indicators}
        added = np.flatnonzero(indicator.is_in(list(lacking)).to_numpy())
        order = np.argsort(np.r_[source, added], kind="stable")
        weights, source = (
            sparse.vstack([weights, sums[added]], format="csr")[order],
            np.r_[source, added][order],
        )
        indicator = pl.concat([indicator, indicator.gather(added).replace(lacking)]).gather(order)
        limits |= {total: _limits(rows, name, False) for name, total in lacking.items()}

    rows.warn_of_unknown("Their regions have no MSE.")
    found = combine(rows.numbers("estimate"), rows.numbers("mse"), errors, weights, confidence)
    in_sample = table["in_sample"].to_numpy()
    lowest, highest = np.array([limits[name] for name in indicator]).T
    estimates = estimate_table(
        region.gather(first[source]),
        indicator,
        found.estimate,
        found.mse,
        np.bincount(group, np.where(in_sample, rows.numbers("n"), 0))[source],
        np.bincount(group, in_sample)[source] > 0,
        confidence=confidence,
        interval=(found.lower, found.upper),
        limits=(lowest, highest),
        explained=True,
        **{name: table[name].gather(first[source]) for name in keys[:-1]},
    )
    details = {"areas": np.bincount(group)[source]}
    if areas.size is not None:
        details["size"] = np.bincount(group, areas.size)[source]
    withheld = dict(rows.record.withheld)
    withheld |= {total_of(name): reason for name, reason in withheld.items() if name in means}
    return Result(
        title=f"{result.title}, {'by ' + ' and '.join(names) if names else 'for the whole'}",
        facts={**result.facts, "areas aggregated": table["domain"].n_unique(), "confidence": confidence},
        warnings=result.warnings,
        estimates=crossing.spelt_out(estimates, places),
        details=pl.DataFrame(details),
        _record=replace(
            rows.record,
            kind="change" if rows.record.kind == "change" else "model",
            domain=names,
            limits=limits,
            sizes=None,
            cells=None,
            confidence=confidence,
            errors=errors.combined(weights),
            withheld=withheld,
        ),
    )


def _limits(rows: ChosenRows, indicator: str, averaged: bool) -> tuple[float, float]:
    """A mean has the range of its parts, and a sum keeps only their sign."""
    low, high = rows.record.limits_of(indicator)
    return (low, high) if averaged else (0.0 if low >= 0 else -np.inf, np.inf)


def _require_sums(rows: ChosenRows, *, totals: bool, counts: bool) -> None:
    if totals and counts:
        raise InputError("With counts=True the estimates are totals already. Leave totals= out.")
    if refused := not_summable(rows.indicators, rows.record):
        remedy = (
            "Estimate it for the regions, as in direct(domain='region')"
            if rows.record.kind == "direct"
            else "Ask the census run for it, as in predict(levels=['district', 'region'])"
        )
        raise InputError(
            f"{listing(refused)} of a region is no sum or weighted mean of the values of its areas, so it "
            f"cannot be aggregated. {remedy}, or name the other indicators in indicators=."
        )
    absent = np.isnan(rows.numbers("estimate"))
    if absent.any():
        raise InputError(
            f"There is no estimate in {where(absent, rows.table['domain'])}, so their regions have none. "
            "Aggregate a result that covers them, such as that of a model."
        )


def _require_all_periods(table: pl.DataFrame, region: pl.Series, group: np.ndarray) -> None:
    """A region that lacks an area in some period would seem to change."""
    if "period" not in table.columns:
        return
    members = pl.DataFrame({"region": region, "area": table["domain"]})
    short = (
        np.bincount(group)[group] < members.select(pl.col("area").n_unique().over("region"))[:, 0].to_numpy()
    )
    if short.any():
        raise InputError(
            f"Some areas of {listing(region.filter(short))} have no row for the periods "
            f"{listing(table['period'].filter(short))}. Give the model a row for each area and period; one "
            "without a direct estimate is predicted."
        )
