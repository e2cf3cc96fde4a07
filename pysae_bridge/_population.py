"""What is known of the population: a table of its units, of cells with counts, or of each area's means."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import DataWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._labels import LabelIndex, index_labels, label_column, match_labels
from pysae_bridge._tables import Table, as_frame, numeric_column
from pysae_bridge.formula import Coding, Formula, used_columns
from pysae_bridge.formula._condition import RowCondition
from pysae_bridge.formula._syntax import FunctionCall, Name, Node
from pysae_bridge.formula._terms import columns_of
from pysae_native.design.groups import group_of, group_sum
from pysae_native.design.linear import Covariates, weighted_sums

TABLE = "population"
_BLOCK = 200_000


class PopulationNames(dict[str, str]):
    """The population's name for each of the survey's columns and the model's terms; by default the same."""

    def __missing__(self, name: str) -> str:
        return name


def domain_labels(frame: pl.DataFrame, domain: str | None, table: str = "data") -> pl.Series:
    """Each row's domain; without a column, the one domain "all"."""
    if domain is None:
        return pl.repeat("all", frame.height, dtype=pl.String, eager=True).alias("domain")
    return label_column(frame, domain, table=table)


@dataclass(frozen=True, eq=False)
class KnownPopulation:
    """Rows that stand for `counts` units each and hold their means, or are the units themselves.

    The rows form groups, which are domains or, after `by_cluster`, clusters.
    """

    frame: pl.DataFrame
    areas: pl.Series  # (n_rows,)
    codes: np.ndarray  # (n_rows,) of the groups
    counts: np.ndarray | None  # (n_rows,)
    labels: pl.Series  # (n_groups,)
    kind: str = "area"

    @cached_property
    def size(self) -> np.ndarray:
        """The number of units in each group."""
        return self.sums(np.ones((self.codes.size, 1)))[:, 0]

    def by_cluster(self, clusters: LabelIndex) -> KnownPopulation:
        """Grouped by domain and then by cluster. One label in two domains is two clusters."""
        pairs, codes = np.unique(self.codes * len(clusters) + clusters.codes, return_inverse=True)
        return replace(
            self, codes=codes, labels=clusters.labels.gather(pairs % len(clusters)), kind="cluster"
        )

    def positions(self, areas: pl.Series) -> np.ndarray:
        remedy = "Add them to population, or correct the codes."
        return match_labels(areas, self.labels, source="the sample", target=TABLE, remedy=remedy)

    def groups(self, name: str | None, argument: str) -> tuple[np.ndarray, pl.Series | None]:
        """The code of each domain's region, from a column that is constant within domains, and the labels."""
        if name is None:
            return np.zeros(len(self.labels), np.intp), None
        index = index_labels(label_column(self.frame, name, argument, TABLE))
        group = group_of(self.codes, len(self.labels), index.codes)
        if (split := group[self.codes] != index.codes).any():
            raise InputError(
                f"{argument}='{name}' takes several values in the areas {listing(self.areas.filter(split))} "
                "of population. Put each area in one group."
            )
        return group, index.labels

    def require_distinct(self, cells: Sequence[str] = ()) -> None:
        """Refuse a table in which a group, or one of its cells by these columns, has two rows."""
        if (repeated := self._repeated(cells)).any():
            each = f"combination of {self.kind} and {listing(cells)}" if cells else self.kind
            raise InputError(
                f"Column '{self.labels.name}' of population has duplicate {self.kind}s: "
                f"{listing(self.labels.gather(np.unique(self.codes[repeated])))}. Keep one row for each "
                f"{each}, or give a row for every unit and no size=."
            )

    def _repeated(self, cells: Sequence[str]) -> np.ndarray:
        return (
            pl.DataFrame([pl.Series("", self.codes), *map(self.frame.get_column, cells)])
            .is_duplicated()
            .to_numpy()
        )

    def cell_columns(self, covariates: Sequence[str], factors: Sequence[str]) -> list[str]:
        """The columns that tell apart the cells of a group: the factors, and such covariates as it takes.

        A row holds their values, and the means of all others.
        """
        found = [
            name
            for name in covariates
            if name in factors or _is_discrete(self.frame.get_column(name, default=None))
        ]
        found = [name for name in found if name in self.frame.columns]
        if self.codes.size == len(self.labels):
            return list(factors)
        self.require_distinct(found)
        for name in [name for name in found if name not in factors]:
            if not self._repeated(others := [other for other in found if other != name]).any():
                found = others
        return found

    def totals(
        self, coding: Coding, sample: pl.DataFrame, design: Covariates, *, by_domain: bool
    ) -> np.ndarray:
        """(n_groups, p) totals of the columns of the model matrix, of which `design` is the `sample`'s."""
        if self.counts is None:
            return self.unit_totals(coding)
        covariates, cells = coding.formula.covariate_columns, factor_columns(coding)
        if set(covariates) <= set(self.frame.columns):
            coding.screen(self.frame, self.areas)
        cells = self.cell_columns(covariates, cells) if by_domain else cells
        totals = self.sums(self.row_means(coding, sample, cells.__contains__))
        mean, ends = totals.sum(axis=0) / self.size.sum(), (design.min(axis=0), design.max(axis=0))
        low, high = (end if isinstance(end, np.ndarray) else end.toarray().ravel() for end in ends)
        for j in np.flatnonzero((mean < low - 1e-9 * np.abs(low)) | (mean > high + 1e-9 * np.abs(high))):
            warn(
                f"The population mean of '{coding.names[j]}', {mean[j]:g}, lies outside the sample's range, "
                f"{low[j]:g} to {high[j]:g}. With size=, population must hold means, not totals, in the "
                "sample's unit.",
                DataWarning,
            )
        return totals

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each group's totals, from the rows' means (n_rows, k)."""
        weighted = values if self.counts is None else values * self.counts[:, None]
        return group_sum(weighted, self.codes, len(self.labels))

    def unit_totals(self, coding: Coding, names: Mapping[str, str] | None = None) -> np.ndarray:
        """(n_groups, p) totals of the columns of the model matrix, if the rows are units."""
        frame = self.frame.with_columns(
            self.frame[theirs].alias(ours) for ours, theirs in (names or {}).items()
        )
        if set(coding.formula.covariate_columns) <= set(frame.columns):
            coding.screen(frame, self.areas)
        totals = np.zeros((len(self.labels), len(coding.names)))
        for start in range(0, frame.height, _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = coding.compact_matrix(frame[rows], areas=self.areas[rows], table=TABLE)
            totals += weighted_sums(block, np.ones(block.shape[0]), self.codes[rows], len(totals))
        return totals

    def row_means(
        self,
        coding: Coding,
        sample: pl.DataFrame,
        holds_values: Callable[[str], bool],
        names: PopulationNames | None = None,
    ) -> np.ndarray:
        """(n_rows, p) means of the model matrix: read by name, or worked out where that is exact.

        The mean of log(x) is not the log of the mean, so such a term needs a column that `holds_values`, one
        for all the units of a row. `sample` has the rows that the coding was learnt from.
        """
        frame, theirs = self.frame, PopulationNames() if names is None else names
        means, given = np.ones((frame.height, len(coding.names))), set()
        computed: list[int] = []
        for term, label in zip(coding.formula.terms, coding.formula.term_labels, strict=True):
            own = {
                j: _plain(coding.names[j], term, theirs)
                for j, each in enumerate(coding.column_terms)
                if each == label
            }
            if not (absent := [name for name in own.values() if theirs[name] not in frame.columns]):
                for j, name in own.items():
                    means[:, j] = numeric_column(
                        frame, theirs[name], f"The mean of {name}", areas=self.areas, table=TABLE
                    )
            elif all(theirs[name] in frame.columns for name in columns_of(term)) and _follows(
                term, coding, holds_values
            ):
                computed += own
                given |= set(columns_of(term))
            else:
                raise _absent_mean(absent[0], term, frame.columns, can_rename=names is not None)
        if computed:
            # The coding needs every covariate, so one sampled unit supplies those that the table lacks. Only
            # the `computed` columns are kept, and they do not depend on these values.
            rows = sample.select(coding.formula.covariate_columns)[np.zeros(frame.height, dtype=int)]
            rows = rows.with_columns(frame[theirs[name]].alias(name) for name in given)
            means[:, computed] = coding.matrix(rows, areas=self.areas, table=TABLE)[:, computed]
        return means


def factor_columns(coding: Coding) -> list[str]:
    """The columns whose own values are categories, unlike the age in I(age > 64)."""
    found = []
    for variable in (each for term in coding.formula.terms for each in term if str(each) in coding.levels):
        while isinstance(variable, FunctionCall) and variable.function in ("factor", "as.factor", "relevel"):
            variable = variable.operands[0]
        found += [variable.name] if isinstance(variable, Name) else []
    return found


def _is_discrete(values: pl.Series | None) -> bool:
    """Whether a column can name cells. Means are seldom whole numbers that recur from area to area."""
    if values is None or not values.dtype.is_numeric():
        return values is not None
    return bool((values % 1 == 0).all()) and values.n_unique() <= len(values) / 2


def _plain(name: str, term: Sequence[Node], names: PopulationNames) -> str:
    """A coded column's name, without the quotes that a formula puts round an unusual one."""
    return name.strip("`") if name.strip("`") == columns_of(term)[0] and name not in names else name


