"""A survey table as the checked, labelled arrays of a unit-level model."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._tables import complete_rows, numeric_column, require_columns
from pysae_bridge.formula import Coding, Formula, check_rank, learn_coding
from pysae_native.unit.model import Sample


@dataclass(frozen=True)
class Columns:
    """The survey's columns, under the names of the options that give them.

    An option that crosses several columns names their column of labels, and `crossed` lists them.
    """

    domain: str
    cluster: str | None = None
    weights: str | None = None
    strata: str | None = None
    fpc: str | None = None
    variance_factor: str | None = None
    household_id: str | None = None
    crossed: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        domain: LabelColumns,
        cluster: LabelColumns | None = None,
        strata: LabelColumns | None = None,
        **others: str | None,
    ) -> Columns:
        """From the options as the user gave them."""
        if isinstance(cluster, list | tuple) and len(cluster) == 1:
            cluster = cluster[0]  # As `direct` takes one crossed stage.
        given = {"domain": domain, "cluster": cluster, "strata": strata}
        found = {option: Crossing.of(value, option) for option, value in given.items()}
        crossed = {option: each.columns for option, each in found.items() if each.crossed}
        return cls(
            found["domain"].column,
            found["cluster"].name,
            strata=found["strata"].name,
            crossed=crossed,
            **others,
        )

    @property
    def given(self) -> dict[str, str]:
        return {
            option: name for option, name in vars(self).items() if name is not None and option != "crossed"
        }

    @property
    def names(self) -> list[str]:
        """Every column that an option names, the crossed ones too."""
        return [*self.given.values(), *(name for names in self.crossed.values() for name in names)]

    def crossing(self, option: str = "domain") -> Crossing:
        return Crossing.of(self.crossed.get(option) or self.given.get(option), option)

    def argument(self, option: str) -> str | list[str] | None:
        """An option as the user would give it again."""
        return list(self.crossed[option]) if option in self.crossed else self.given.get(option)

    def labelled(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The survey with a column of labels for each option that crosses several."""
        for option in ("domain", *(option for option in self.crossed if option != "domain")):
            frame = self.crossing(option).labelled(frame)
        return frame


@dataclass(frozen=True, eq=False)
class UnitSurvey:
    """The labels and codings of a `Sample`, whose rows are those of `frame`.

    Rows are sorted by domain, cluster and values, so that nothing depends on their order in the table.
    """

    frame: pl.DataFrame
    columns: Columns
    coding: Coding
    variance_coding: Coding | None
    domains: pl.Series  # labels by code
    clusters: pl.Series | None  # labels by code; one label may serve several domains
    table_order: np.ndarray  # the rows of `frame` that restore the table's order

    @property
    def response(self) -> str:
        return self.coding.formula.response_name

    @property
    def response_is_transformed(self) -> bool:
        """Whether the formula itself bends the response's scale, which no prediction undoes."""
        plain = self.response in self.coding.formula.response_columns
        return not plain and bool(re.search(r"\b(log\w*|sqrt|asin)\(|\^", self.response))

    @property
    def used_columns(self) -> list[str]:
        """The columns that the formulas and options name."""
        variance_columns = self.variance_coding.formula.columns if self.variance_coding else []
        return [*self.columns.names, *self.coding.formula.columns, *variance_columns]

    @property
    def areas(self) -> pl.Series:
        """The domain of each row."""
        return self.frame.get_column(self.columns.domain)

    def spelt_out(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table by `domain`, followed by the crossed columns."""
        return self.columns.crossing().spelt_out(table, self.frame)

    def facts(self, sample: Sample) -> dict[str, Any]:
        """The columns that the options name, and the size of the sample."""
        facts: dict[str, Any] = {
            option.replace("_", " "): name for option, name in self.columns.given.items()
        }
        facts |= {"sampled units": len(sample.design), "sampled areas": sample.n_domains}
        return facts | ({"sampled clusters": sample.n_clusters} if sample.n_clusters else {})

    def area_table(self, figures: Mapping[str, np.ndarray]) -> pl.DataFrame:
        """Figures for each sampled area, with its label."""
        return self.spelt_out(pl.DataFrame({"domain": self.domains, **figures}))

    def cluster_table(self, sample: Sample, figures: Mapping[str, np.ndarray]) -> pl.DataFrame:
        """Figures for each sampled cluster, with its area's label and its own."""
        labels = {"domain": self.domains.gather(sample.cluster_domain), "cluster": self.clusters}
        return self.spelt_out(pl.DataFrame({**labels, **figures}))

    def residual_table(self, figures: Mapping[str, np.ndarray]) -> pl.DataFrame:
        """Figures for each unit, in the table's order, with its domain and any identifier."""
        table = pl.DataFrame({"domain": self.areas, **figures}, nan_to_null=True)
        if self.columns.household_id is not None:
            table = table.with_columns(household_id=self.frame[self.columns.household_id])
        return self.spelt_out(table[self.table_order])


def read_survey(
    formula: Formula,
    frame: pl.DataFrame,
    columns: Columns,
    *,
    missing: str,
    variance_formula: Formula | None = None,
    also: tuple[str, ...] = (),
    spare: int = 2,
) -> tuple[UnitSurvey, Sample, np.ndarray]:
    """The survey, its arrays and its response.

    The columns in `also` must be complete too, and there must be `spare` more rows than coefficients.
    """
    frame = columns.labelled(frame)
    for option, name in columns.given.items():
        require_columns(frame, [name], option)
    labels_of = {columns.given[option] for option in columns.crossed}
    needed = [*formula.columns, *(name for name in columns.names if name not in labels_of), *also]
    needed += variance_formula.columns if variance_formula else []
    frame = complete_rows(frame, needed, missing=missing, domain=columns.domain)
    areas, domains = frame[columns.domain], columns.crossing().index(frame)
    y = formula.response_values(frame, areas)
    coding = learn_coding(formula, frame, areas=areas)
    design = coding.matrix(frame, areas=areas)
    check_rank(design, coding.names, rows="sampled units", spare=spare)

    def positive(option: str) -> np.ndarray | None:
        name = columns.given.get(option)
        remedy = "Correct these values, or remove the rows."
        if name is None:
            return None
        return numeric_column(frame, name, option, areas=areas, sign="positive", remedy=remedy)

    weights, factors = positive("weights"), positive("variance_factor")
    variance_coding = variance_design = None
    if variance_formula is not None:
        variance_coding = learn_coding(variance_formula, frame, areas=areas)
        variance_design = variance_coding.matrix(frame, areas=areas)
        check_rank(variance_design, variance_coding.names, rows="sampled units")
    cluster = cluster_labels = None
    if columns.cluster is not None:
        labels = columns.crossing("cluster").index(frame)
        pairs, cluster = np.unique(domains.codes * len(labels) + labels.codes, return_inverse=True)
        cluster_labels = labels.labels.gather(pairs % len(labels))

    keys = [weights, factors, *design.T, y, cluster, domains.codes]
    order = np.lexsort([key for key in keys if key is not None])
    design = design[order]
    optional = [
        None if part is None else part[order] for part in (cluster, weights, factors, variance_design)
    ]
    sample = Sample(np.ascontiguousarray(design), domains.codes[order], *optional)
    survey = UnitSurvey(
        frame[order], columns, coding, variance_coding, domains.labels, cluster_labels, np.argsort(order)
    )
    return survey, sample, y[order]
