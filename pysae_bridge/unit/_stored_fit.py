"""A nested-error fit as plain values and a table, and back again with every part checked."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge.formula import Coding
from pysae_bridge.unit._survey import Columns, UnitSurvey
from pysae_native.unit.model import (
    METHODS,
    VARIANCE_BOUNDS,
    FitOptions,
    Heteroscedasticity,
    Parameters,
    Sample,
    UnitFit,
)
from pysae_native.unit.transformations import Transformation


def flatten(fit: UnitFit, survey: UnitSurvey) -> tuple[dict[str, Any], pl.DataFrame]:
    """The entries of the model file's document, and the arrays that have a row for each unit."""
    document, units = flatten_survey(survey, fit.sample, fit.response)
    options, parameters = fit.options, dataclasses.asdict(fit.parameters)
    # The ordered quantiles are found again from the response.
    del parameters["transformation"]["quantiles"]
    later = (
        options.method == "pwigls" or options.transform == "ordered_quantile" or survey.columns.household_id
    )
    if later or (fit.sample.variance_design is not None and options.scales_variances):
        # Version 1 of the file lacks these options. This entry makes it version 2.
        document["errors"] = "normal"
    document |= {
        "options": dataclasses.asdict(options),
        "parameters": parameters,
        "covariance": fit.covariance,
        "loglikelihood": fit.loglikelihood,
        "search_interval": fit.search_interval,
    }
    return document, units


def flatten_survey(
    survey: UnitSurvey, sample: Sample, response: np.ndarray
) -> tuple[dict[str, Any], pl.DataFrame]:
    """The part of `flatten` that does not depend on the fit."""
    columns = dataclasses.asdict(survey.columns)
    crossed = columns.pop("crossed")
    if columns["household_id"] is None:
        del columns["household_id"]
    document = {
        "columns": columns,
        **({"crossed": crossed} if crossed else {}),
        "coding": survey.coding.to_dict(),
        "variance_coding": survey.variance_coding and survey.variance_coding.to_dict(),
    }
    arrays = {field.name: getattr(sample, field.name) for field in dataclasses.fields(Sample)}
    arrays |= {"response": response, "table_order": survey.table_order}
    return document, pl.DataFrame(
        [pl.Series(name, part) for name, part in arrays.items() if part is not None]
    )


def require(condition: object) -> None:
    if not condition:
        raise ValueError("the parts of the model file contradict each other")


def stored_numbers(values: Any, *shape: int, at_least: float = -np.inf) -> np.ndarray:
    array = np.array(values, dtype=float, order="C")
    require(array.shape == shape and np.isfinite(array).all() and (array >= at_least).all())
    return array


def _number(value: Any, at_least: float = -np.inf) -> float:
    return float(stored_numbers(value, at_least=at_least))


def _interval(ends: Any) -> tuple[float, float] | None:
    if ends is None:
        return None
    low, high = stored_numbers(ends, 2).tolist()
    require(low < high)
    return low, high


def restore_survey(
    document: dict[str, Any], frame: pl.DataFrame, units: pl.DataFrame
) -> tuple[UnitSurvey, Sample, np.ndarray]:
    """The survey, its arrays and its response, as `flatten_survey` described them."""
    columns = Columns(**document["columns"], crossed=document.get("crossed", {}))
    coding = Coding.from_dict(document["coding"])
    variance_coding = (
        None if document["variance_coding"] is None else Coding.from_dict(document["variance_coding"])
    )
    require(all(isinstance(name, str) for name in columns.given.values()))
    require(all(columns.crossing(option).name == columns.given[option] for option in columns.crossed))
    require(set(columns.names) <= set(frame.columns))
    n, p, tiny = frame.height, len(coding.names), np.finfo(float).tiny

    def codes(name: str) -> np.ndarray:
        require(units[name].dtype.is_integer())
        values = stored_numbers(units[name].to_numpy(), n, at_least=0).astype(np.intp)
        require(values.max() < n)
        return values

    def optional(name: str, wanted: object, *shape: int, at_least: float = tiny) -> np.ndarray | None:
        return (
            None if wanted is None else stored_numbers(units[name].to_numpy(), n, *shape, at_least=at_least)
        )

    q = len(variance_coding.names) if variance_coding else 0
    sample = Sample(
        stored_numbers(units["design"].to_numpy(), n, p),
        codes("domain"),
        None if columns.cluster is None else codes("cluster"),
        optional("weights", columns.weights),
        optional("variance_factor", columns.variance_factor),
        optional("variance_design", variance_coding, q, at_least=-np.inf),
    )
    require(np.array_equal(sample.parents.codes[sample.groups.codes], sample.domain))

    def labels(name: str, codes: np.ndarray) -> pl.Series:
        return frame.get_column(name).gather(np.unique(codes, return_index=True)[1])

    clusters = None if columns.cluster is None else labels(columns.cluster, sample.groups.codes)
    domains = labels(columns.domain, sample.domain)
    survey = UnitSurvey(frame, columns, coding, variance_coding, domains, clusters, codes("table_order"))
    require(not domains.is_duplicated().any() and frame.select(set(survey.used_columns)).height == n)
    require(np.array_equal(np.sort(survey.table_order), np.arange(n)))
    # The census will be coded by the stored codings, so these must give the matrices that were fitted.
    for each, design in ((coding, sample.design), (variance_coding, sample.variance_design)):
        if each is not None and design is not None:
            require((np.abs(each.matrix(frame) - design) <= 1e-9 * np.abs(design).max(axis=0)).all())
    return survey, sample, stored_numbers(units["response"].to_numpy(), n)


