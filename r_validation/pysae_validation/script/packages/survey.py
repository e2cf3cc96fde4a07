"""The survey package's estimates and calibrations, on ordinary and replicate designs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from scipy import stats

from pysae_bridge._errors import InputError
from pysae_bridge._tables import as_frame
from pysae_bridge.compat._differences import follows_r
from pysae_bridge.formula._condition import RowCondition
from pysae_native.design.direct import mean_influence
from pysae_native.design.quantiles import DomainDistribution
from pysae_native.design.variance import Domains
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import PythonCall, Translation, in_order_of, main_api

_SUMS = Tolerance(1e-8, "A closed form: only rounding differs, which a small variance magnifies.")
_TIE = 1e-9
_QUANTILE_NOTE = (
    "Where a quantile falls between two values, survey by default takes the lower and `direct` the midpoint. "
    "Their standard errors differ slightly too. The check applied R's rules to our design."
)


def _replicate_weights(replicates: dict[str, Any] | None) -> PythonCall | None:
    if replicates is None:
        return None
    options = {name: replicates[name] for name in ("scale", "replicate_scales", "centre")}
    if isinstance(options["replicate_scales"], pd.Series):
        options["replicate_scales"] = options["replicate_scales"].tolist()
    if options["replicate_scales"] == 1:
        del options["replicate_scales"]
    return main_api("ReplicateWeights", replicates["columns"], kind="other", **options)


def _by_indicator(results: Any) -> Iterator[pl.DataFrame]:
    """The rows of each figure, in R's order: by denominator, then by outcome."""
    for result in results.values() if isinstance(results, dict) else [results]:
        rows = result.estimates.with_columns(result.details.get_columns())
        yield from rows.partition_by("indicator", maintain_order=True)


def _in_r_order(tables: list[pl.DataFrame], domains: pd.DataFrame) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        parts = [in_order_of(domains[["label"]], rows.select("domain").rows(), rows[name]) for rows in tables]
        return np.array(parts, float).ravel()

    return {name: column(name) for name in ("estimate", "mse", "n", "design_effect", "estimated_size")}


def _selects(condition: str, data: pd.DataFrame, inside: str) -> bool:
    """Whether R's condition selects the same rows here. Its text holds a number to 15 digits only."""
    try:
        return np.array_equal(RowCondition.read(condition).test(as_frame(data))[0], data[inside])
    except InputError:
        return False


def _estimates(
    statistic: str,
    data: pd.DataFrame,
    domains: pd.DataFrame,
    y: list[str],
    denominator: list[str] | None = None,
    without_replacement: bool = False,
    condition: str | None = None,
    **options: Any,
) -> Translation:
    if condition and _selects(condition, data, options["where"]):
        data, options["where"] = data.drop(columns=options["where"]), condition
    rules = {
        name: options.pop(name, None)
        for name in ("probabilities", "tie", "slip", "alpha", "interval", "absent")
    }
    design = _design(**options)
    outcomes = y[0] if len(y) == 1 else y
    if statistic == "quantile":
        return _quantiles(data, domains, y, design, **rules)
    indicator = "total" if statistic == "total" else None
    denominators: list[str | None] = [*denominator] if denominator else [None]
    calls = {
        name: main_api("direct", outcomes, data, **design, denominator=name, indicators=indicator)
        for name in denominators
    }

    def figures(results: Any) -> dict[str, Any]:
        ours = _in_r_order(list(_by_indicator(results)), domains)
        n = ours["n"]
        with np.errstate(all="ignore"):
            effect = ours["design_effect"] / (1 - without_replacement * n / ours["estimated_size"])
        estimate = n if statistic == "count" else ours["estimate"]
        # A domain within one cluster has no variance estimate, for which R gives 0.
        error = np.sqrt(np.nan_to_num(ours["mse"]))
        return {"estimates": {"n": n, "estimate": estimate, "standard_error": error, "design_effect": effect}}

    def near_zero(results: Any) -> dict[str, Tolerance]:
        noise = 1e-9 * max(
            float(np.nanmax(np.abs(rows["estimate"].to_numpy()))) for rows in _by_indicator(results)
        )
        return {"estimates$standard_error": dataclasses.replace(_SUMS, absolute=noise)}

    is_calibrated = not isinstance(design["weights"], str)
    expression = calls if len(calls) > 1 else next(iter(calls.values()))
    return Translation(expression, _SUMS, figures, (lambda _: {}) if is_calibrated else near_zero)


def _design(
    weights: Any,
    domain: str | None = None,
    strata: str | None = None,
    cluster: list[str] | None = None,
    fpc: list[str] | None = None,
    single_cluster: str | None = None,
    where: str | None = None,
    replicates: dict[str, Any] | None = None,
) -> dict[str, Any]:
    def by_stage(columns: list[str] | None) -> Any:
        return columns[0] if columns and len(columns) == 1 else columns

    return {
        "domain": domain,
        "weights": weights,
        "strata": strata,
        "cluster": by_stage(cluster),
        "fpc": by_stage(fpc),
        "single_cluster": single_cluster,
        "replicate_weights": _replicate_weights(replicates),
        "where": where,
    }


