"""sae's `eblupBHF`, and the `fit` entry that its unit-level functions share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    choice,
    listing,
    warn,
)
from pysae_bridge._labels import find_labels, label_text, require_distinct, why_unmatched
from pysae_bridge._tables import numeric_column
from pysae_bridge.compat._arguments import positional_table
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.sae._bhf_inputs import RSample, population_design, read_sample, selected_domains
from pysae_native.unit.fitting import fit
from pysae_native.unit.means import MeanPredictor, PopulationMeans
from pysae_native.unit.model import FitOptions, UnitFit


@dataclass(frozen=True, eq=False)
class MeansProblem:
    """A fit and its predictor, which covers the `known` ones of the selected domains."""

    survey: RSample
    fit: UnitFit
    selected: pl.Series
    known: np.ndarray
    predictor: MeanPredictor

    def by_selected(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        result = np.full(self.known.size, fill, dtype=float)
        result[self.known] = values
        return result


def eblupBHF(
    formula: str,
    dom: Any,
    selectdom: Any = None,
    meanxpop: Any = None,
    popnsize: Any = None,
    method: str = "REML",
    data: Any = None,
) -> RList:
    """EBLUPs of domain means under the nested-error model, as `sae::eblupBHF`.

    Parameters
    ----------
    formula, dom, data
        The model, the domain codes (a column name or a vector) and the sample.
    selectdom
        The domains to estimate; by default the sampled ones, in order of appearance.
    meanxpop, popnsize
        Tables of the domain codes and then the covariates' population means, or the population sizes.
    method
        ``"REML"`` or ``"ML"``.

    Returns
    -------
    RList
        `eblup` (`domain, eblup, sampsize`) and `fit`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import sae
    >>> country = sb.example_data()
    >>> means, sizes = country.districts["district", "age"], country.districts["district", "households"]
    >>> result = sae.eblupBHF("income ~ age", "district", None, means, sizes, data=country.survey)
    >>> result.eblup.shape
    (50, 3)
    """
    return estimates_entry(means_problem(formula, dom, selectdom, meanxpop, popnsize, method, data))


def means_problem(
    formula: str, dom: Any, selectdom: Any, meanxpop: Any, popnsize: Any, method: str, data: Any
) -> MeansProblem:
    options = FitOptions(choice("method", method, ("REML", "ML")).lower())
    survey = read_sample(formula, dom, data)
    selected = selected_domains(selectdom, survey)
    means_table = positional_table(meanxpop, "meanxpop", at_least=1)
    size_table = positional_table(popnsize, "popnsize")
    mean_row, size_row = _rows(selected, means_table, "meanxpop"), _rows(selected, size_table, "popnsize")
    known = (mean_row >= 0) & (size_row >= 0)
    if not known.any():
        raise InputError(
            "None of the domains to estimate is in both meanxpop and popnsize. Check their codes."
        )
    labels = selected.filter(known)
    means = population_design(means_table[mean_row[known]], survey.coding, "meanxpop")
    sizes = numeric_column(
        size_table[size_row[known]],
        size_table.columns[1],
        "column",
        areas=labels,
        table="popnsize",
        sign="positive",
    )
    codes = find_labels(labels, survey.labels)
    predictor = MeanPredictor(
        survey.sample, PopulationMeans(means, sizes, np.arange(codes.size), codes, codes)
    )
    if (short := sizes < predictor.sample_size).any():
        raise InputError(
            f"popnsize is smaller than the sample in the domains {listing(labels.filter(short))}. "
            "Give the number of units in the whole population."
        )
    if (codes < 0).any():
        warn(
            f"The domains {listing(labels.filter(codes < 0))} have no sample, and get synthetic estimates.",
            DataWarning,
        )
    return MeansProblem(survey, fit(survey.sample, survey.response, options), selected, known, predictor)


def _rows(selected: pl.Series, table: pl.DataFrame, argument: str) -> np.ndarray:
    codes = table.to_series(0)
    require_distinct(codes, argument)
    rows = find_labels(selected, codes)
    if (rows < 0).any():
        absent = label_text(selected.filter(rows < 0))
        warn(
            f"{argument} lacks the domains {listing(absent)}, whose estimates are missing."
            f"{why_unmatched(absent, label_text(codes))}",
            DataWarning,
        )
    return rows


def estimates_entry(problem: MeansProblem, prefix: str = "Xs") -> RList:
    estimate = problem.predictor.predict([problem.fit.parameters], problem.fit.response[None])[0]
    table = {
        "domain": problem.selected.to_numpy(),
        "eblup": problem.by_selected(estimate),
        "sampsize": problem.by_selected(problem.predictor.sample_size, 0),
    }
    return RList({"eblup": pd.DataFrame(table), "fit": fit_entry(problem.fit, problem.survey, prefix)})


def warn_of_variances(fitted: UnitFit) -> None:
    if not fitted.converged:
        warn("The search for the variance components did not converge.", ConvergenceWarning)
    if fitted.parameters.area_variance == 0:
        warn("The variance of the domain effects is estimated as exactly 0.", BoundaryWarning)


def fit_entry(fitted: UnitFit, survey: RSample, prefix: str = "Xs") -> RList:
    """R's `fit` list, with warnings about the fit. `summary` holds the numbers of lme4's summary."""
    parameters, restricted = fitted.parameters, fitted.options.method == "reml"
    warn_of_variances(fitted)
    names = pd.Index([prefix + name for name in survey.coding.names])
    errors = np.sqrt(np.diag(fitted.covariance))
    coefficients = np.column_stack([parameters.coefficients, errors, parameters.coefficients / errors])
    summary = {
        "methTitle": f"Linear mixed model fit by {'REML' if restricted else 'maximum likelihood '}",
        "logLik": fitted.loglikelihood,
        "ngrps": fitted.sample.n_domains,
        "coefficients": pd.DataFrame(coefficients, names, ["Estimate", "Std. Error", "t value"]),
        "sigma": parameters.unit_variance**0.5,
        "vcov": pd.DataFrame(fitted.covariance, names, names),
        "residuals": fitted.residuals / parameters.unit_variance**0.5,
    }
    order = survey.sorted_codes
    random = pd.DataFrame(
        {"(Intercept)": parameters.area_effect[order]}, label_text(survey.labels.gather(order)).to_list()
    )
    return RList(
        {
            "summary": RList(summary, r_class=("summary.merMod",)),
            "fixed": pd.Series(parameters.coefficients, names),
            "random": random,
            "errorvar": parameters.unit_variance,
            "refvar": parameters.area_variance,
            "loglike": fitted.loglikelihood,
            "residuals": fitted.residuals,
        }
    )