def restore(document: dict[str, Any], frame: pl.DataFrame, units: pl.DataFrame) -> tuple[UnitFit, UnitSurvey]:
    """The fit that `flatten` described. Any exception means that the parts are damaged."""
    survey, sample, response = restore_survey(document, frame, units)
    p, q = sample.design.shape[1], 0 if sample.variance_design is None else sample.variance_design.shape[1]
    parameters = _parameters(document["parameters"], sample, response, p, q)
    options = _options(document["options"])
    transformation = parameters.transformation
    require(options.transform == transformation.name)
    require(options.transform == "shifted_log" or options.shift == transformation.shift)
    loglikelihood = None if document["loglikelihood"] is None else _number(document["loglikelihood"])
    fit = UnitFit(
        parameters,
        sample,
        options,
        response,
        stored_numbers(document["covariance"], p, p),
        loglikelihood,
        _interval(document["search_interval"]),
    )
    require(np.isfinite(fit.transformed).all())
    return fit, survey


def _options(stored: dict[str, Any]) -> FitOptions:
    require(stored["method"] in METHODS and stored["search"] == "exact")
    bounds = stored.get("variance_bounds", "fixed")
    require(bounds in VARIANCE_BOUNDS)
    return FitOptions(
        stored["method"],
        stored["transform"],
        None if stored["parameter"] is None else _number(stored["parameter"]),
        _number(stored["shift"]),
        _interval(stored["interval"]),
        area_effect=bool(stored["area_effect"]),
        variance_bounds=bounds,
        variance_shift=_number(stored.get("variance_shift", 0), 0),
    )


def _parameters(stored: dict[str, Any], sample: Sample, response: np.ndarray, p: int, q: int) -> Parameters:
    transformation, model = stored["transformation"], stored["heteroscedasticity"]
    require((model is None) == (sample.variance_design is None))
    if model is not None:
        model = Heteroscedasticity(
            stored_numbers(model["coefficients"], q),
            stored_numbers(model["covariance"], q, q),
            _number(model["bound"], 0),
            _number(model["residual_variance"], 0),
            _number(model.get("floor", 0), 0),
        )
    effects = {
        f"{level}_{part}": stored_numbers(stored[f"{level}_{part}"], count, at_least=lowest)
        for level, count in (("area", sample.n_domains), ("cluster", sample.n_clusters))
        for part, lowest in (("effect", -np.inf), ("effect_variance", 0), ("shrinkage", 0))
    }
    name, parameter, shift = (
        transformation["name"],
        _number(transformation["parameter"]),
        _number(transformation["shift"]),
    )
    return Parameters(
        Transformation.ordered(response, sample.weights)
        if name == "ordered_quantile"
        else Transformation(name, parameter, shift),
        stored_numbers(stored["coefficients"], p),
        _number(stored["area_variance"], 0),
        _number(stored["cluster_variance"], 0),
        _number(stored["unit_variance"], np.finfo(float).tiny),
        **effects,
        heteroscedasticity=model,
        converged=bool(stored["converged"]),
    )