def _follows(term: Sequence[Node], coding: Coding, holds_values: Callable[[str], bool]) -> bool:
    """Whether a term's mean is its value at the row's columns: it is linear in the one that holds a mean."""
    averaged = [variable for variable in term if not all(map(holds_values, columns_of([variable])))]
    return len(averaged) < 2 and all(
        isinstance(each, Name) and str(each) in coding.widths for each in averaged
    )


def _absent_mean(name: str, term: Sequence[Node], columns: list[str], can_rename: bool) -> InputError:
    reason = ""
    if name not in columns_of(term):
        reason = " It does not follow from the means of other columns. For a category it is the share."
    rename = f", name its column as in columns={{'{name}': '...'}}" * can_rename
    return InputError(
        f"population has no column '{name}' for the mean of this term of the "
        f"model.{did_you_mean(name, columns)}{reason} Add it{rename}, or give the population's units or "
        f"cells with {listing(columns_of(term))}. The table has {listing(columns, 12)}."
    )


def read_population(
    population: Table | None,
    crossing: Crossing,
    size: str | None = None,
    condition: RowCondition | None = None,
    *,
    labels: Sequence[str | None] = (),
    formula: Formula | None = None,
    survey: pl.DataFrame | None = None,
    codes: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> KnownPopulation | None:
    """The checked table, if one is given. Rows that stand for no unit are left aside.

    So are those that fail the `condition`. A table of sizes that lacks some of its columns loses the cells
    that the others rule out, and is taken to count only those who meet the rest. The other arguments say
    what to read, as in `used_columns`. Where the `survey` has codes, a column with value labels gives its
    codes too.
    """
    if population is None:
        if size is not None:
            raise InputError(f"size={size!r} names a column of population, so pass population= too.")
        return None
    # A table of means may hold them under the names of the model's terms, so its other columns are kept.
    keep = bool(optional or (formula and size))
    texts = [[f"~ {term}" for term in formula.term_labels] if formula else [], condition and condition.text]
    inputs = [*(formula.covariate_columns if formula else ()), *(condition.columns if condition else ())]
    if survey is not None:
        codes = [
            name
            for name in (*crossing.columns, *inputs)
            if name in survey and survey[name].dtype.is_numeric()
        ]
    use = used_columns(
        crossing.columns,
        labels,
        numbers=size,
        formulas=texts,
        codes=codes,
        optional=optional,
        keep_others=keep,
    )
    if use and size:
        use = use.without_need_of(*inputs)
    frame = crossing.labelled(as_frame(population, TABLE, use=use), TABLE)
    if condition is not None and size is not None and not set(condition.columns) <= set(frame.columns):
        cells = [name for name in condition.columns if _is_discrete(frame.get_column(name, default=None))]
        condition = condition.part_on(cells)
    if condition is not None:
        chosen, unknown = condition.test(frame, TABLE)
        if unknown.any() or not chosen.any():
            found = f"is unknown in {unknown.sum():,} rows" if unknown.any() else "selects no row"
            raise InputError(
                f"where={condition.text!r} {found} of population. Correct its columns there, or give the "
                "sizes of the subpopulation with size=."
            )
        frame = frame.filter(chosen)
    areas = domain_labels(frame, crossing.name, TABLE)
    index = crossing.index(frame, TABLE) if crossing.crossed else index_labels(areas)
    if size is None:
        return KnownPopulation(frame, areas, index.codes, None, index.labels)
    counts = numeric_column(frame, size, "size", areas=areas, table=TABLE, sign="non-negative")
    if (empty := np.bincount(index.codes, counts) == 0).any():
        raise InputError(
            f"size='{size}' is 0 for {listing(index.labels.filter(empty))} in population. Correct the "
            "sizes, or remove the areas that have no units."
        )
    used = counts > 0
    return KnownPopulation(
        frame.filter(used), areas.filter(used), index.codes[used], counts[used], index.labels
    )
