"""`logistic_mixed`: the unit-level model for a yes-or-no outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    listing,
    number,
    records_warnings,
    warn,
    whole_number,
)
from pysae_bridge._results import Fit, coefficient_table
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns, where
from pysae_bridge.formula import parse_formula, used_columns
from pysae_bridge.unit import _proportions, _storage
from pysae_bridge.unit._description import ZERO_AREA_VARIANCE
from pysae_bridge.unit._survey import Columns, UnitSurvey, read_survey
from pysae_native.unit.diagnostics import binomial_statistics, pearson_residuals, standardised_effects
from pysae_native.unit.logistic import LARGEST_SPREAD, LogisticFit, LogisticModel
from pysae_native.unit.model import Sample
from pysae_native.unit.separation import find_separation, separates_within

_MOST_NODES = 100


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LogisticMixedModel(Fit):
    """A unit-level logistic mixed model, as `logistic_mixed` returns it.

    `coefficients`, `effects` and the `"area"` entry of `variance_components` are on the scale of the
    log odds. `residuals` has probabilities as `fitted`, and Pearson's residuals as `standardised`.

    Attributes
    ----------
    covariance
        The covariance matrix of the coefficients, in their order.
    """

    covariance: np.ndarray
    _fit: LogisticFit
    _model: LogisticModel
    _survey: UnitSurvey
    _sample: Sample  # its weights are the trials
    _successes: np.ndarray
    _arguments: dict[str, Any]  # with which `logistic_mixed` repeats the fit

    predict = _proportions.predict
    save = _storage.save

    def _contents(self) -> _storage.Contents:
        survey, trials = self._survey, self._arguments["trials"]
        document = {"arguments": self._arguments, "coefficients": self._fit.coefficients}
        columns = [*survey.used_columns, *([] if trials is None else [trials])]
        return _storage.Contents(_storage.LOGISTIC, document, survey.frame[survey.table_order], columns)


@records_warnings
def logistic_mixed(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    trials: str | None = None,
    quadrature: int = 15,
    missing: str = "error",
) -> LogisticMixedModel:
    """Fit logit P(y = 1) = x'β + u_area to a survey, by maximum likelihood.

    Parameters
    ----------
    formula
        An R formula whose outcome is 0 or 1, or true or false, as in ``"I(income < 5000) ~ age"``.
    data
        The survey, one row per unit, or per cell with `trials`.
    domain
        The column of area labels, or several that are crossed.
    trials
        A column with the number of units in each row. The outcome then counts those with y = 1.
    quadrature
        The number of adaptive quadrature nodes. 1 is Laplace's approximation, lme4's default.
    missing
        ``"drop"`` leaves incomplete rows out, and says how many.

    Returns
    -------
    LogisticMixedModel
        Its `predict` gives each area's proportion.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> model = sb.logistic_mixed("poor ~ education + employed", sb.example_data().survey, domain="district")
    >>> round(model.variance_components["area"], 2)
    0.35
    """
    nodes = whole_number("quadrature", number("quadrature", quadrature, at_least=1, at_most=_MOST_NODES))
    frame = as_frame(data, use=used_columns(domain, numbers=trials, formulas=formula, keep_others=True))
    also = () if trials is None else (trials,)
    columns = Columns.of(domain)
    require_columns(frame, also, "trials")
    parsed = parse_formula(formula, frame, reserved=[*columns.names, trials])
    survey, sample, y = read_survey(parsed, frame, columns, missing=missing, also=also, spare=1)
    counts = _trials(survey, y, trials)
    model = LogisticModel(sample.design, sample.domain, counts, nodes)
    cells = model.cells.total(y)
    _check_identified(model, survey, sample, y, counts)
    if model.runs_off(cells):
        _refuse_separation(survey, sample, y, counts)
    fit = model.fit(cells)
    if fit.spread > LARGEST_SPREAD:
        _doubt_large_effects(fit, survey, sample, y, counts)
    if not (fit.converged and fit.finite):
        warn("The fit did not converge. Use fewer covariates, or more quadrature= nodes.", ConvergenceWarning)
    if fit.spread == 0:
        warn(ZERO_AREA_VARIANCE, BoundaryWarning)
    covariance = model.covariance(fit, cells)
    effect, effect_variance, fitted = model.describe(fit, cells)
    residuals = {"domain": survey.areas, "fitted": fitted, "residual": y / counts - fitted}
    residuals["standardised"] = pearson_residuals(y, counts, fitted)
    standardised = standardised_effects(effect, fit.spread**2, effect_variance)
    return LogisticMixedModel(
        title="Logistic mixed model",
        facts={
            "formula": str(parsed),
            "method": "ML, Laplace" if nodes == 1 else f"ML, adaptive quadrature with {nodes} nodes",
            "domain": columns.domain,
            "sampled units": int(counts.sum()),
            "sampled areas": sample.n_domains,
        },
        coefficients=coefficient_table(survey.coding.names, fit.coefficients, covariance),
        covariance=covariance,
        variance_components={"area": fit.spread**2},
        converged=fit.converged and fit.finite,
        on_boundary=fit.spread == 0,
        residuals=survey.spelt_out(pl.DataFrame(residuals)[survey.table_order]),
        effects=survey.spelt_out(
            pl.DataFrame({"domain": survey.domains, "effect": effect, "standardised": standardised})
        ),
        diagnostics=binomial_statistics(fit, y, counts),
        _fit=fit,
        _model=model,
        _survey=survey,
        _sample=Sample(sample.design, sample.domain, weights=counts),
        _successes=y,
        _arguments={
            "formula": parsed.text,
            "domain": columns.argument("domain"),
            "trials": trials,
            "quadrature": nodes,
        },
    )


def _trials(survey: UnitSurvey, y: np.ndarray, trials: str | None) -> np.ndarray:
    """The number of units in each row, of which y must be a count."""
    counts = np.ones(y.size)
    if trials is not None:
        counts = numeric_column(survey.frame, trials, "trials", areas=survey.areas, sign="positive")
        if (bad := counts % 1 != 0).any():
            raise InputError(
                f"trials='{trials}' must count units, but is no whole number in {where(bad, survey.areas)}. "
                "The model takes no survey weights; put the variables behind them in the formula."
            )
    if (bad := (y % 1 != 0) | (y < 0) | (y > counts)).any():
        rule = "0 or 1" if trials is None else f"a whole number from 0 to '{trials}'"
        raise InputError(
            f"The outcome '{survey.response}' must be {rule}, but is not in {where(bad, survey.areas)}; the "
            f"first such value is {y[bad][0]:g}. Recode it, as in I(y == 2); for counts, give trials=."
        )
    return counts


def _check_identified(
    model: LogisticModel, survey: UnitSurvey, sample: Sample, y: np.ndarray, counts: np.ndarray
) -> None:
    if y.sum() in (0, counts.sum()):
        raise InputError(
            f"The outcome '{survey.response}' is {'0' if y.sum() == 0 else '1'} for every sampled unit, so "
            "there is nothing to model. Check its coding."
        )
    successes = sample.groups.total(y)
    if np.all((successes == 0) | (successes == sample.groups.total(counts))):
        raise InputError(
            f"The areas separate '{survey.response}': it never varies within one, so the area variance has "
            "no finite estimate. Use larger areas, or an area-level model."
        )
    if model.area_level_parameters() >= sample.n_domains:
        raise InputError(
            f"The sample has {sample.n_domains} areas, and the model as many parameters that describe whole "
            "areas (the intercept is one), so the area variance cannot be estimated. Drop covariates that "
            "are constant within areas."
        )


def _refuse_separation(survey: UnitSurvey, sample: Sample, y: np.ndarray, counts: np.ndarray) -> None:
    found = find_separation(sample.design, y, counts)
    if found is not None:
        names = listing(np.array(survey.coding.names)[found.columns], 8)
        raise InputError(
            f"Separation: the terms {names} predict '{survey.response}' without error in "
            f"{where(found.rows, survey.areas)}, so their coefficients have no finite estimate. Merge a "
            "category in which the outcome never varies with another, or remove the covariate."
        )


def _doubt_large_effects(
    fit: LogisticFit, survey: UnitSurvey, sample: Sample, y: np.ndarray, counts: np.ndarray
) -> None:
    """Covariates and effects can separate the outcome together, and then grow together."""
    if separates_within(sample.groups, sample.design @ fit.coefficients, y, counts):
        terms = listing(survey.coding.formula.term_labels, 8)
        raise InputError(
            f"Separation: within each area the terms {terms} predict '{survey.response}' without error, so "
            "the coefficients and the area variance have no usable estimate. Remove the covariate that "
            "determines the outcome, or use larger areas."
        )
    warn(
        f"The area effects have a standard deviation of {fit.spread:.3g} in log odds, so the areas nearly "
        f"separate '{survey.response}'. Above {LARGEST_SPREAD:g} the fit is unstable and its integrals lose "
        "accuracy. Add covariates that describe areas, or use larger areas.",
        EstimateWarning,
    )
