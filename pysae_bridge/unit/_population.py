"""A population's means, matched to the domains and clusters of a unit-level model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._labels import find_labels, index_labels, match_labels
from pysae_bridge._population import TABLE, KnownPopulation, PopulationNames, factor_columns, read_population
from pysae_bridge._tables import Table, numeric_column, require_columns, where
from pysae_bridge.formula import warn_of_survey_only_categories
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.design.groups import group_of
from pysae_native.unit.means import PopulationMeans, gather
from pysae_native.unit.model import Sample


@dataclass(frozen=True, eq=False)
class ModelPopulation:
    """A population table as the models of some surveys read it, which differ only in their formulas.

    `groups` are the domains, or the clusters of a model that has them. `cells` are the columns that tell
    apart the rows of a group in a table of cells.
    """

    domains: KnownPopulation
    groups: KnownPopulation
    crossing: Crossing
    names: PopulationNames
    cells: list[str]

    @classmethod
    def read(
        cls,
        table: Table,
        surveys: Sequence[UnitSurvey],
        size: str | None,
        columns: Mapping[str, str] | None,
        domain: LabelColumns | None,
        own_level: bool = False,
    ) -> ModelPopulation:
        """From the options of `predict_means`. With `own_level`, `domain` may only rename the model's."""
        known = [name for survey in surveys for name in (*survey.coding.names, *survey.used_columns)]
        names, schema = _names(columns, known), surveys[0].frame.schema
        own, clusters = (
            Crossing(tuple(names[name] for name in surveys[0].columns.crossing(option).columns), option)
            for option in ("domain", "cluster")
        )
        crossing = own.renamed(domain)
        # Where the survey has codes, a column with value labels gives its codes too.
        codes = [names[name] for name in known if name in schema and schema[name].is_numeric()]
        optional = [names[each] for name in known for each in (name, name.strip("`"))]
        domains = groups = read_population(table, crossing, size, codes=codes, optional=optional)
        if domains is None or groups is None:
            raise InputError("population is required: a table of units, of cells or of each area's means.")
        require_columns(domains.frame, names.values(), "columns", TABLE)
        if own_level and crossing != own and set(own.columns) <= set(domains.frame.columns):
            raise InputError(
                f"The model has an effect for each '{own.name}', so its variance can be split at that level "
                f"only. Leave domain={domain!r} out, or fit cluster effects alone with area_effect=False."
            )
        by_cluster = bool(clusters.columns) and set(clusters.columns) <= set(domains.frame.columns)
        if by_cluster:
            groups = domains.by_cluster(clusters.index(domains.frame, TABLE))
        if size is None and np.mean(groups.size > 1) <= 0.5:
            groups.require_distinct()  # This is no census, but a table of means.
        cells: list[str] = []
        if size is not None and groups.codes.size > len(groups.labels):
            covariates = [
                names[name] for survey in surveys for name in survey.coding.formula.covariate_columns
            ]
            factors = [names[name] for survey in surveys for name in factor_columns(survey.coding)]
            cells = groups.cell_columns(list(dict.fromkeys(covariates)), factors)
        found = cls(domains, groups, crossing, names, cells)
        if clusters.columns and not (by_cluster and found.has_sizes):
            raise InputError(
                "The model has cluster effects, whose share in an area's mean depends on the clusters' "
                f"sizes. Give {TABLE} one row per cluster, sampled or not, with {listing(clusters.columns)} "
                "and a size=; or one per unit."
            )
        return found

    @property
    def holds_units(self) -> bool:
        return self.groups.counts is None and self.groups.codes.size > len(self.groups.labels)

    @property
    def has_sizes(self) -> bool:
        return self.groups.counts is not None or self.holds_units

    def spelt_out(self, table: pl.DataFrame) -> pl.DataFrame:
        return self.crossing.spelt_out(table, self.domains.frame)

    def matched(self, survey: UnitSurvey, sample: Sample, absent_domains: str | None) -> PopulationMeans:
        """The means of a model's terms, matched to its sample unless `absent_domains` is None."""
        groups, labels = self.groups, self.domains.labels
        domain = group_of(groups.codes, len(groups.labels), self.domains.codes)
        areas, sample_domain, sample_group = (
            labels.gather(domain),
            np.full(len(labels), -1),
            np.full(domain.size, -1),
        )
        if absent_domains is not None:
            sample_domain = _match_domains(labels, survey, absent_domains)
            sample_group = sample_domain[domain]
            if survey.clusters is not None:
                sample_group = _match_clusters(groups.labels, sample_group, survey, sample)
        means, covered = self._means(survey, sample), np.isin(sample.domain, sample_domain)
        _warn_of_far_means(means, areas, survey, sample)
        warn_of_survey_only_categories(
            survey.coding, sample.design, survey.areas, means.mean(axis=0), TABLE, covered
        )
        if not self.has_sizes:
            return PopulationMeans(means, None, domain, sample_group, sample_domain, np.ones(domain.size))
        sizes, sampled, factor = groups.size, gather(sample.groups.sizes, sample_group), np.ones(domain.size)
        if (bad := sizes < sampled).any():
            remedy = "Without size=, several rows of an area are its units. " * self.holds_units
            raise InputError(
                f"The size of {TABLE} is smaller than the sample in {where(bad, areas)}; the first has "
                f"{sizes[bad][0]:g} units and a sample of {sampled[bad][0]:g}. {remedy}Give the number of "
                "units in the whole population as size=."
            )
        if (full := sizes == sampled).any():
            observed = sample.groups.total(sample.design, axis=0)[sample_group[full]] / sizes[full, None]
            _warn_if_census_differs(means[full], observed, areas.filter(full), sample)
            means[full] = observed
        if (name := survey.columns.variance_factor) is not None:
            argument = "The mean of variance_factor"
            given = numeric_column(
                groups.frame, self.names[name], argument, areas=groups.areas, table=TABLE, sign="positive"
            )
            factor = self._average(given[:, None])[:, 0]
        return PopulationMeans(means, sizes, domain, sample_group, sample_domain, factor)

    def _means(self, survey: UnitSurvey, sample: Sample) -> np.ndarray:
        if self.holds_units:
            for name in survey.coding.formula.covariate_columns:
                ours, theirs = (
                    survey.frame[name],
                    self.groups.frame.get_column(self.names[name], default=None),
                )
                shares = (
                    theirs is not None and theirs.dtype.is_float() and theirs.is_between(0, 1, "none").any()
                )
                if shares and ours.dtype.is_numeric() and ((ours == 0) | (ours == 1)).all():
                    raise InputError(
                        f"{TABLE} has duplicate areas, but its rows are no units: '{self.names[name]}' holds "
                        "shares. Keep one row of means for each area."
                    )
            return self.groups.unit_totals(survey.coding, self.names) / self.groups.size[:, None]

        def holds_values(name: str) -> bool:
            pairs = pl.DataFrame({"group": sample.groups.codes, "value": survey.frame[name]})
            return self.names[name] in self.cells or pairs.n_unique() == sample.groups.count

        return self._average(self.groups.row_means(survey.coding, survey.frame, holds_values, self.names))

    def _average(self, values: np.ndarray) -> np.ndarray:
        if len(values) == len(self.groups.labels):
            return values[np.argsort(self.groups.codes)]
        return self.groups.sums(values) / self.groups.size[:, None]


