"""From a request and a census to the plan of a run: its areas, its layout and its poverty line."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._indicators import MedianShare, ignoring_weights
from pysae_bridge._labels import LabelIndex, label_column, require_distinct
from pysae_bridge._tables import numeric_column
from pysae_bridge.census._cells import occupied_cells
from pysae_bridge.census._model import CensusModel, MapSurvey
from pysae_bridge.census._places import census_places, survey_groups, survey_places
from pysae_bridge.census._reader import Coder
from pysae_bridge.census._request import ROW_NUMBER, Request
from pysae_bridge.census._source import Source, open_census
from pysae_bridge.census._storage import Loader
from pysae_bridge.census._tabulation import NATIONAL, tabulate
from pysae_native.census.blocks import Fields
from pysae_native.census.layout import plan_layout
from pysae_native.census.protocol import Places, PovertyLine
from pysae_native.indicators.definitions import LINEAR
from pysae_native.indicators.evaluation import weighted_median


@dataclass(frozen=True, eq=False)
class PreparedCensus:
    source: Source
    loader: Loader
    levels: dict[str, LabelIndex]  # each level's areas; groups are numbered through them in this order
    parts: dict[str, list[pl.Series]]  # for each level, the values of its crossed columns in its areas
    placed: dict[str, np.ndarray]  # for each level, the area of each surveyed household, or -1
    lines: tuple[PovertyLine, ...]
    sampled: Places
    survey_weights: np.ndarray | None  # for the census's unit of count; None if the survey lacks the sizes
    median_weights: np.ndarray | None  # given if the MSE is to cover the poverty line's own error

    @property
    def households(self) -> np.ndarray:
        """The number in each group."""
        counts = self.loader.coder.classes.counts
        return np.concatenate([np.bincount(level.codes, counts) for level in self.levels.values()])

    @property
    def survey_groups(self) -> np.ndarray:
        """`placed` as numbers of groups, (n_levels, n)."""
        codes = np.array(list(self.placed.values()))
        return np.where(codes < 0, -1, codes + _offsets(self.levels)[:, None])


def make_plan(model: CensusModel, census: Any, request: Request) -> PreparedCensus:
    """Check the census and count it; nothing is coded yet."""
    survey = model.survey
    survey_ids = _survey_ids(survey, request.household_id)
    source, level_columns, combinations = _open(model, census, request)
    if request.cluster is not None and request.cluster not in source.names():
        warn(
            f"The census has no column '{request.cluster}', so each of its households gets a cluster effect "
            "of its own, and the MSE of an area with few clusters is too small. The fit and the direct "
            "estimates still allow for the survey's clusters. If the census has them under another name, "
            "give it as cluster=.",
            DataWarning,
        )
        request = replace(request, cluster=None)
    classes = tabulate(
        source, [request.domain, *filter(None, [request.cluster]), *level_columns], request.count
    )
    sampled = survey_places(survey)
    places = census_places(classes, request, model, sampled)

    levels, parts = {}, {}
    for name in request.levels:
        level, crossing = classes.level(name), request.crossings[name]
        if crossing.crossed:
            order = crossing.index(pl.DataFrame(crossing.values(level.labels, combinations[name])))
            level = LabelIndex(order.labels, order.codes[level.codes])
        levels[name] = level
        parts[name] = crossing.values(level.labels, combinations[name]) if crossing.crossed else []
    groups = np.column_stack([level.codes for level in levels.values()]) + _offsets(levels)
    exact = all(item.among(LINEAR) for item in request.indicators)
    simulated = request.replicates > 0 or request.export is not None or not exact
    layout = plan_layout(
        classes.counts.astype(np.int64) if model.simulates else classes.rows, places, groups, simulated
    )

    weights = _survey_weights(survey, request.household_size)
    lines = tuple(_line(survey, request, label, weights) for label in request.thresholds) or (PovertyLine(),)
    extras = request.extras(survey)
    fields = Fields(
        n_covariates=len(survey.coding.names),
        n_variance_covariates=0 if survey.variance_coding is None else len(survey.variance_coding.names),
        extras=tuple(extras),
        coefficients=model.coefficients if model.fixed_coefficients else None,
        simulated=simulated,
    )
    if request.household_size is not None and (unweighted := ignoring_weights(request.indicators)):
        warn(
            f"The indicator {listing(unweighted)} takes no weights, so it counts households, whatever their "
            f"'{request.household_size}'. Give the function an argument named weights.",
            DataWarning,
        )
    # The census's median is what the survey's estimates only if both cover the same people.
    same_population = np.isin(np.arange(len(survey.domains)), places.survey_domain).all()
    estimated = model.estimates_median and request.replicates > 0 and same_population
    coder = Coder(classes, survey.coding, survey.variance_coding, extras, survey_ids)
    return PreparedCensus(
        source,
        Loader(coder, fields, layout),
        levels,
        parts,
        survey_groups(survey, places, levels, request),
        lines,
        sampled,
        weights,
        weights if estimated and any(line.follows_median for line in lines) else None,
    )


def _offsets(levels: dict[str, LabelIndex]) -> np.ndarray:
    """The number of each level's first group."""
    return np.cumsum([0, *map(len, levels.values())])[:-1]


