"""The benchmarking inside povmap's `ebp`: fixed targets or the sample's own, for the nation or by region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, listing, number, warn
from pysae_bridge._labels import find_labels, label_column, label_text, require_distinct
from pysae_bridge._tables import as_frame, numeric_column
from pysae_bridge.compat._differences import keeps_convention, meets
from pysae_bridge.compat.emdi._ebp_inputs import Tables
from pysae_native.design.groups import group_sum
from pysae_native.inference import benchmarking

_INDICATORS = ("Mean", "Head_Count")


@dataclass(frozen=True, eq=False)
class BenchmarkRequest:
    """The arguments, checked. `targets` is None if they come from the sample; `regions` labels its rows."""

    indicators: list[str]
    kind: str
    level: str | None
    targets: np.ndarray | None  # (n_regions, n_indicators)
    regions: pl.Series | None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> BenchmarkRequest | None:
        value, level = given["benchmark"], given["benchmark_level"]
        kind = choice("benchmark_type", given["benchmark_type"], ("ratio", "raking", "ratio_complement"))
        if value is None:
            return None
        if isinstance(value, pd.Series) and pd.api.types.is_numeric_dtype(value):
            value = value.to_dict()
        targets, regions = None, None
        if isinstance(value, Mapping) and all(np.ndim(item) == 0 for item in value.values()):
            if level is not None:
                raise InputError(f"With benchmark_level, benchmark must be a table with a column '{level}'.")
            names = list(value)
            targets = np.array([[number(f"The benchmark of {name}", value[name]) for name in names]])
        elif isinstance(value, str) or np.ndim(value) == 1:
            names = np.atleast_1d(value).tolist()
            if given["weights"] is None:
                raise InputError("A benchmark that is taken from the sample needs its weights. Give weights.")
        else:
            names, targets, regions = _table_of_targets(as_frame(value, "benchmark"), level)
        if not names or len(set(names)) < len(names) or not set(names) <= set(_INDICATORS):
            raise InputError(
                f"benchmark must name Mean, Head_Count or both, as in {{'Mean': 20000}}, but has "
                f"{listing(names) or 'nothing'}."
            )
        if targets is not None and given["benchmark_weights"] is not None:
            raise InputError("benchmark_weights weigh the sample, so they do not go with fixed targets.")
        if kind == "ratio_complement" and (regions is None or "Mean" in names):
            meets("povmap-Q7")
        if given["pop_domains"] != given["smp_domains"] and (level or given["pop_weights"]):
            meets("povmap-Q17")
        if targets is None and "Head_Count" in names and callable(given["threshold"]):
            meets("povmap-Q17")
        return cls(names, kind, level, targets, regions)


def _table_of_targets(table: pl.DataFrame, level: str | None) -> tuple[list[str], np.ndarray, pl.Series]:
    if table.columns[0] != level or table.width < 2:
        raise InputError(
            f"A table of benchmarks has the column that benchmark_level names, and then the indicators. Its "
            f"columns are {listing(table.columns)}, and benchmark_level is {level!r}."
        )
    regions, names = label_column(table, table.columns[0], "benchmark_level", "benchmark"), table.columns[1:]
    require_distinct(regions, "benchmark", "Keep one row for each region.")
    columns = [numeric_column(table, name, "column", areas=regions, table="benchmark") for name in names]
    return names, np.column_stack(columns), regions


def _not_rates(indicators: list[str], targets: np.ndarray) -> np.ndarray:
    """The indicators that 'ratio_complement' cannot adjust. Only a mean beside a head count may be one."""
    above = np.asarray((targets > 1).any(axis=0))
    problem = "benchmark_type='ratio_complement' is for rates, but a target is above 1."
    if above.all() or ("Head_Count" in indicators and above[indicators.index("Head_Count")]):
        raise InputError(f"{problem} Use 'ratio'.")
    if above.any():
        warn(f"{problem} As in R, Mean_bench is missing.", EstimateWarning)
    return above


def _report_stray_units(regions: pl.Series) -> None:
    """Warn of sampled units whose `regions` the population does not have."""
    if len(regions):
        names = label_text(regions.unique(maintain_order=True))
        warn(
            f"{len(regions):,} sampled units count towards no benchmark, since pop_data lacks their regions "
            f"{listing(names)} of '{regions.name}'. Correct the codes.",
            DataWarning,
        )


class Benchmarker:
    """Adjusts the reported groups of one call. `survey_weights` weigh the targets that the sample gives."""

    def __init__(self, request: BenchmarkRequest, tables: Tables, survey_weights: np.ndarray | None) -> None:
        self.request, self._survey_weights = request, survey_weights
        self._not_rates = np.zeros(len(request.indicators), dtype=bool)
        self._labels = np.array(tables.labels)
        self._regions = pl.Series(["the whole population"])
        region, self._survey_region = np.zeros(tables.weights.size, int), np.zeros(tables.frame.height, int)
        if request.level is not None:
            column = label_column(tables.population, request.level, "benchmark_level", "pop_data")
            self._regions = label_text(column.unique(maintain_order=True)).unique(maintain_order=True)
            region = find_labels(column, self._regions)
            self._survey_region = find_labels(tables.frame[request.level], self._regions)
            if request.targets is None:
                _report_stray_units(tables.frame[request.level].filter(self._survey_region < 0))
        starts, by_group = np.cumsum(tables.group_sizes) - tables.group_sizes, region[tables.group_rows]
        self._region = by_group[starts]
        split = np.minimum.reduceat(by_group, starts) < np.maximum.reduceat(by_group, starts)
        if split.any():
            meets("povmap-Q8")
            raise InputError(
                f"The domains {listing(self._labels[split])} lie in several regions of '{request.level}', so "
                "no one adjustment meets all their targets. Use regions that hold whole domains."
            )
        size = np.add.reduceat(tables.weights[tables.group_rows], starts)
        self._share = size / np.bincount(self._region, size)[self._region]

    def adjusted(
        self, values: np.ndarray, y: np.ndarray, line: float, truth: np.ndarray | None
    ) -> np.ndarray:
        """`values` (n_groups, n_indicators), moved to their targets.

        `y` is the sample that gave them. In the bootstrap, `truth` has the values of its population.
        """
        request, targets, resampled = self.request, self._targets(y, line, truth), truth is not None
        if request.kind == "ratio_complement":
            if not resampled:
                self._not_rates = _not_rates(request.indicators, targets)
            targets = np.where(self._not_rates, np.nan, targets)
        columns = []
        for estimate, target in zip(values.T, targets.T, strict=True):
            spread = {"raking": np.ones(estimate.size), "ratio": estimate}.get(request.kind, 1 - estimate)
            found = benchmarking.benchmark(estimate, self._share, spread, self._region, np.nan_to_num(target))
            columns.append(
                np.where((found.reached & ~np.isnan(target))[self._region], found.estimate, np.nan)
            )
        if not resampled:
            self._report(dict(zip(request.indicators, columns, strict=True)), targets)
        return np.column_stack(columns)

    def _targets(self, y: np.ndarray, line: float, truth: np.ndarray | None) -> np.ndarray:
        request, count = self.request, len(self._regions)
        if (fixed := request.targets) is not None:
            if request.regions is not None:
                rows = find_labels(self._regions, request.regions)
                fixed = np.where((rows >= 0)[:, None], fixed[rows], np.nan)
            if truth is None or keeps_convention("povmap-Q9"):
                return fixed
            # A target that is known to be true is, in the bootstrap, the figure of that population.
            own = np.column_stack(
                [group_sum(self._share * values, self._region, count) for values in truth.T]
            )
            return np.where(np.isnan(fixed), np.nan, own)
        assert self._survey_weights is not None
        is_unweighted = truth is not None and request.level is None and keeps_convention("povmap-Q6")
        weights = np.ones(y.size) if is_unweighted else self._survey_weights

        def total(values: np.ndarray) -> np.ndarray:
            return group_sum(values, self._survey_region, count)

        outcomes = [y if name == "Mean" else y < line for name in request.indicators]
        with np.errstate(invalid="ignore"):
            return np.column_stack([total(weights * outcome) / total(weights) for outcome in outcomes])

    def _report(self, columns: dict[str, np.ndarray], targets: np.ndarray) -> None:
        if (absent := np.isnan(targets).all(axis=1)).any():
            cause = "no sample" if self.request.targets is None else "no row in benchmark"
            warn(
                f"The regions {listing(self._regions.filter(absent))} have {cause}, so their domains have no "
                "benchmarked estimate.",
                EstimateWarning,
            )
        rate = columns.get("Head_Count")
        if rate is not None and (outside := (rate < 0) | (rate > 1)).any():
            warn(
                f"Head_Count_bench lies outside 0 to 1 in the domains {listing(self._labels[outside])}, as "
                "it does in R. Another benchmark_type may keep it inside.",
                EstimateWarning,
            )
