"""`compare_covariates`: whether the survey and the census describe the same variables, before any fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, listing, records_warnings, warn
from pysae_bridge._labels import LabelIndex, find_labels, label_text, why_unmatched
from pysae_bridge._results import Tabulated
from pysae_bridge._tables import Table, as_frame, complete_rows, numeric_column, require_columns
from pysae_bridge.census._covariates import comparison_table, warn_of_differences
from pysae_bridge.census._source import TABLE, Source, open_census
from pysae_bridge.formula import Coding, learn_coding, parse_formula, used_columns
from pysae_bridge.unit._survey import Columns
from pysae_native.design.groups import group_rows

# A region with less of a sample has no reliable standard errors, and gets no verdict.
_FEWEST_UNITS, _FEWEST_CLUSTERS = 30, 10
_BATCH_CELLS = 1 << 22


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CovariateCheck(Tabulated):
    """The covariates in the survey and in the census, as `compare_covariates` returns them.

    Attributes
    ----------
    table
        `region, term, n, survey_mean, census_mean, survey_sd, census_sd, difference, differs` for each column
        of the model. The rows for the whole country come first, and have no region. `difference` is the
        census's mean less the survey's, in standard deviations. `differs` is null where the sample is too
        small.
    formula
        The formula without the terms that differ anywhere.
    """

    formula: str

    def _tables(self) -> dict[str, pl.DataFrame]:
        whole = pl.col("region").is_null()
        return {
            "Whole country": self.table.filter(whole).drop("region"),
            "Differences in regions": self.table.filter(~whole & pl.col("differs")),
        }


@records_warnings
def compare_covariates(
    formula: str,
    data: Table,
    census: Table,
    *,
    domain: LabelColumns,
    weights: str | None = None,
    cluster: LabelColumns | None = None,
    by: LabelColumns | None = None,
    count: str | None = None,
    missing: str = "error",
) -> CovariateCheck:
    """Compare each covariate's weighted mean and spread in the survey with those in the census.

    A covariate differs if the gap is beyond 4 standard errors, and is over a tenth of a standard deviation in
    the mean or a quarter in the spread. That gives a `DataWarning`. Every map makes the national comparison
    too.

    Parameters
    ----------
    formula
        The candidates, as in ``"income ~ age + education"``. The outcome may be left out.
    data, census
        The survey and the census. A Parquet census, or a LazyFrame, is read in batches.
    domain, weights, cluster
        The survey's columns, as in `nested_error`.
    by
        A column of both tables, such as the region, in each of whose areas the comparison is repeated.
    count
        For a census of cells, the column with the number of households in each.
    missing
        ``"drop"`` leaves out the incomplete rows of both tables, and says how many.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> older = country.census.with_columns(age=country.census["age"] + 8)
    >>> design = {"domain": "district", "weights": "weight", "cluster": "village"}
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     check = sb.compare_covariates("income ~ age + employed", country.survey, older, **design)
    >>> check.formula
    'income ~ employed'
    """
    columns, regions = Columns.of(domain, cluster, weights=weights), Crossing.of(by, "by")
    frame = as_frame(data, use=used_columns(domain, cluster, by, numbers=weights, formulas=formula))
    frame = regions.labelled(columns.labelled(frame))
    for option, name in columns.given.items():
        require_columns(frame, [name], option)
    model = parse_formula(
        formula, frame, response=False, reserved=[*columns.names, *regions.columns, regions.name]
    )
    if not model.terms:
        raise InputError(f"The formula {formula!r} has no covariates to compare. Name some, as in '~ age'.")
    needed = [*model.covariate_columns, *columns.names, *regions.columns]
    frame = complete_rows(frame, needed, missing=missing, domain=columns.domain)
    areas = frame[columns.domain]
    coding = learn_coding(model, frame, areas=areas)
    design, mass = coding.matrix(frame, areas=areas), np.ones(frame.height)
    if weights is not None:
        mass = numeric_column(frame, weights, "weights", areas=areas, sign="positive")
    places = dict.fromkeys([*columns.crossing().columns, *columns.crossing("cluster").columns])
    groups = Crossing(tuple(places)).index(frame).codes
    index = regions.index(frame) if regions.columns else None

    named = {
        "The formula": model.covariate_columns,
        "by": regions.columns,
        "count": [] if count is None else [count],
    }
    source = open_census(census, named, [coding], numbers=[count], optional=columns.crossing().columns[:1])
    place = next((name for name in (*columns.names, *regions.columns) if name in source.names()), None)
    if place is None:
        place, source = " area", Source(source.table.with_columns(pl.lit("all").alias(" area")))
    source = source.complete(place, missing, [*coding.measured_columns, count])
    moments = _census_moments(source, coding, regions, index, count)

    def compared(rows: np.ndarray, own: np.ndarray, region: str | None) -> pl.DataFrame:
        codes = np.unique(groups[rows], return_inverse=True)[1]
        table = comparison_table(coding, design[rows], mass[rows], codes, own)
        if region is not None and (
            rows.size < _FEWEST_UNITS or (cluster and codes.max() + 1 < _FEWEST_CLUSTERS)
        ):
            table = table.with_columns(differs=pl.lit(None, pl.Boolean))
        first = pl.lit(region, pl.String).alias("region"), "term", pl.lit(rows.size, pl.Int64).alias("n")
        return table.select(*first, pl.exclude("term"))

    tables = [compared(np.arange(frame.height), moments.sum(axis=0), None)]
    if index is not None:
        members = group_rows(index.codes, len(index))
        tables += map(compared, members, moments, label_text(index.labels))
    table = pl.concat(tables)
    differing = table.filter("differs")
    where = pl.concat_str("term", pl.lit(" in '") + pl.col("region") + "'", ignore_nulls=True)
    warn_of_differences(
        differing.unique("term", keep="first", maintain_order=True).with_columns(term=where), "table"
    )
    owner = dict(zip(coding.names, coding.column_terms, strict=True))
    variables = {
        label: set(map(str, term)) for label, term in zip(model.term_labels, model.terms, strict=True)
    }
    bad = [variables[owner[name]] for name in differing["term"]]
    agreeing = str(
        model.with_terms(label for label, own in variables.items() if not any(part <= own for part in bad))
    )
    if (small := table.filter(pl.col("differs").is_null())["region"].unique(maintain_order=True)).len():
        warn(
            f"The samples of {listing(small)} are too small for a verdict, which takes {_FEWEST_UNITS} units "
            f"and, with cluster=, {_FEWEST_CLUSTERS} clusters. Compare by larger regions.",
            DataWarning,
        )
    facts = {"formula": agreeing, **columns.given, **({"by": regions.name} if index else {})}
    return CovariateCheck(
        title="Covariates in the survey and in the census",
        facts=facts | {"sampled units": frame.height, "census households": round(moments[:, 0, 0].sum())},
        table=table,
        formula=agreeing,
    )


def _census_moments(
    source: Source, coding: Coding, regions: Crossing, index: LabelIndex | None, count: str | None
) -> np.ndarray:
    """Counts, sums and sums of squares (regions + 1, 3, p). The last row is for unsampled regions."""
    from scipy.sparse import csr_array

    size, width = (len(index) if index else 0) + 1, len(coding.names)
    moments, others = np.zeros((size, 3, width)), set[str]()
    for batch in source.batches(max(_BATCH_CELLS // width, 1)):
        design, mass = coding.matrix(batch, table=TABLE), np.ones(batch.height)
        codes = np.zeros(batch.height, dtype=np.intp)
        if count is not None:
            mass = numeric_column(batch, count, "count", table=TABLE, sign="non-negative", screened=False)
        if index is not None:
            labels = regions.labelled(batch, TABLE)[regions.column]
            codes = find_labels(labels, index.labels) % size
            others.update(label_text(labels.filter(codes == size - 1).unique()))
        sums = csr_array((mass, (codes, np.arange(batch.height))), shape=(size, batch.height))
        moments[:, 0] += sums.sum(axis=1)[:, None]
        moments[:, 1] += sums @ design
        moments[:, 2] += sums @ design**2
    if index is not None and (absent := moments[:-1, 0, 0] == 0).any():
        names = label_text(index.labels.filter(absent))
        raise InputError(
            f"by='{regions.name}': the census has no households in {listing(names)}."
            f"{why_unmatched(names, sorted(others))} Give both tables the same labels."
        )
    return moments
