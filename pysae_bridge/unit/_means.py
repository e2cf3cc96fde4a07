"""Predicting from a table of population means: the methods `predict_means` and `variance_split`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    choice,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._progress import bootstrap_progress
from pysae_bridge._results import FitResult
from pysae_bridge._tables import Table
from pysae_bridge._unused import warn_unused_replicates
from pysae_bridge.design._table import outcome_limits
from pysae_bridge.unit._population import ModelPopulation
from pysae_bridge.unit._prediction import Means, Wanted, prediction
from pysae_native.replicates.tally import tally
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
    domain: LabelColumns | None = None,
    indicators: str | Sequence[str] = "mean",
    mse: str = "analytic",
    replicates: int = 200,
    seed: int | None = None,
    confidence: float = 0.95,
    absent_domains: str = "error",
    progress: bool | None = None,
) -> FitResult:
    """Predict each area's mean of y from its population means of the covariates: the EBLUP.

    Parameters
    ----------
    population
        One row per area; for a model with `cluster`, one per cluster. It has a column of means for
        each term in `coefficients`, under that name: for a category its share, and for ``log(x)`` the
        mean of the logarithms. A covariate that is constant within areas may be given as it is.
        With `size`, a model with a `variance_factor` needs that column's mean too.
        Or a census with a row for each unit and no `size`; or its cells, by the model's categories.
    size
        The column of population sizes, for the finite-population term. Without it, the sample is
        taken to be a negligible share of each area, unless the rows are units.
    columns
        The population's names where they differ from the model's, as in ``{"age": "mean_age"}``.
    domain
        The population's column, or columns, of area labels, if not named as in the survey.
    indicators
        ``"mean"``, ``"total"`` (which needs `size`) or both.
    mse
        ``"analytic"`` (Prasad and Rao) or ``"bootstrap"`` (parametric).
    replicates, seed
        For the bootstrap; 0 replicates skips it.
    confidence
        The level of the normal intervals. They stay above 0 if the sampled values do, and for an outcome
        of 0s and 1s below 1.
    absent_domains
        ``"fit_only"`` allows sampled areas that the population lacks. They get no estimate.
    progress
        Whether the bootstrap reports its progress. By default only a long one does.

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
    mse = choice("mse", mse, ("analytic", "bootstrap"))
    replicates = whole_number("replicates", replicates)
    absent_domains = choice("absent_domains", absent_domains, ("error", "fit_only"))
    table = ModelPopulation.read(population, [model._survey], size, columns, domain)
    wanted = Wanted.read(indicators, confidence, has_sizes=table.has_sizes)
    arrays = table.matched(model._survey, fit.sample, absent_domains)
    if model._survey.response_is_transformed:
        warn(
            f"The estimates are means of {model._survey.response}, and inverting them does not give the "
            "mean on the original scale. For that, fit the plain column with transform= and use predict().",
            EstimateWarning,
        )
    predictor = MeanPredictor(fit.sample, arrays)
    estimate = predictor.predict([fit.parameters], fit.response[None])[0]
    direct, direct_variance = predictor.direct(fit)
    details = {
        "direct": direct,
        "direct_variance": direct_variance,
        "synthetic": predictor.means @ fit.parameters.coefficients,
        "shrinkage": gather(fit.parameters.area_shrinkage, arrays.sample_domain),
    }
    facts: dict[str, Any] = {"finite population": table.has_sizes}
    error = joint = None
    if mse == "analytic":
        warn_unused_replicates(replicates)
        terms = predictor.mse(fit)
        error, joint, facts["MSE"] = terms.total, terms.errors, "Prasad-Rao"
        details |= {"g1": terms.effects, "g2": terms.coefficients, "g3": terms.components}
    elif replicates:
        seed = resolve_seed(seed)
        draws = predictor.normal_draws(fit, np.random.default_rng(seed))
        bootstrap = predictor.bootstrap(fit, draws, replicates, bootstrap_progress(progress, replicates))
        # The bootstrap gives the MSEs, and the formula the correlations between areas.
        error, joint = tally(bootstrap, estimate.size).mean_square, predictor.mse(fit).errors
        facts |= {"MSE": "parametric bootstrap", "replicates": replicates, "seed": seed}
        warn_of_unconverged(bootstrap.failed, replicates)
    means = Means(estimate, error, outcome_limits(fit.response, "mean"), details)
    return prediction(
        model,
        [means],
        wanted,
        population=table,
        n=predictor.sample_size,
        size=predictor.size if table.has_sizes else None,
        facts=facts,
        errors=joint,
    )


def warn_of_unconverged(count: int, replicates: int) -> None:
    if count:
        warn(f"{count} of {replicates} bootstrap fits did not converge; all were kept.", ConvergenceWarning)


def variance_split(
    model: NestedErrorModel,
    population: Table,
    *,
    size: str | None = None,
    columns: Mapping[str, str] | None = None,
    domain: LabelColumns | None = None,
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
    table = ModelPopulation.read(
        population, [model._survey], size, columns, domain, own_level="area" in model.variance_components
    )
    if not table.has_sizes:
        raise InputError("variance_split needs the column of population sizes. Give it as size=.")
    parts = vars(split_variance(model._fit, table.matched(model._survey, model._fit.sample, None)))
    return table.spelt_out(
        pl.DataFrame({"domain": table.domains.labels, **parts, "total": sum(parts.values())})
    )
