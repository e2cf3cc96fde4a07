"""The size of each area of a result and the regions that it lies in, for aggregates and benchmarks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, collect_warnings, listing, warn
from pysae_bridge._labels import find_labels, label_column, match_labels, require_distinct
from pysae_bridge._population import read_population
from pysae_bridge._tables import Table, as_frame, numeric_column, where
from pysae_bridge.formula import used_columns
from pysae_bridge.formula._condition import RowCondition
from pysae_bridge.inference._persons import warn_if_sizes_count_households
from pysae_bridge.inference._rows import ChosenRows, find_rows, group_codes
from pysae_native.design.groups import group_of


@dataclass(frozen=True, eq=False)
class AreaFacts:
    """For each chosen row: the size of its area, if known, and its label in each column of regions."""

    size: np.ndarray | None
    regions: dict[str, pl.Series]

    def require_size(self, indicator: str) -> np.ndarray:
        if self.size is None:
            raise InputError(
                f"'{indicator}' of a region is the mean of its areas, weighted by their sizes. Pass a table "
                "of areas as population=, and name its column of sizes in size=. If the estimates are counts "
                "that add up plainly, pass counts=True."
            )
        return self.size


def describe_areas(
    rows: ChosenRows,
    population: Table | None,
    *,
    domain: LabelColumns | None,
    size: str | None,
    regions: Sequence[str],
    argument: str,
) -> AreaFacts:
    """Read them from `population` or, without it, from the result. `argument` is the option of `regions`."""
    labels, own = rows.table["domain"], own_sizes(rows)
    frame, source, sizes = _own_columns(rows, regions), "result.details", None
    if population is not None:
        source = "population"
        crossing = Crossing.of(domain or rows.domain_columns or "domain")
        condition = _condition(rows) if size is None and own is None else None
        tested = [] if condition is None else condition.columns
        periods = [rows.record.period, "period"]
        use = used_columns(crossing.columns, regions, numbers=size, optional=[periods, tested])
        whole = crossing.labelled(as_frame(population, source, use=use), source)
        frame, sizes = _matched(rows, whole, str(crossing.name), size, regions, argument)
        if condition is not None and sizes is not None:
            _warn_of_other_units(condition, whole)
    elif absent := [name for name in (size, *regions) if name is not None and name not in frame.columns]:
        raise InputError(f"Pass the table of areas that has the column {listing(absent)} as population=.")
    if size is not None:
        sizes = numeric_column(frame, size, "size", areas=labels, table=source, sign="non-negative")
        if own is not None:
            warn_if_sizes_count_households(rows, sizes, own, size)
    elif own is not None:
        sizes = own
    elif sizes is not None:
        _require_units(sizes, rows.table)
    return AreaFacts(sizes, {name: label_column(frame, name, argument, source) for name in regions})


def own_sizes(rows: ChosenRows) -> np.ndarray | None:
    """The sizes that the result itself holds."""
    if "size" in rows.details.columns and not rows.details["size"].has_nulls():
        return rows.details["size"].cast(pl.Float64).to_numpy()
    return None if rows.record.sizes is None else rows.record.sizes[rows.positions]


def _own_columns(rows: ChosenRows, regions: Sequence[str]) -> pl.DataFrame:
    """The result's details and labels, and those other levels of a map that its areas lie within."""
    columns = {column.name: column for column in (*rows.table, *rows.details)}
    if len(rows.domain_columns) == 1:
        columns.setdefault(rows.domain_columns[0], rows.table["domain"])
    cells = rows.record.cells
    if cells is not None and "level" in rows.table.columns:
        own = cells[rows.table["level"][0]]
        for name in set(regions) & set(cells.columns[:-1]):
            if group_codes([own, cells[name]], cells.height)[1].size == own.n_unique():
                columns[name] = cells[name].gather(find_labels(rows.table["domain"], own))
    return pl.DataFrame([column.alias(name) for name, column in columns.items()])


def _matched(
    rows: ChosenRows,
    population: pl.DataFrame,
    domain: str,
    size: str | None,
    regions: Sequence[str],
    argument: str,
) -> tuple[pl.DataFrame, np.ndarray | None]:
    """A row of `population` for each chosen row and, if its rows are units, how many each area has."""
    labels, names = rows.table["domain"], (rows.record.period, "period")
    period = next((name for name in names if name in population.columns), None)
    if period is None or "period" not in rows.table.columns:
        positions, counts = _match_areas(labels, population, domain, size, regions, argument)
    else:
        positions, counts = np.zeros((2, len(labels)), dtype=np.intp)
        periods, listed = rows.table["period"], label_column(population, period, "period", "population")
        match_labels(periods, listed, source="the result", target="population", remedy="Add these periods.")
        codes, first = group_codes([periods], len(labels))
        theirs = find_rows([listed], [periods.gather(first)])
        for code in range(first.size):
            ours, part = codes == code, np.flatnonzero(theirs == code)
            found, counts[ours] = _match_areas(
                labels.filter(ours), population[part], domain, size, regions, argument
            )
            positions[ours] = part[found]
    return population[positions], counts.astype(float) if counts.max() > 1 else None


def _match_areas(
    labels: pl.Series,
    population: pl.DataFrame,
    domain: str,
    size: str | None,
    regions: Sequence[str],
    argument: str,
) -> tuple[np.ndarray, np.ndarray]:
    units = read_population(population, Crossing((domain,)), labels=regions)
    assert units is not None
    if size is not None:
        require_distinct(units.areas, "population", "Keep one row for each area, or leave size= out.")
    for name in regions:
        units.groups(name, argument)
    positions = match_labels(
        labels, units.labels, source="the result", target="population", remedy="Add these areas."
    )
    uncovered = find_labels(units.labels, labels) < 0
    if uncovered.any():
        raise InputError(
            f"The result has no estimate for {uncovered.sum():,} areas of population: "
            f"{listing(units.labels.filter(uncovered))}. The others would take up their share of the whole. "
            "Estimate them as unsampled areas, or remove them from population and from any target."
        )
    row = group_of(units.codes, len(units.labels), np.arange(population.height))
    return row[positions], units.size[positions]


def _condition(rows: ChosenRows) -> RowCondition | None:
    # The estimator has already given any warning about the condition's wording.
    with collect_warnings(quiet=True):
        return None if rows.record.where is None else RowCondition.read(rows.record.where)


def _warn_of_other_units(condition: RowCondition, units: pl.DataFrame) -> None:
    """Estimates for a part of the population must be weighed by the sizes of that part."""
    # A table on which the condition cannot be tested is taken to hold only those who meet it.
    with suppress(InputError):
        if others := np.count_nonzero(~condition.test(units, "population")[0]):
            warn(
                f"The estimates are for where={condition.text!r}, but {others:,} of the {units.height:,} "
                "rows of population do not meet that, and count in the areas' sizes. Leave these rows out, "
                "or give population= to the estimator.",
                DataWarning,
            )


def _require_units(counts: np.ndarray, table: pl.DataFrame) -> None:
    """Refuse a table of cells whose rows were counted as units."""
    crowded = table["n"].fill_null(0).to_numpy() > counts
    if crowded.any():
        raise InputError(
            f"The sample is larger than the population in {where(crowded, table['domain'])}. Without size=, "
            "each row of population is one unit; otherwise keep one row for each area, and name its size."
        )
