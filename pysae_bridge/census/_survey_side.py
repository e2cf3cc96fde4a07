"""What the survey alone says of each reported area: its sample size and its direct estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, collect_warnings
from pysae_bridge._labels import find_labels
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_bridge.design._direct import direct

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


def survey_groups(model: NestedErrorModel, request: Request, plan: PreparedCensus) -> dict[str, np.ndarray]:
    """For each level, the area of each surveyed household, or -1.

    The census tells the area if the household's domain or cluster lies in just one. Failing that, the
    survey's own column of that name does.
    """
    survey, sample, layout = model._survey, model._fit.sample, plan.loader.layout
    places = layout.places[layout.class_start]
    placed = {}
    for name, level in plan.levels.items():
        codes = _sole_area(places.survey_domain, level.codes, sample.n_domains)[sample.domain]
        if sample.cluster is not None:
            by_cluster = _sole_area(places.survey_cluster, level.codes, sample.n_clusters)[sample.cluster]
            codes = np.where(codes < 0, by_cluster, codes)
        unplaced = (codes < 0) & np.isin(sample.domain, places.survey_domain)
        if unplaced.any() and name in survey.frame.columns:
            codes = np.where(unplaced, find_labels(survey.frame[name], level.labels), codes)
        placed[name] = codes
    return placed


def _sole_area(place: np.ndarray, area: np.ndarray, n_places: int) -> np.ndarray:
    """The one area that holds all the classes of each sampled place, or -1."""
    found = np.full(n_places + 1, -1)
    found[place] = area
    found[place[found[place] != area]] = -1
    return found[:-1]


def direct_estimates(
    model: NestedErrorModel, request: Request, plan: PreparedCensus, placed: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`direct` and `direct_variance` for each row, under the design that the model was given.

    They are NaN for the user's own functions and wherever the survey cannot give them.
    """
    survey, sample = model._survey, model._fit.sample
    wanted = [j for j, indicator in enumerate(request.indicators) if indicator.function is None]
    names = [request.indicators[j].name for j in wanted]
    design = {"strata": survey.columns.strata, "fpc": survey.columns.fpc}
    if isinstance(request.threshold, str):
        design["threshold"] = request.threshold
    if (
        not names
        or plan.survey_weights is None
        or not set(filter(None, design.values())) <= set(survey.frame.columns)
    ):
        return {}
    columns = {option: survey.frame[name] for option, name in design.items() if name is not None}
    columns["weights"] = pl.Series(plan.survey_weights)
    if sample.cluster is not None:
        columns["cluster"] = pl.Series(sample.cluster)
    options: dict[str, Any] = {"threshold": plan.loader.fields.line} | {option: option for option in columns}

    tables = []
    for name, codes in placed.items():
        table = np.full((2, len(plan.levels[name]) + 1, len(request.indicators)), np.nan)
        if (codes >= 0).any():
            frame = pl.DataFrame({"y": model._fit.response, "area": codes, **columns})
            try:
                # Gaps in these side figures show as missing values; `direct` itself explains them.
                with collect_warnings(quiet=True):
                    found = direct(
                        "y", frame, domain="area", indicators=names, single_cluster="adjust", **options
                    )
            except InputError:
                return {}
            rows = found.estimates
            column = rows["indicator"].replace_strict(names, wanted).to_numpy()
            table[:, rows["domain"].to_numpy(), column] = rows["estimate"].to_numpy(), rows["mse"].to_numpy()
        tables.append(table[:, :-1])
    estimate, variance = np.concatenate(tables, axis=1).reshape(2, -1)
    return {"direct": estimate, "direct_variance": variance}
