"""The two tables of `ebp`, checked and put in R's order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, switch
from pysae_bridge._labels import find_labels, label_column, label_text, match_labels, r_levels
from pysae_bridge._screening import screen
from pysae_bridge._tables import as_frame, complete_rows, numeric_column, require_columns, where
from pysae_bridge.compat._differences import meets
from pysae_bridge.formula import Coding, check_rank, learn_coding, parse_formula
from pysae_bridge.formula._use import used_columns
from pysae_native.census.layout import rows_by_group
from pysae_native.unit.census.sequential import OrderedCensus
from pysae_native.unit.model import Sample


@dataclass(frozen=True, eq=False)
class Tables:
    """Both tables are stably sorted into the population's domain order."""

    sample: Sample
    response: np.ndarray
    frame: pl.DataFrame  # the sample's columns in use
    population: pl.DataFrame  # the population's
    coding: Coding
    census: OrderedCensus
    domains: list[str]
    weights: np.ndarray  # of the population
    labels: list[str]  # of the reported groups, in R's order
    group_sizes: np.ndarray
    group_rows: np.ndarray  # of the population, group by group

    @property
    def sampled_domains(self) -> list[str]:
        return [
            label for label, code in zip(self.domains, self.census.survey_domain, strict=True) if code >= 0
        ]


def read_tables(
    given: Mapping[str, Any],
    *,
    any_scale: bool = False,
    in_sample: Mapping[str, str | None] | None = None,
    in_population: Mapping[str, str | None] | None = None,
) -> Tables:
    """The tables among the arguments of `ebp`.

    `any_scale` allows weights below 1. `in_sample` and `in_population` name further columns, by argument.
    """
    smp_domains, pop_domains = given["smp_domains"], given["pop_domains"]
    na_rm = switch("na_rm", given["na_rm"])
    weights, pop_weights, aggregate_to = given["weights"], given["pop_weights"], given["aggregate_to"]
    use = used_columns(smp_domains, [*(in_sample or {}).values()], numbers=weights, formulas=given["fixed"])
    frame = as_frame(given["smp_data"], "smp_data", use=use)
    formula = parse_formula(given["fixed"], frame)
    labels_of_census = [pop_domains, aggregate_to, *(in_population or {}).values()]
    terms = [f"~ {term}" for term in formula.term_labels]
    use = used_columns(labels_of_census, numbers=pop_weights, formulas=terms)
    population = as_frame(given["pop_data"], "pop_data", use=use)
    require_columns(frame, [formula.response_name], "The response, which must be a bare column,", "smp_data")
    optional = {"weights": weights, **(in_sample or {})}
    named = {"smp_domains": smp_domains} | {key: name for key, name in optional.items() if name is not None}
    frame = _complete(frame, formula.columns, named, "smp_data", na_rm)
    optional = {"pop_weights": pop_weights, "aggregate_to": aggregate_to, **(in_population or {})}
    named = {"pop_domains": pop_domains} | {key: name for key, name in optional.items() if name is not None}
    population = _complete(population, formula.covariate_columns, named, "pop_data", na_rm)
    if pop_weights is None and population.height < frame.height:
        raise InputError(
            f"pop_data has {population.height:,} rows, fewer than the {frame.height:,} of smp_data. Check "
            "that the two are not swapped, or give pop_weights."
        )

    areas = label_column(population, pop_domains, "pop_domains", "pop_data")
    domains = pl.Series(pop_domains, r_levels(areas), dtype=pl.String)
    domain = find_labels(areas, domains)
    population, sizes = _sorted(population, domain), np.bincount(domain)
    position = match_labels(
        label_column(frame, smp_domains, "smp_domains", "smp_data"),
        domains,
        source="smp_data",
        target="pop_data",
        remedy="Correct the codes, or drop these domains from the sample.",
    )
    frame = _sorted(frame, position)
    sampled, codes = np.unique(np.sort(position), return_inverse=True)
    survey_domain = np.full(len(domains), -1)
    survey_domain[sampled] = np.arange(sampled.size)

    coding = learn_coding(formula, frame, areas=frame[smp_domains], table="smp_data")
    design = coding.matrix(frame, areas=frame[smp_domains], table="smp_data")
    check_rank(design, coding.names, rows="sampled units", spare=2)
    sample = Sample(
        design,
        codes,
        weights=None if weights is None else _weights(frame, weights, "weights", "smp_data", any_scale),
    )
    starts = np.concatenate([[0], np.cumsum(sizes)])
    for name in coding.measured_columns:
        if population[name].dtype.is_numeric():
            values = population[name].cast(pl.Float64).to_numpy()
            screen(values, name, lambda rows: f"{where(rows, population[pop_domains])} of pop_data", "other")
    census_design = coding.matrix(population, areas=population[pop_domains], table="pop_data")

    labels, run_starts, run_groups = domains, starts, np.arange(len(domains))
    if aggregate_to is not None:
        column = label_column(population, aggregate_to, "aggregate_to", "pop_data")
        labels = label_text(column.unique(maintain_order=True)).unique(maintain_order=True)
        run_starts, run_groups = np.arange(population.height + 1), find_labels(column, labels)
        if aggregate_to in formula.covariate_columns and _recoded(frame[aggregate_to], labels, coding):
            meets("emdi-ebp-Q18")
    if not formula.covariate_columns or (aggregate_to is not None and len(labels) == 1):
        meets("emdi-ebp-Q13")
    if weights is not None and (sample.groups.sizes == 1).any():
        meets("emdi-ebp-Q11")
    if coding.state or _other_level_order(coding, frame, population):
        meets("emdi-ebp-Q3")
    _, group_sizes, group_rows = rows_by_group(
        run_starts, run_groups[:, None], np.ones(len(labels), dtype=bool)
    )
    return Tables(
        sample=sample,
        response=formula.response_values(frame, frame[smp_domains]),
        frame=frame,
        population=population,
        coding=coding,
        census=OrderedCensus(np.ascontiguousarray(census_design.T), starts, survey_domain),
        domains=domains.to_list(),
        weights=np.ones(population.height)
        if pop_weights is None
        else _weights(population, pop_weights, "pop_weights", "pop_data", any_scale),
        labels=labels.to_list(),
        group_sizes=group_sizes,
        group_rows=group_rows,
    )


