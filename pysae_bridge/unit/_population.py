"""A table of population means, matched to a model's terms by name and to its domains by label."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, did_you_mean, listing, warn
from pysae_bridge._labels import find_labels, index_labels, label_column, match_labels, require_distinct
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns, where
from pysae_bridge.formula import used_columns, warn_of_survey_only_categories
from pysae_bridge.formula._terms import columns_of
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.means import PopulationMeans, gather
from pysae_native.unit.model import Sample

_TABLE = "population"


@dataclass(frozen=True, eq=False)
class PopulationTable:
    """The population's rows in order of domain, and the sorted labels of those domains."""

    labels: pl.Series
    arrays: PopulationMeans


def read_population(
    table: Table,
    survey: UnitSurvey,
    sample: Sample,
    *,
    size: str | None,
    names: Names,
    domain: str | None,
    absent_domains: str | None,
) -> PopulationTable:
    """Check the table, and match it to the sample's domains and clusters unless `absent_domains` is None."""
    frame = population_frame(table, names, domain, size, survey)
    areas = label_column(frame, domain or names[survey.columns.domain], table=_TABLE)
    domains = index_labels(areas)
    sample_domain, sample_group = np.full(len(domains), -1), np.full(frame.height, -1)
    cluster_labels = _row_identity(frame, areas, domains.codes, survey, names, size)
    if absent_domains is not None:
        sample_domain = match_domains(domains.labels, survey, absent_domains, _TABLE)
        sample_group = sample_domain[domains.codes]
        if cluster_labels is not None:
            sample_group = _match_clusters(cluster_labels, sample_group, survey, sample)
    means = _means(frame, areas, survey, sample, names)
    covered = np.isin(sample.domain, sample_domain)
    warn_of_survey_only_categories(
        survey.coding, sample.design, survey.areas, means.mean(axis=0), _TABLE, covered
    )
    sizes, factor = None, np.ones(frame.height)
    if size is not None:
        sizes = numeric_column(frame, size, "size", areas=areas, table=_TABLE, sign="positive")
        sampled = gather(sample.groups.sizes, sample_group)
        if (bad := sizes < sampled).any():
            raise InputError(
                f"size='{size}' is smaller than the sample in {where(bad, areas)} of {_TABLE}; the first has "
                f"{sizes[bad][0]:g} units and a sample of {sampled[bad][0]:g}. Give the number of units "
                "in the whole population."
            )
        if (full := sizes == sampled).any():
            observed = sample.groups.total(sample.design, axis=0)[sample_group[full]] / sizes[full, None]
            _warn_if_census_differs(means[full], observed, areas.filter(full), sample)
            means[full] = observed
        if (name := survey.columns.variance_factor) is not None:
            argument = "The mean of variance_factor"
            factor = numeric_column(frame, names[name], argument, areas=areas, table=_TABLE, sign="positive")
    within = np.zeros(frame.height) if cluster_labels is None else index_labels(cluster_labels).codes
    order = np.lexsort([within, domains.codes])
    arrays = PopulationMeans(
        means[order],
        None if sizes is None else sizes[order],
        domains.codes[order],
        sample_group[order],
        sample_domain,
        factor[order],
    )
    return PopulationTable(domains.labels, arrays)


def population_frame(
    table: Table, names: Names, domain: str | None, size: str | None, *surveys: UnitSurvey
) -> pl.DataFrame:
    """The table of means. Where a survey has codes, a column with value labels gives its codes too."""
    known = [name for survey in surveys for name in (*survey.coding.names, *survey.used_columns)]
    numeric = [
        name for survey in surveys for name, dtype in survey.frame.schema.items() if dtype.is_numeric()
    ]
    use = used_columns(
        domain,
        numbers=size,
        optional=[[names[name], names[name.strip("`")]] for name in known],
        codes=[names[name] for name in numeric if name in known],
        keep_others=True,  # An error about a mean that is absent lists them.
    )
    return as_frame(table, _TABLE, use=use)


class Names(dict[str, str]):
    """The population's name for each of the survey's columns and the model's terms; by default the same."""

    def __missing__(self, name: str) -> str:
        return name


def column_mapping(columns: Mapping[str, str] | None, *surveys: UnitSurvey) -> Names:
    """The option `columns`, each of whose keys must be known to one of the models."""
    if not isinstance(columns, Mapping | None):
        raise InputError("columns must map the model's names to the population's, as in {'x': 'mean_x'}.")
    known: list[str] = []
    for survey in surveys:
        known += [
            *survey.coding.names,
            *survey.coding.formula.covariate_columns,
            *survey.columns.given.values(),
        ]
    for name in columns or ():
        if name not in known:
            raise InputError(
                f"columns has the key '{name}', which is not in the model.{did_you_mean(name, known)} "
                f"Its keys are the model's names ({listing(known, 12)}), and its values the population's."
            )
    return Names(columns or {})


