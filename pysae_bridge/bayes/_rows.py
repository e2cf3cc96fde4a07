"""From a table of areas, and perhaps a result of direct estimation, to checked rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import InputError, choice, listing
from pysae_bridge._labels import find_labels, label_column, match_labels, require_distinct
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Result
from pysae_bridge._screening import screen_variances
from pysae_bridge._tables import Table, as_frame, complete_rows, numeric_column, require_columns, where
from pysae_bridge.area._table import coded_columns, pick_indicator, sorted_by_label
from pysae_bridge.bayes._formula import MixedFormula
from pysae_bridge.design._table import DesignResult, require_direct
from pysae_bridge.formula import Formula, parse_formula
from pysae_bridge.formula._use import used_columns
from pysae_native.area.pooling import AreaSquares
from pysae_native.design.influence import Influence
from pysae_native.rounding import zero_if_rounded


@dataclass(frozen=True, eq=False)
class AreaRows:
    """One row per area, or per area and period, sorted by label.

    `direct` and `variance` are (n_rows, outcomes), and NaN where unknown. `exact` marks the areas that were
    wholly sampled; they are not among the `sampled` ones, which the model is fitted to. `squares` has, for
    each outcome, the survey's sums of squares in the sampled rows, and `influences` the make-up of its
    errors, with the survey's domain of each sampled row. `n` is NaN where it is unknown.
    """

    frame: pl.DataFrame
    labels: pl.Series
    model: Formula
    outcomes: list[str]
    direct: np.ndarray
    variance: np.ndarray
    n: np.ndarray
    exact: np.ndarray
    source: ResultRecord | None = None
    squares: list[AreaSquares] | None = None
    clusters_per_unit: float = 1.0
    influences: Sequence[tuple[Influence, np.ndarray]] = ()

    @property
    def sampled(self) -> np.ndarray:
        return ~np.isnan(self.direct[:, 0]) & ~self.exact


def read_rows(
    formula: MixedFormula,
    data: Table,
    *,
    crossing: Crossing,
    period: str | None,
    direct: Result | None,
    columns: dict[str, str | None],
    categories: bool,
    keep_smoothed: bool,
    missing: str,
) -> AreaRows:
    """`columns` has the options variance, sample_size and size. `categories` asks for shares of a whole.

    If the variances of `direct` were smoothed, the raw ones are read instead, unless `keep_smoothed`.
    """
    missing, named = choice("missing", missing, ("error", "drop")), [*columns.values()]
    read = [] if direct is not None else [str(node) for node in formula.outcomes]
    use = used_columns(
        crossing.columns,
        period,
        formula.groups,
        numbers=named,
        codes=coded_columns(direct, crossing),
        formulas=[formula.fixed, *read, *map(str, formula.offsets)],
    )
    frame, domain = crossing.labelled(as_frame(data, use=use)), crossing.column
    require_columns(frame, formula.columns, "The formula")
    for argument, name in columns.items():
        require_columns(frame, [] if name is None else [name], argument)
    frame = sorted_by_label(frame, crossing, period, missing)
    outcomes = [] if direct is not None else [parse_formula(f"{text} ~ 1", frame) for text in read]
    reserved = [domain, *crossing.columns, period, *named, *formula.columns, *formula.outcome_names]
    reserved += [name for outcome in outcomes for name in outcome.response_columns]
    model = parse_formula(formula.fixed, frame, response=False, reserved=reserved)
    if {str(variable) for term in model.terms for variable in term} & set(map(str, formula.outcomes)):
        raise InputError("The formula has its outcome among the covariates. Remove it there.")
    needed = [*model.covariate_columns, *formula.columns, *filter(None, [columns["size"]])]
    whole, frame = frame, complete_rows(frame, needed, missing=missing, domain=domain)
    if direct is None:
        return _from_table(frame, frame[domain], model, outcomes, columns)
    for argument in ("variance", "sample_size"):
        if columns[argument] is not None:
            raise InputError(f"{argument}= cannot be combined with direct=. Leave one of them out.")
    remedy = "For columns of data, name the estimates in the formula and their variances in variance=."
    survey = require_direct(direct, "direct", remedy)
    indicators = _indicators(formula.outcome_names, survey, categories)
    # The areas are matched before any is dropped, so that a dropped one does not count as unknown.
    names = [*crossing.columns, *filter(None, [period])]
    keys = _keys(whole, names, survey)
    places = _places(survey, indicators, keys)
    if frame.height < whole.height:
        places = places[find_labels(_keys(frame, names, survey), keys)]
    return _from_direct(frame, frame[domain], model, survey, indicators, places, keep_smoothed)


def _from_table(
    frame: pl.DataFrame,
    labels: pl.Series,
    model: Formula,
    outcomes: Sequence[Formula],
    columns: dict[str, str | None],
) -> AreaRows:
    if not outcomes:
        raise InputError("The formula needs an outcome on the left of the '~', unless direct= is given.")
    direct = np.column_stack([outcome.response_values(frame, labels) for outcome in outcomes])
    sampled = ~np.isnan(direct).all(axis=1)
    if (partly := sampled & np.isnan(direct).any(axis=1)).any():
        raise InputError(
            f"Some categories are missing in {where(partly, labels)}. Write 0 for a category with no case, "
            "or leave all of them empty for an unsampled area."
        )
    variance, n = np.full(direct.shape, np.nan), np.full(frame.height, np.nan)
    if name := columns["variance"]:
        given = numeric_column(frame, name, "variance", areas=labels, allow_missing=True, sign="non-negative")
        variance[:, 0] = zero_if_rounded(np.where(sampled, given, np.nan), direct[:, 0])
        screen_variances(variance[:, 0], direct[:, 0], name, lambda rows: where(rows, labels))
    if name := columns["sample_size"]:
        n = numeric_column(frame, name, "sample_size", areas=labels, allow_missing=True, sign="non-negative")
        if (invalid := sampled & ~(n > 0)).any():
            raise InputError(
                f"sample_size='{name}' must be positive in every sampled area, but is not in "
                f"{where(invalid, labels)}. Correct these values, or leave the estimate empty there."
            )
        n = np.nan_to_num(n)
    names = [outcome.response_name for outcome in outcomes]
    return AreaRows(frame, labels, model, names, direct, variance, n, np.zeros(frame.height, dtype=bool))


def _indicators(names: list[str], direct: DesignResult, categories: bool) -> list[str]:
    if not categories:
        if len(names) > 1:
            raise InputError("With direct=, cbind() serves only family='multinomial'. Name one indicator.")
        return [pick_indicator(names[0] if names else "", direct)]
    known = direct.estimates["indicator"].unique(maintain_order=True).to_list()
    if len(names) > 1:
        found = [next((k for k in known if name in (k, k.partition(":")[2])), name) for name in names]
    elif not names or names[0] in (direct.outcome, "proportion"):
        found = [name for name in known if name.startswith("proportion:")]
    else:
        found = [name for name in known if name.startswith(f"proportion:{names[0]}:")]
    if len(found) < 2 or not set(found) <= set(known):
        raise InputError(
            "family='multinomial' needs the shares of all categories, from direct(..., "
            f"indicators='proportion') of the formula's outcome. direct has {listing(known, 12)}."
        )
    return found


def _keys(frame: pl.DataFrame, names: list[str], direct: DesignResult) -> pl.Series:
    """The label that each row has in `direct`. Its columns may have other names, or another order."""
    theirs = list(direct._record.domain)
    if len(theirs) != len(names) and max(len(theirs), len(names)) > 1:
        raise InputError(
            f"The rows of data are told apart by {listing(names)}, but those of direct by "
            f"{listing(theirs) or 'nothing'}. Make the direct estimates with domain={names}."
        )
    crossing = Crossing(tuple(theirs if sorted(theirs) == sorted(names) else names))
    return label_column(crossing.labelled(frame), crossing.name or "")


def _places(direct: DesignResult, indicators: list[str], keys: pl.Series) -> np.ndarray:
    """For each key and indicator, the row of `direct` that has its estimate, or -1."""
    table = direct.estimates
    usable = (table["in_sample"] & table["estimate"].is_not_null()).to_numpy()
    places = np.full((len(keys), len(indicators)), -1)
    for k, indicator in enumerate(indicators):
        rows = np.flatnonzero(usable & (table["indicator"] == indicator).to_numpy())
        theirs = table["domain"].gather(rows)
        require_distinct(theirs, "direct", "Pass the estimates of one period and one level.")
        ours = match_labels(theirs, keys, source="direct", target="data", remedy="Add these areas to data.")
        places[ours, k] = rows
    return places


def _from_direct(
    frame: pl.DataFrame,
    labels: pl.Series,
    model: Formula,
    direct: DesignResult,
    indicators: list[str],
    places: np.ndarray,
    keep_smoothed: bool,
) -> AreaRows:
    table, sums = direct.estimates, direct._components

    def joined(values: pl.Series) -> np.ndarray:
        return np.append(values.cast(pl.Float64).to_numpy(), np.nan)[places]

    exact = np.append(direct._exact, False)[places].all(axis=1)
    fitted = places[(places[:, 0] >= 0) & ~exact]
    if exact.any() and not fitted.size:
        raise InputError("Every area of direct was wholly sampled, so its estimates need no model.")
    squares, clusters_per_unit, influences = None, 1.0, []
    if sums is not None and fitted.size and np.isfinite(sums.units[fitted]).all():
        squares = [AreaSquares.of_survey(sums, table["estimate"].to_numpy(), rows) for rows in fitted.T]
        influences = [direct._influence(rows) for rows in fitted.T]
        if (fraction := sums.cluster_fraction[fitted[:, 0]]).all():
            units = direct.details["estimated_size"].to_numpy()[fitted[:, 0]].sum()
            clusters_per_unit = float(np.sum(sums.clusters[fitted[:, 0]] / fraction) / units)
    estimate = joined(table["estimate"])
    raw = direct.details.get_column("raw_variance", default=table["mse"])
    n = np.where(places[:, 0] >= 0, joined(table["n"])[:, 0], np.nan if table["n"].is_null().all() else 0)
    # Raw variances can be pooled only with their sample sizes.
    as_published = keep_smoothed or not np.isfinite(n).all()
    variance = zero_if_rounded(joined(table["mse"] if as_published else raw), estimate)
    return AreaRows(
        frame,
        labels,
        model,
        indicators,
        estimate,
        variance,
        n,
        exact,
        direct._record,
        squares,
        clusters_per_unit,
        influences,
    )
