"""Predicting from a table of population means: the methods `predict_means` and `variance_split`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    ConvergenceWarning,
    InputError,
    choice,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._results import Fit, FitResult, estimate_table, normal_quantile
from pysae_bridge._tables import Table, as_frame
from pysae_bridge.unit._population import column_mapping, read_population
from pysae_native.unit.means import MeanPredictor, gather, split_variance

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel


@records_warnings
def predict_means(
    model: NestedErrorModel,
    population: Table,
    *,
    size: str | None = None,
    columns: Mapping[str, str] | None = None,
    domain: str | None = None,
    indicator: str = "mean",
    mse: str = "analytic",
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    absent_domains: str = "error",
) -> FitResult:
    """Predict each area's mean of y from its population means of the covariates: the EBLUP.

    Parameters
    ----------
    population
        One row per area; for a model with `cluster`, one per cluster. It has a column of means for
        each term in `coefficients`, under that name: for a category its share, and for ``log(x)`` the
        mean of the logarithms. A covariate that is constant within areas may be given as it is.
        With `size`, a model with a `variance_factor` needs that column's mean too.
    size
        The column of population sizes, for the finite-population term. Without it, the sample is
        taken to be a negligible share of each area.
    columns
        The population's names where they differ from the model's, as in ``{"age": "mean_age"}``.
    domain
        The population's column of area labels, if it is not named as in the survey.
    indicator
        ``"mean"``, or ``"total"``, which needs `size`.
    mse
        ``"analytic"`` (Prasad and Rao) or ``"bootstrap"`` (parametric).
    replicates, seed
        For the bootstrap; 0 replicates skips it.
    confidence
        The level of the intervals.
    absent_domains
        ``"fit_only"`` allows sampled areas that the population lacks. They get no estimate.

    Returns
    -------
    FitResult
        Its `details` has `direct` (the sample's weighted mean), `direct_variance` (the sampling
        variance of that mean under the model), `synthetic`, `shrinkage`, and the terms `g1`, `g2` and
        `g3` of the analytic MSE.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> model = sb.nested_error("income ~ age + employed", country.survey, domain="district")
    >>> result = model.predict_means(country.districts, size="households")
    >>> result.estimates.height, result.estimates["in_sample"].sum()
    (60, 50)
    """
    fit = model._fit
    if fit.options.transform != "none":
        raise InputError(
            f"Under transform='{fit.options.transform}' an area's mean does not follow from the means of its "
            "covariates. Use predict() with a census, or fit the model with no transformation."
        )
    indicator = choice("indicator", indicator, ("mean", "total"))
    mse = choice("mse", mse, ("analytic", "bootstrap"))
    replicates = whole_number("replicates", replicates)
    normal_quantile(confidence)
    if indicator == "total" and size is None:
        raise InputError("indicator='total' needs the column of population sizes. Give it as size=.")
    absent_domains = choice("absent_domains", absent_domains, ("error", "fit_only"))
    table = read_population(
        population,
        model._survey,
        fit.sample,
        size=size,
        names=column_mapping(columns, model._survey),
        domain=domain,
        absent_domains=absent_domains,
    )
    predictor = MeanPredictor(fit.sample, table.arrays)
    estimate = predictor.predict([fit.parameters], fit.response[None])[0]
    direct, direct_variance = predictor.direct(fit)
    levels = {"direct": direct, "synthetic": predictor.means @ fit.parameters.coefficients}
    squares = {"direct_variance": direct_variance}
    facts: dict[str, Any] = {"areas": len(table.labels), "finite population": size is not None}
    error = None
    if mse == "analytic":
        terms = predictor.mse(fit)
        error, facts["MSE"] = terms.total, "Prasad-Rao"
        squares |= {"g1": terms.effects, "g2": terms.coefficients, "g3": terms.components}
    elif replicates:
        seed = resolve_seed(seed)
        draws = predictor.normal_draws(fit, np.random.default_rng(seed))
        error, unconverged = predictor.bootstrap_mse(fit, draws, replicates)
        facts |= {"MSE": "parametric bootstrap", "replicates": replicates, "seed": seed}
        if unconverged:
            warn(
                f"{unconverged} of {replicates} bootstrap fits did not converge; all were kept.",
                ConvergenceWarning,
            )
    scale = predictor.size if indicator == "total" else 1.0
    details = {name: values * scale for name, values in levels.items()}
    details["shrinkage"] = gather(fit.parameters.area_shrinkage, table.arrays.sample_domain)
    details |= {name: values * scale**2 for name, values in squares.items()}
    n = predictor.sample_size
    error = None if error is None else error * scale**2
    estimates = estimate_table(
        table.labels, indicator, estimate * scale, error, n, n > 0, confidence=confidence
    )
    title = f"Area {indicator}s from a {model.title.lower()}"
    return with_fit(model, title, facts, estimates, pl.DataFrame(details, nan_to_null=True))


def with_fit(
    model: Fit, title: str, facts: dict[str, Any], estimates: pl.DataFrame, details: pl.DataFrame
) -> FitResult:
    """Predictions together with the description of the model that made them."""
    described = {field.name: getattr(model, field.name) for field in dataclasses.fields(Fit)}
    described |= {"title": title, "facts": {**model.facts, **facts}}
    return FitResult(**described, estimates=estimates, details=details)


def variance_split(
    model: NestedErrorModel,
    population: Table,
    *,
    size: str,
    columns: Mapping[str, str] | None = None,
    domain: str | None = None,
) -> pl.DataFrame:
    """Split the variance of each area's synthetic mean X̄'β by source, on the scale of the model.

    This is eq. (27) of Haslett, Isidro and Jones (2010): what an ELL poverty map's precision rests
    on. It ignores the area's own sample, so it is larger than the MSE of `predict_means`.

    Parameters
    ----------
    population, size, columns, domain
        As in `predict_means`. Labels need not match the survey's, so with a model that has cluster
        effects alone, `domain` may name any level, such as provinces.

    Returns
    -------
    polars.DataFrame
        `domain, coefficients, area, cluster, unit, total`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> model = sb.nested_error("income ~ age", country.survey, domain="district", transform="log")
    >>> model.variance_split(country.districts, size="households").columns
    ['domain', 'coefficients', 'area', 'cluster', 'unit', 'total']
    """
    if size is None:
        raise InputError("variance_split needs the column of population sizes. Give it as size=.")
    frame, names = as_frame(population, "population"), column_mapping(columns, model._survey)
    own = names[model._survey.columns.domain]
    if "area" in model.variance_components and domain not in (None, own) and own in frame.columns:
        raise InputError(
            f"The model has an effect for each '{own}', so its variance can be split at that level only. "
            f"Leave domain='{domain}' out, or fit cluster effects alone with area_effect=False."
        )
    table = read_population(
        frame,
        model._survey,
        model._fit.sample,
        size=size,
        names=names,
        domain=domain,
        absent_domains=None,
    )
    parts = vars(split_variance(model._fit, table.arrays))
    return pl.DataFrame({"domain": table.labels, **parts, "total": sum(parts.values())})
