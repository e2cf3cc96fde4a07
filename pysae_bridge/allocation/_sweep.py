"""Allocations over a grid of priorities and variance ratios."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, choice, number, records_warnings
from pysae_bridge._labels import match_labels
from pysae_bridge._results import Tabulated
from pysae_bridge._tables import FilePath, as_series
from pysae_bridge._unused import warn_unused
from pysae_bridge.allocation._problem import AllocationProblem, solve

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PlanningTable(Tabulated):
    """What an allocation and a sweep share."""

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Sample sizes": self.table}

    def to_pandas(self) -> pd.DataFrame:
        """The table as a pandas frame."""
        return self.table.to_pandas()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class AllocationSweep(PlanningTable):
    """Allocations for several settings.

    Attributes
    ----------
    table
        The swept settings, then the columns of `Allocation.table`.
    national
        The swept settings, `national_standard_error` and `exact_national_standard_error`.
    """

    national: pl.DataFrame
    _plan: AllocationProblem

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"National precision": self.national}

    def plot(
        self, kind: str = "sizes", *, domains: Sequence[Any] | None = None, path: FilePath | None = None
    ) -> Figure:
        """Draw the sweep as Longford (2006) does.

        Parameters
        ----------
        kind
            `"sizes"`: sample size against population, a curve per setting (his figure 1).
            `"national"`: the national standard error along the longest sweep (figures 2 and 4).
            `"domains"`: some domains' sample sizes along the longest sweep (figures 3 and 5).
        domains
            For `"domains"`; by default the smallest, the median and the largest.
        path
            A file to save the figure in.
        """
        from pysae_bridge.allocation import _plots
        from pysae_bridge.presentation._figure import saved

        settings, plan = self.national.columns[:-2], self._plan
        kind = choice("kind", kind, ("sizes", "national", "domains"))
        if kind != "domains":
            warn_unused("Pass kind='domains' to use it.", domains=domains)
        if kind == "sizes":
            return saved(_plots.plot_sizes(self.table, settings, plan.size), path)
        if kind == "national":
            return saved(_plots.plot_national(self.national, settings), path)
        if domains is None:
            chosen = np.argsort(plan.size)[np.unique([0, plan.size.size // 2, plan.size.size - 1])]
        else:
            wanted = as_series(domains, "domains")
            chosen = match_labels(wanted, plan.domains, source="domains", target="data", remedy="Check them.")
        return saved(_plots.plot_domains(self.table, settings, plan.domains.gather(chosen)), path)


@records_warnings
def sweep(plan: AllocationProblem, grid: Mapping[str, Sequence[float]]) -> AllocationSweep:
    """Solve the plan at each point of the grid."""
    if not grid or any(np.ndim(values) != 1 or len(values) == 0 for values in grid.values()):
        raise InputError("Give a list of values for exponent, national_priority or variance_ratio.")
    if "exponent" in grid and plan.priority is not None:
        raise InputError("exponent cannot be swept, since a column gives the priorities. Leave priority out.")
    axes = [
        sorted({number(name, value, at_least=-10 if name == "exponent" else 0) for value in values})
        for name, values in grid.items()
    ]
    tables, national = [], []
    for point in itertools.product(*axes):
        setting = dict(zip(grid, point, strict=True))
        changes: dict[str, Any] = dict(setting)
        if "variance_ratio" in setting:
            changes["variance_ratio"] = np.full_like(plan.size, setting["variance_ratio"])
        solution = solve(dataclasses.replace(plan, **changes))
        tables.append(solution.table.select(*(pl.lit(v).alias(k) for k, v in setting.items()), pl.all()))
        errors = ("national_standard_error", "exact_national_standard_error")
        national.append(setting | {name: getattr(solution, name) for name in errors})
    return AllocationSweep(
        title="Sweep of sample allocations",
        facts={"domains": len(plan.domains), "settings": len(national)},
        table=pl.concat(tables),
        national=pl.DataFrame(national),
        _plan=plan,
    )
