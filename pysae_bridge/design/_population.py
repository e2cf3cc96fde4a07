"""What is known of the population: the size of each domain, and its totals of the covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import DataWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._labels import find_labels, index_labels, label_column, match_labels
from pysae_bridge._tables import ColumnUse, Table, as_frame, numeric_column
from pysae_bridge.formula import Coding, Formula, used_columns
from pysae_bridge.formula._condition import RowCondition
from pysae_bridge.formula._syntax import FunctionCall, Name, Node
from pysae_bridge.formula._terms import columns_of
from pysae_native.design.groups import group_of, group_sum
from pysae_native.design.linear import Covariates, weighted_sums

INTERCEPT = "(Intercept)"
_BLOCK = 200_000


def domain_labels(frame: pl.DataFrame, domain: str | None, table: str = "data") -> pl.Series:
    """Each row's domain; without a column, the one domain "all"."""
    if domain is None:
        return pl.repeat("all", frame.height, dtype=pl.String, eager=True).alias("domain")
    return label_column(frame, domain, table=table)


@dataclass(frozen=True, eq=False)
class KnownPopulation:
    """A table whose rows stand for `counts` units each and hold their means, or are the units themselves."""

    frame: pl.DataFrame
    areas: pl.Series  # (n_rows,)
    codes: np.ndarray  # (n_rows,)
    counts: np.ndarray | None  # (n_rows,)
    labels: pl.Series  # (n_domains,)
    size: np.ndarray  # (n_domains,)

    def positions(self, areas: pl.Series) -> np.ndarray:
        return match_labels(
            areas,
            self.labels,
            source="the sample",
            target="population",
            remedy="Add them to population, or correct the codes.",
        )

    def groups(self, name: str | None, argument: str) -> tuple[np.ndarray, pl.Series | None]:
        """The code of each domain's group, from a column that is constant within domains, and the labels."""
        if name is None:
            return np.zeros(len(self.labels), np.intp), None
        index = index_labels(label_column(self.frame, name, argument, "population"))
        group = group_of(self.codes, len(self.labels), index.codes)
        if (split := group[self.codes] != index.codes).any():
            raise InputError(
                f"{argument}='{name}' takes several values in the areas {listing(self.areas.filter(split))} "
                "of population. Put each area in one group."
            )
        return group, index.labels

    def require_distinct(self, factors: list[str], by_domain: bool = True) -> None:
        """Refuse a table of counts in which a domain, or a cell of it, has two rows."""
        if self.counts is None or not by_domain:
            return
        keys = pl.DataFrame([pl.Series("", self.codes), *(self.frame[name] for name in factors)])
        if (repeated := keys.is_duplicated()).any():
            each = f"combination of area and {listing(factors)}" if factors else "area"
            raise InputError(
                f"population has duplicate rows for {listing(self.areas.filter(repeated))} in column "
                f"'{self.areas.name}'. With size=, keep one row for each {each}."
            )

    def totals(self, coding: Coding, sample: Covariates, *, by_domain: bool = True) -> np.ndarray:
        """(n_domains, p) totals of the columns of the model matrix, of which `sample` is the survey's."""
        totals = np.zeros((len(self.labels), len(coding.names)))
        if set(coding.formula.covariate_columns) <= set(self.frame.columns):
            coding.screen(self.frame, self.areas)
        if self.counts is None:
            for start in range(0, self.frame.height, _BLOCK):
                rows = slice(start, start + _BLOCK)
                block = coding.compact_matrix(self.frame[rows], areas=self.areas[rows], table="population")
                totals += weighted_sums(block, np.ones(block.shape[0]), self.codes[rows], len(totals))
            return totals
        totals += group_sum(self._means(coding, by_domain) * self.counts[:, None], self.codes, len(totals))
        mean = totals.sum(axis=0) / self.size.sum()
        ends = sample.min(axis=0), sample.max(axis=0)
        low, high = (end if isinstance(end, np.ndarray) else end.toarray().ravel() for end in ends)
        for j in np.flatnonzero((mean < low - 1e-9 * np.abs(low)) | (mean > high + 1e-9 * np.abs(high))):
            warn(
                f"The population mean of '{coding.names[j]}', {mean[j]:g}, lies outside the sample's range, "
                f"{low[j]:g} to {high[j]:g}. With size=, population must hold means, not totals, in the "
                "sample's unit.",
                DataWarning,
            )
        return totals

    def _means(self, coding: Coding, by_domain: bool) -> np.ndarray:
        """Each row's means of the coded columns: read by name, or worked out where that is exact."""
        frame, formula = self.frame, coding.formula
        absent = [name for name in coding.names if name != INTERCEPT and name not in frame.columns]
        if not absent:
            self.require_distinct([], by_domain)
            read = [
                numeric_column(frame, name, "The covariate", areas=self.areas, table="population")
                if name != INTERCEPT
                else np.ones(frame.height)
                for name in coding.names
            ]
            return np.column_stack(read)
        if lacking := [name for name in formula.covariate_columns if name not in frame.columns]:
            raise InputError(
                f"population lacks the covariates {listing(lacking)}."
                f"{did_you_mean(lacking[0], frame.columns)} "
                f"Add these columns, or each area's means of {listing(absent, 8)}."
            )
        for label, term in zip(formula.term_labels, formula.terms, strict=True):
            numeric = [variable for variable in term if str(variable) not in coding.levels]
            if len(numeric) > 1 or (numeric and not isinstance(numeric[0], Name)):
                raise InputError(
                    f"The population mean of {label} does not follow from the means in population. Give it a "
                    "column of its own in both tables, or pass the population's units and no size=."
                )
        factors = [variable for term in formula.terms for variable in term if str(variable) in coding.levels]
        if computed := [str(v) for v in factors if not _is_plain_factor(v)]:
            raise InputError(
                f"The categories of {computed[0]} do not follow from the means in population. Give them a "
                "column of their own in both tables, or pass the population's units and no size=."
            )
        self.require_distinct(columns_of(factors), by_domain)
        return coding.matrix(frame, areas=self.areas, table="population")