def _complete(
    frame: pl.DataFrame, columns: Any, named: dict[str, str], table: str, na_rm: bool
) -> pl.DataFrame:
    """The complete rows of the columns in use. The first entry of `named` is the domain."""
    require_columns(frame, columns, "The formula", table)
    for argument, name in named.items():
        require_columns(frame, [name], argument, table)
    used = list(dict.fromkeys([*columns, *named.values()]))
    return complete_rows(
        frame[used],
        used,
        missing="drop" if na_rm else "error",
        domain=next(iter(named.values())),
        table=table,
        remedy="Fill them in, or pass na_rm=True to leave these rows out.",
    )


def _sorted(frame: pl.DataFrame, codes: np.ndarray) -> pl.DataFrame:
    return frame[np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")]


def _weights(frame: pl.DataFrame, name: str, argument: str, table: str, any_scale: bool) -> np.ndarray:
    if any_scale:
        sign = "positive" if table == "pop_data" else "non-negative"
        return np.array(numeric_column(frame, name, argument, table=table, sign=sign))
    weights = numeric_column(frame, name, argument, table=table)
    if (weights < 1).any():
        raise InputError(
            f"{argument}='{name}' must be at least 1, as in R, but is less in {where(weights < 1)} of "
            f"{table}. Multiply all the weights by one number."
        )
    return np.array(weights)


def _other_level_order(coding: Coding, frame: pl.DataFrame, population: pl.DataFrame) -> bool:
    return any(
        r_levels(frame[name]) != r_levels(population[name])
        for name in coding.levels
        if name in population.columns
    )


def _recoded(covariate: pl.Series, groups: pl.Series, coding: Coding) -> bool:
    """Whether R changes this covariate's columns when it makes it a factor with the groups as its levels."""
    levels = ["0", "1"] if covariate.name in coding.widths else r_levels(covariate)
    return groups.to_list() != levels
