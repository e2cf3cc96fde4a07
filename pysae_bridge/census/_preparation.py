"""From a request and a census to the plan of a run: its areas, its layout and its poverty line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, listing, warn
from pysae_bridge._indicators import MedianShare, ignoring_weights
from pysae_bridge._labels import LabelIndex, label_column, require_distinct
from pysae_bridge._tables import numeric_column
from pysae_bridge.census._places import census_places, survey_places
from pysae_bridge.census._reader import Coder
from pysae_bridge.census._request import Request
from pysae_bridge.census._source import Source, narrowed, open_census, open_table
from pysae_bridge.census._storage import Loader
from pysae_bridge.census._tabulation import NATIONAL, tabulate
from pysae_native.census.blocks import Fields
from pysae_native.census.layout import plan_layout
from pysae_native.census.protocol import Places
from pysae_native.indicators.evaluation import weighted_median

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel
    from pysae_bridge.unit._survey import UnitSurvey


@dataclass(frozen=True, eq=False)
class PreparedCensus:
    source: Source
    loader: Loader
    levels: dict[str, LabelIndex]  # each level's areas; groups are numbered through them in this order
    sampled: Places
    survey_weights: np.ndarray | None  # for the census's unit of count; None if the survey lacks the sizes
    median_weights: np.ndarray | None  # given if the MSE is to cover the poverty line's own error


def make_plan(model: NestedErrorModel, census: Any, request: Request) -> PreparedCensus:
    """Check the census and count it; nothing is coded yet."""
    survey, sample = model._survey, model._fit.sample
    survey_ids = _survey_ids(model, request.household_id)
    _check_response(survey)
    source, level_columns = _open(model, census, request)
    classes = tabulate(source, [request.domain, *filter(None, [request.cluster]), *level_columns])
    sampled = survey_places(survey, sample)
    places = census_places(classes, request, survey, sampled)

    levels = {name: classes.level(name) for name in request.levels}
    offsets = np.cumsum([0, *map(len, levels.values())])[:-1]
    groups = np.column_stack([level.codes for level in levels.values()]) + offsets
    layout = plan_layout(classes.counts, classes.columns[request.domain].codes, places, groups)

    weights = _survey_weights(model, request.household_size)
    extras = request.extras(survey)
    fields = Fields(
        n_covariates=sample.design.shape[1],
        n_variance_covariates=0 if sample.variance_design is None else sample.variance_design.shape[1],
        extras=tuple(extras),
        line=_line(model, request, weights),
        coefficients=model._fit.parameters.coefficients
        if request.method == "eb" and not request.replicates
        else None,
    )
    if request.household_size is not None and (unweighted := ignoring_weights(request.indicators)):
        warn(
            f"The indicator {listing(unweighted)} takes no weights, so it counts households, whatever their "
            f"'{request.household_size}'. Give the function an argument named weights.",
            DataWarning,
        )
    # The census's median is what the survey's estimates only if both cover the same people.
    same_population = np.isin(np.arange(sample.n_domains), places.survey_domain).all()
    estimated_line = isinstance(request.threshold, MedianShare) and request.bootstraps and same_population
    coder = Coder(classes, survey.coding, survey.variance_coding, extras, survey_ids)
    return PreparedCensus(
        source, Loader(coder, fields, layout), levels, sampled, weights, weights if estimated_line else None
    )


def _check_response(survey: UnitSurvey) -> None:
    """A transformation written in the formula is not undone, which is rarely what a poverty map wants."""
    if survey.response_is_transformed:
        warn(
            f"The model's response is {survey.response}, so the indicators and the threshold are on that "
            "scale, not on the scale of income. Fit the plain column with transform='log' or 'box_cox', "
            "which predict undoes.",
            EstimateWarning,
        )


def _open(model: NestedErrorModel, census: Any, request: Request) -> tuple[Source, list[str]]:
    """The complete census, and the levels that are columns of it."""
    survey, extras = model._survey, request.extras(model._survey)
    codings = [survey.coding, *filter(None, [survey.variance_coding])]
    named = {
        "domain": request.domain,
        "The model has cluster effects, and cluster": request.cluster,
        "household_size": extras.get("size"),
        "threshold": extras.get("line"),
        "The model's variance_factor": extras.get("factor"),
        "household_id": extras.get("survey_row"),
    }
    columns = {argument: [name] for argument, name in named.items() if name is not None}
    columns["The formula"] = [name for coding in codings for name in coding.formula.covariate_columns]
    needed = {name for names in columns.values() for name in names}
    table = open_table(narrowed(census, needed | set(request.levels) - {NATIONAL}, {NATIONAL}))
    known = Source(table).names()
    columns["levels"] = [name for name in request.levels if name != NATIONAL or name in known]
    return open_census(table, columns).complete(request.domain, request.missing), columns["levels"]


def _survey_ids(model: NestedErrorModel, name: str | None) -> pl.Series | None:
    if name is None:
        return None
    if name not in model._survey.frame.columns:
        raise InputError(
            f"household_id='{name}' must be a column of the survey too, which the model does not have. "
            "Fit the model to a table with that column; if the model was loaded, save it with "
            f"keep=['{name}']."
        )
    ids = label_column(model._survey.frame, name, "household_id", "the survey")
    try:
        require_distinct(ids)
    except InputError:
        raise InputError(
            f"household_id='{name}' repeats in the survey: {listing(ids.filter(ids.is_duplicated()))}. "
            "Use a column that identifies each household in the whole country."
        ) from None
    return ids


def _survey_weights(model: NestedErrorModel, size: str | None) -> np.ndarray | None:
    survey, weights = model._survey, model._fit.sample.relative_weights
    if size is None:
        return weights
    if size not in survey.frame.columns:
        return None
    try:
        return weights * numeric_column(survey.frame, size, "household_size", sign="positive")
    except InputError:
        return None


def _line(model: NestedErrorModel, request: Request, weights: np.ndarray | None) -> float:
    """The poverty line that all households share; 1 stands in if there is none."""
    response = model._fit.response
    if isinstance(request.threshold, float):
        if not response.min() < request.threshold <= response.max():
            side = "below" if request.threshold <= response.min() else "above"
            warn(
                f"threshold={request.threshold:g} is {side} every '{model._survey.response}' in the survey, "
                f"which runs from {response.min():g} to {response.max():g}. Give the line in the same unit, "
                "untransformed.",
                DataWarning,
            )
        return request.threshold
    if not isinstance(request.threshold, MedianShare):
        return 1.0
    if weights is None:
        raise InputError(
            f"The median of persons needs household_size='{request.household_size}' in the survey too, with "
            "a positive value in every row. Add it there (a saved model needs keep=), or give threshold as "
            "a number."
        )
    line = request.threshold.share * weighted_median(response, weights)
    if line <= 0:
        raise InputError(
            f"The survey's median of '{model._survey.response}' is not positive, so a share of it is no "
            "poverty line. Give threshold as a positive number."
        )
    return line