class _RQuantiles:
    """survey's rules for a quantile and its error, on our distribution function and our design variance."""

    def __init__(self, domains: Domains, y: np.ndarray, tie: str, slip: float) -> None:
        self.distribution, self.tie, self.slip = DomainDistribution(domains, y), tie, slip
        units = pl.DataFrame({"domain": domains.domain, "y": y, "share": self.distribution.share})
        ordered = units.filter(pl.col("domain") >= 0).sort("domain", "y", maintain_order=True)
        self.lowest = ordered.group_by("domain", maintain_order=True).agg(
            pl.col("share").first(), step=pl.col("y").head(2).max() - pl.col("y").first()
        )

    def at(self, level: np.ndarray) -> np.ndarray:
        found = self.distribution.quantile(level)
        if self.tie == "midpoint":
            found = (found + self.distribution.quantile(level + 2 * _TIE)) / 2
        is_first = (level >= 0) & (level < self.lowest["share"].to_numpy() - _TIE)
        moved = self.slip * is_first * self.lowest["step"].to_numpy()
        return found + moved if moved.any() and follows_r("survey-Q1") else found

    def error(self, quantile: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """The width of Woodruff's interval, over twice the critical value."""
        below = self.distribution.y <= self.distribution.per_unit(quantile)
        level, influence = mean_influence(self.distribution.domains, below.astype(float))
        margin = critical * np.sqrt(np.maximum(np.nan_to_num(influence.variance()), 0))
        upper, lower = self.at(np.minimum(level + margin, 1)), self.at(np.maximum(level - margin, -1e-6))
        return (upper - lower) / (2 * critical)


def _quantiles(
    data: pd.DataFrame,
    domains: pd.DataFrame,
    y: list[str],
    design: dict[str, Any],
    *,
    probabilities: list[float],
    tie: str,
    slip: float,
    alpha: float,
    interval: str,
    absent: list[int] | None,
) -> Translation:
    names = [f"quantile_{100 * p:.10g}".replace("quantile_50", "median", p == 0.5) for p in probabilities]
    calls = {name: main_api("direct", name, data, **design, indicators=names) for name in y}

    def figures(results: Any) -> dict[str, Any]:
        tables = []
        for name, result in results.items() if len(y) > 1 else [(y[0], results)]:
            rows = next(_by_indicator(result))
            rule = _RQuantiles(result._values[0].influence.domains, data[name].to_numpy(float), tie, slip)
            labels = domains[["label"]].to_numpy()
            degrees = in_order_of(rows.select("domain").to_pandas(), labels, domains["df"])
            critical = stats.t.ppf(1 - alpha / 2, np.array(degrees, float))
            for p in probabilities:
                estimate = rule.at(np.full(rows.height, p))
                tables.append(rows.with_columns(estimate=estimate, mse=rule.error(estimate, critical) ** 2))
        ours = _in_r_order(tables, domains)
        error = np.sqrt(ours["mse"])
        # R gives no error where the interval of the share below the quantile leaves the range from 0 to 1.
        error[np.array(absent or [], int) - 1] = np.nan
        return {"estimates": {"n": ours["n"], "estimate": ours["estimate"], "standard_error": error}}

    other = {"estimates$standard_error": f"R's interval is of the type {interval!r}, and ours is Woodruff's."}
    return Translation(
        calls if len(y) > 1 else calls[y[0]],
        _SUMS,
        figures,
        unconfirmed={} if interval == "mean" else other,
        note=_QUANTILE_NOTE,
    )


def _calibration(
    formula: str,
    data: pd.DataFrame,
    weights: str,
    totals: dict[str, float],
    method: str,
    bounds: list[float] | None = None,
    replicates: dict[str, Any] | None = None,
    epsilon: float = 1e-7,
) -> Translation:
    def figures(found: Any) -> dict[str, Any]:
        return {"weights": found.weights} | (
            {"replicate_weights": found.replicate_weights.to_numpy()} if replicates else {}
        )

    options: dict[str, Any] = {
        "size": "(size)" if "(size)" in totals else None,
        "method": method,
        "bounds": bounds,
    }
    options["replicate_weights"] = _replicate_weights(replicates)
    early = Tolerance(
        min(100 * max(epsilon, 1e-10), 1e-2), "survey stops once the totals are met to its epsilon."
    )
    return Translation(
        main_api("calibrate", formula, data, weights=weights, totals=totals, **options),
        _SUMS if method == "linear" else early,
        figures,
    )


TRANSLATIONS = {
    **dict.fromkeys(["svymean", "svytotal", "svyratio", "svyquantile", "svyby"], _estimates),
    **dict.fromkeys(["calibrate", "postStratify"], _calibration),
}