def _is_plain_factor(variable: Node) -> bool:
    """Whether the categories are a column's own values, not a function of them such as I(age > 64)."""
    while isinstance(variable, FunctionCall) and variable.function in ("factor", "as.factor", "relevel"):
        variable = variable.operands[0]
    return isinstance(variable, Name)


def _population_use(
    survey: pl.DataFrame,
    crossing: Crossing,
    size: str | None,
    condition: RowCondition | None,
    formula: Formula | None,
    groups: Sequence[str | None],
) -> ColumnUse | None:
    """Where the survey has codes, a column with value labels gives its codes too.

    A table with sizes may hold means under the names of the model's terms, so its other columns are kept.
    """
    terms = [f"~ {term}" for term in formula.term_labels] if formula else []
    inputs = [*(formula.covariate_columns if formula else ()), *(condition.columns if condition else ())]
    numeric = [
        n for n, dtype in survey.schema.items() if dtype.is_numeric() and n in (*crossing.columns, *inputs)
    ]
    use = used_columns(
        crossing.columns,
        groups,
        numbers=size,
        formulas=[terms, condition and condition.text],
        codes=numeric,
        keep_others=bool(formula and size),
    )
    return use.without_need_of(*inputs) if use and size else use


def read_population(population: Table | None, domain: str | None, size: str | None) -> KnownPopulation | None:
    """The checked table, if one is given. Rows that stand for no unit are left aside."""
    if population is None:
        if size is not None:
            raise InputError(f"size={size!r} names a column of population, so pass population= too.")
        return None
    frame = as_frame(population, "population")
    areas = domain_labels(frame, domain, "population")
    index = index_labels(areas)
    if size is None:
        return KnownPopulation(frame, areas, index.codes, None, index.labels, index.counts.astype(float))
    counts = numeric_column(frame, size, "size", areas=areas, table="population", sign="non-negative")
    sizes = group_sum(counts, index.codes, len(index))
    if (sizes == 0).any():
        raise InputError(
            f"size='{size}' is 0 for {listing(index.labels.filter(sizes == 0))} in population. Correct the "
            "sizes, or remove the areas that have no units."
        )
    used = counts > 0
    return KnownPopulation(
        frame.filter(used), areas.filter(used), index.codes[used], counts[used], index.labels, sizes
    )


def read_crossed_population(
    population: Table | None,
    crossing: Crossing,
    size: str | None,
    condition: RowCondition | None = None,
    *,
    survey: pl.DataFrame,
    formula: Formula | None = None,
    groups: Sequence[str | None] = (),
) -> KnownPopulation | None:
    """As `read_population`, for domains that may be crossed, and for the rows that meet a condition.

    A table of sizes that lacks the condition's columns is taken to count only those who meet it. Only the
    columns of the domains, the condition, the `formula` and the `groups` of domains are read.
    """
    if population is None:
        return read_population(None, crossing.name, size)
    use = _population_use(survey, crossing, size, condition, formula, groups)
    frame = crossing.labelled(as_frame(population, "population", use=use), "population")
    if condition is not None and (size is None or set(condition.columns) <= set(frame.columns)):
        chosen, unknown = condition.test(frame, "population")
        if unknown.any() or not chosen.any():
            found = f"is unknown in {unknown.sum():,} rows" if unknown.any() else "selects no row"
            raise InputError(
                f"where={condition.text!r} {found} of population. Correct its columns there, or give the "
                "sizes of the subpopulation with size=."
            )
        frame = frame.filter(chosen)
    known = read_population(frame, crossing.name, size)
    if known is None or not crossing.crossed:
        return known
    index = crossing.index(known.frame, "population")
    return replace(
        known,
        codes=index.codes,
        labels=index.labels,
        size=known.size[find_labels(index.labels, known.labels)],
    )