def _open(
    model: CensusModel, census: Any, request: Request
) -> tuple[Source, list[str], dict[str, pl.DataFrame]]:
    """The complete census, the levels that are columns of it, and the combinations of each crossing."""
    survey = model.survey
    codings = [survey.coding, *filter(None, [survey.variance_coding])]
    optional = [NATIONAL] if NATIONAL in request.levels else []
    columns = {"domain": request.columns_of(request.domain)}
    if model.needs_clusters or request.cluster_given:
        columns["The model has cluster effects, and cluster"] = request.columns_of(request.cluster)
    else:
        optional += request.columns_of(request.cluster)
    named = {
        "household_size": request.household_size,
        "The model's variance_factor": survey.columns.get("variance_factor"),
        "household_id": request.household_id,
        request.count_option: request.count,
    }
    columns |= {argument: [name] for argument, name in named.items() if name is not None}
    columns["threshold"] = list(request.line_columns.values())
    columns["The formula"] = [name for coding in codings for name in coding.formula.covariate_columns]
    columns["levels"] = request.columns_of(*(name for name in request.levels if name != NATIONAL))
    # Where the survey has codes, a census with value labels gives its codes too.
    matched = [
        *request.columns_of(request.domain, request.cluster),
        request.household_id,
        *columns["The formula"],
    ]
    numbers = [request.household_size, request.count, *columns["threshold"]]
    source = open_census(
        census,
        columns,
        codings,
        numbers=numbers,
        codes=[name for name, dtype in survey.frame.schema.items() if name in matched and dtype.is_numeric()],
        optional=optional,
    )
    if request.export is not None:
        source = Source(source.table.with_row_index(ROW_NUMBER), source.portable)
    combinations = {}
    for name, crossing in request.crossings.items():
        if crossing.crossed and set(crossing.columns) <= set(source.names()):
            source, combinations[name] = source.labelled(crossing)
    levels = [name for name in request.levels if name in source.names()]
    if request.count is not None:
        source = occupied_cells(source, request.count, request.count_option, request.domain, model.simulates)
    numbers += [name for coding in codings for name in coding.measured_columns]
    return source.complete(request.domain, request.missing, numbers), levels, combinations


def _survey_ids(survey: MapSurvey, name: str | None) -> pl.Series | None:
    if name is None:
        return None
    if name not in survey.frame.columns:
        raise InputError(
            f"household_id='{name}' must be a column of the survey too, which the model does not have. "
            "Fit the model to a table with that column; if the model was loaded, save it with "
            f"keep=['{name}']."
        )
    ids = label_column(survey.frame, name, "household_id", "the survey")
    try:
        require_distinct(ids)
    except InputError:
        raise InputError(
            f"household_id='{name}' repeats in the survey: {listing(ids.filter(ids.is_duplicated()))}. "
            "Use a column that identifies each household in the whole country."
        ) from None
    return ids


def _survey_weights(survey: MapSurvey, size: str | None) -> np.ndarray | None:
    if size is None:
        return survey.weights
    if size not in survey.frame.columns:
        return None
    try:
        return survey.weights * numeric_column(survey.frame, size, "household_size", sign="positive")
    except InputError:
        return None


def _line(survey: MapSurvey, request: Request, label: str, weights: np.ndarray | None) -> PovertyLine:
    response, threshold = survey.values, request.thresholds[label]
    if isinstance(threshold, str):
        return PovertyLine(field=f"line:{label}")
    if not isinstance(threshold, MedianShare):
        if not response.min() < threshold <= response.max():
            side = "below" if threshold <= response.min() else "above"
            warn(
                f"threshold={threshold:g} is {side} every '{survey.response}' in the survey, which runs from "
                f"{response.min():g} to {response.max():g}. Give the line in the same unit, untransformed.",
                DataWarning,
            )
        return PovertyLine(threshold)
    if weights is None:
        raise InputError(
            f"The median of persons needs household_size='{request.household_size}' in the survey too, with "
            "a positive value in every row. Add it there (a saved model needs keep=), or give threshold as "
            "a number."
        )
    line = threshold.share * weighted_median(response, weights)
    if line <= 0:
        raise InputError(
            f"The survey's median of '{survey.response}' is not positive, so a share of it is no "
            "poverty line. Give threshold as a positive number."
        )
    return PovertyLine(line, follows_median=True)