def match_domains(labels: pl.Series, survey: UnitSurvey, absent_domains: str, table: str) -> np.ndarray:
    """The code in the survey of each of a table's distinct labels, or -1."""
    if choice("absent_domains", absent_domains, ("error", "fit_only")) == "error":
        remedy = "Add their rows, or pass absent_domains='fit_only' to use them in the fit alone."
        match_labels(survey.domains, labels, source="the survey", target=table, remedy=remedy)
    codes = find_labels(labels, survey.domains)
    if (codes < 0).all():
        raise InputError(
            f"No area in column '{labels.name}' of {table} is in the survey, which has "
            f"{listing(survey.domains)}. Write the labels alike in both tables."
        )
    return codes


def _row_identity(
    frame: pl.DataFrame,
    areas: pl.Series,
    codes: np.ndarray,
    survey: UnitSurvey,
    names: Names,
    size: str | None,
) -> pl.Series | None:
    """Check that each area, or each cluster of a model with clusters, has one row; return the clusters."""
    if survey.columns.cluster is None:
        require_distinct(areas, _TABLE, "Keep one row of means for each area; for a census use predict().")
        return None
    name = names[survey.columns.cluster]
    if size is None or name not in frame.columns:
        raise InputError(
            f"The model has cluster effects, whose share in an area's mean depends on the clusters' sizes. "
            f"Give {_TABLE} one row per cluster, sampled or not, with the column '{name}' and a size=."
        )
    clusters = label_column(frame, name, "cluster", _TABLE)
    index = index_labels(clusters)
    repeated = pl.Series(codes * len(index) + index.codes).is_duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"Column '{name}' of {_TABLE} has the duplicate clusters {listing(clusters.filter(repeated))} in "
            f"{where(repeated, areas)}. Keep one row for each cluster."
        )
    return clusters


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
            f"Column '{labels.name}' of {_TABLE} lacks {absent.sum():,} of the survey's clusters: "
            f"{listing(survey.clusters.filter(absent))}, in the areas "
            f"{listing(survey.domains.gather(sample.cluster_domain[absent]))}. Add their rows, or write the "
            "codes alike in both tables."
        )
    return groups


def _means(
    frame: pl.DataFrame, areas: pl.Series, survey: UnitSurvey, sample: Sample, names: Names
) -> np.ndarray:
    """The mean of each column of the design. The mean of log(x) is not log of the mean, so a term is
    only computed from the table's covariates if those describe whole areas."""
    coding = survey.coding
    require_columns(frame, names.values(), "columns", _TABLE)
    reads = dict(zip(coding.formula.term_labels, map(columns_of, coding.formula.terms), strict=True))
    means = np.ones((frame.height, len(coding.names)))
    computed = []
    for j, (name, term) in enumerate(zip(coding.names, coding.column_terms, strict=True)):
        if term not in reads:
            continue
        plain = reads[term][0] if name.strip("`") == reads[term][0] and name not in names else name
        if names[plain] in frame.columns:
            means[:, j] = numeric_column(
                frame, names[plain], f"The mean of {name}", areas=areas, table=_TABLE
            )
        elif all(
            names[each] in frame.columns and _describes_groups(survey, sample, each) for each in reads[term]
        ):
            computed.append(j)
        else:
            what = (
                "mean"
                if plain in reads[term]
                else "mean (for a category, its share; not a function of means)"
            )
            raise InputError(
                f"{_TABLE} has no column '{plain}' for the population {what} of this term of the model."
                f"{did_you_mean(plain, frame.columns)} Add it, or name its column as in "
                f"columns={{'{plain}': '...'}}. The table has {listing(frame.columns, 12)}."
            )
    if computed:
        given = {each for j in computed for each in reads[coding.column_terms[j]]}
        rows = survey.frame.select(coding.formula.covariate_columns)[np.zeros(frame.height, dtype=int)]
        rows = rows.with_columns(frame.get_column(names[each]).alias(each) for each in given)
        means[:, computed] = coding.matrix(rows, areas=areas, table=_TABLE)[:, computed]
    _warn_of_far_means(means, areas, survey, sample)
    return means


def _describes_groups(survey: UnitSurvey, sample: Sample, name: str) -> bool:
    pairs = pl.DataFrame({"group": sample.groups.codes, "value": survey.frame.get_column(name)})
    return pairs.n_unique() == sample.groups.count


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