def _names(columns: Mapping[str, str] | None, known: list[str]) -> PopulationNames:
    """The option `columns`, each of whose keys must be known to one of the models."""
    if not isinstance(columns, Mapping | None):
        raise InputError("columns must map the model's names to the population's, as in {'x': 'mean_x'}.")
    for name in columns or ():
        if name not in known:
            raise InputError(
                f"columns has the key '{name}', which is not in the model.{did_you_mean(name, known)} "
                f"Its keys are the model's names ({listing(known, 12)}), and its values the population's."
            )
    return PopulationNames(columns or {})


def _match_domains(labels: pl.Series, survey: UnitSurvey, absent_domains: str) -> np.ndarray:
    """The code in the survey of each of the population's domains, or -1."""
    if absent_domains == "error":
        remedy = "Add their rows, or pass absent_domains='fit_only' to use them in the fit alone."
        match_labels(survey.domains, labels, source="the survey", target=TABLE, remedy=remedy)
    codes = find_labels(labels, survey.domains)
    if (codes < 0).all():
        raise InputError(
            f"No area in column '{labels.name}' of {TABLE} is in the survey, which has "
            f"{listing(survey.domains)}. Write the labels alike in both tables."
        )
    return codes


def _match_clusters(labels: pl.Series, domain: np.ndarray, survey: UnitSurvey, sample: Sample) -> np.ndarray:
    """Each row's cluster in the sample, or -1; `domain` has each row's domain in the sample, or -1."""
    assert survey.clusters is not None
    known = index_labels(survey.clusters)
    found = find_labels(labels, known.labels)
    keys = pl.Series(np.where((found >= 0) & (domain >= 0), domain * len(known) + found, -1), dtype=pl.Int64)
    groups = find_labels(keys, pl.Series(sample.cluster_domain * len(known) + known.codes, dtype=pl.Int64))
    absent = np.isin(sample.cluster_domain, domain) & ~np.isin(np.arange(sample.n_clusters), groups)
    if absent.any():
        raise InputError(
            f"Column '{labels.name}' of {TABLE} lacks {absent.sum():,} of the survey's clusters: "
            f"{listing(survey.clusters.filter(absent))}, in the areas "
            f"{listing(survey.domains.gather(sample.cluster_domain[absent]))}. Add their rows, or write the "
            "codes alike in both tables."
        )
    return groups


def _warn_of_far_means(means: np.ndarray, areas: pl.Series, survey: UnitSurvey, sample: Sample) -> None:
    low, high = sample.design.min(axis=0), sample.design.max(axis=0)
    far = (means < low - (high - low) / 2) | (means > high + (high - low) / 2)
    for j in np.flatnonzero(far.any(axis=0)):
        warn(
            f"The population mean of '{survey.coding.names[j]}' is far outside the sample's range, "
            f"{low[j]:g} to {high[j]:g}, in {where(far[:, j], areas)}. Check that it is a mean, not a total "
            "or a percentage, and in the survey's unit.",
            DataWarning,
        )


def _warn_if_census_differs(
    given: np.ndarray, observed: np.ndarray, areas: pl.Series, sample: Sample
) -> None:
    differs = (np.abs(given - observed) > 0.01 * sample.design.std(axis=0) + 1e-12).any(axis=1)
    if differs.any():
        warn(
            f"By their size, the areas {listing(areas.filter(differs))} are sampled in full, or clusters of "
            "theirs are, yet the population means differ from the sample's. The sample is used. Check size=.",
            DataWarning,
        )
