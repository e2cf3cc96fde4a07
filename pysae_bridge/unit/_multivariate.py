"""`multivariate_nested_error`: one unit-level model for several outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    choice,
    listing,
    records_warnings,
    warn,
)
from pysae_bridge._results import Fit, FitResult, coefficient_table
from pysae_bridge._tables import Table, as_frame, complete_rows
from pysae_bridge.design._table import outcome_limits
from pysae_bridge.formula import parse_formula, used_columns
from pysae_bridge.unit import _checks, _storage
from pysae_bridge.unit._population import ModelPopulation
from pysae_bridge.unit._prediction import Means, Wanted, prediction
from pysae_bridge.unit._survey import Columns, UnitSurvey, read_survey
from pysae_native.unit.diagnostics import correlations, information_criteria, standardised_effects
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import FitOptions, Sample
from pysae_native.unit.multivariate import MultivariateFit, fit_multivariate, predict_multivariate

_MOST_OUTCOMES = 12


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """Each outcome's own survey, and the arrays of all of them in the table's row order."""

    surveys: list[UnitSurvey]
    samples: list[Sample]
    designs: list[np.ndarray]
    responses: np.ndarray
    domain: np.ndarray

    @property
    def names(self) -> list[str]:
        return [survey.response for survey in self.surveys]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MultivariateNestedErrorModel(Fit):
    """A unit-level model for several outcomes, as `multivariate_nested_error` returns it.

    Coefficients are called `y1: x`. `residuals` and `effects` have a further column, `indicator`, with the
    outcome's name. `variance_components` has the variances `area[y1]` and `unit[y1]`, and the covariances
    `area[y1, y2]` and `unit[y1, y2]`; `diagnostics` has their correlations.

    Attributes
    ----------
    covariance
        The covariance matrix of the coefficients, in their order.
    area_covariance, unit_covariance
        The covariance matrices of the area effects and of the errors, in the order of the formulas.
    """

    covariance: np.ndarray
    area_covariance: np.ndarray
    unit_covariance: np.ndarray
    _fit: MultivariateFit
    _outcomes: _Outcomes
    _method: str

    diagnose = _checks.diagnose_multivariate
    save = _storage.save

    def _contents(self) -> _storage.Contents:
        surveys = self._outcomes.surveys
        arguments = {
            "formulas": [survey.coding.formula.text for survey in surveys],
            "domain": surveys[0].columns.argument("domain"),
            "method": self._method,
        }
        document = {"arguments": arguments, "coefficients": self._fit.coefficients}
        frame = surveys[0].frame[surveys[0].table_order]
        columns = [name for survey in surveys for name in survey.used_columns]
        return _storage.Contents(_storage.MULTIVARIATE, document, frame, columns)

    @records_warnings
    def predict_means(
        self,
        population: Table,
        *,
        size: str | None = None,
        columns: Mapping[str, str] | None = None,
        domain: LabelColumns | None = None,
        indicators: str | Sequence[str] = "mean",
        confidence: float = 0.95,
        absent_domains: str = "error",
    ) -> FitResult:
        """Predict each area's mean of every outcome, with a second-order MSE.

        Parameters
        ----------
        population, size, columns, domain, indicators, confidence, absent_domains
            As in `NestedErrorModel.predict_means`.

        Returns
        -------
        FitResult
            `indicator` is the outcome's name for its mean, and as in `total:income` for its total.
            Its `details` has `direct`, `direct_variance` and `synthetic`.

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> formulas = ["income ~ age + employed", "members ~ urban"]
        >>> model = sb.multivariate_nested_error(formulas, country.survey, domain="district")
        >>> model.predict_means(country.districts, size="households").estimates["indicator"][:2].to_list()
        ['income', 'members']
        """
        outcomes = self._outcomes
        table = ModelPopulation.read(population, outcomes.surveys, size, columns, domain)
        wanted = Wanted.read(indicators, confidence, has_sizes=table.has_sizes)
        absent_domains = choice("absent_domains", absent_domains, ("error", "fit_only"))
        matched = [
            table.matched(*each, absent_domains)
            for each in zip(outcomes.surveys, outcomes.samples, strict=True)
        ]
        first, means = matched[0], [each.means for each in matched]
        found = predict_multivariate(
            self._fit,
            outcomes.designs,
            outcomes.responses,
            outcomes.domain,
            means,
            first.size,
            first.sample_domain,
        )
        details = {name: getattr(found, name) for name in ("direct", "direct_variance", "synthetic")}
        predicted = [
            Means(
                found.estimate[:, j],
                found.mse[:, j],
                outcome_limits(outcomes.responses[:, j], "mean"),
                {name: values[:, j] for name, values in details.items()},
                outcome=outcome,
            )
            for j, outcome in enumerate(outcomes.names)
        ]
        facts = {"finite population": table.has_sizes, "MSE": "Prasad-Rao"}
        return prediction(
            self,
            predicted,
            wanted,
            population=table,
            n=found.n,
            size=first.size,
            facts=facts,
            errors=found.errors,
        )


@records_warnings
def multivariate_nested_error(
    formulas: Sequence[str],
    data: Table,
    *,
    domain: LabelColumns,
    method: str = "reml",
    missing: str = "error",
) -> MultivariateNestedErrorModel:
    """Fit nested-error models for several outcomes at once, with correlated area effects and errors.

    Parameters
    ----------
    formulas
        One R formula for each outcome; their covariates may differ. At most 12.
    data
        The survey, one row per unit, with every outcome.
    domain
        The column of area labels, or several that are crossed.
    method
        ``"reml"`` or ``"ml"``.
    missing
        ``"drop"`` leaves out the rows that lack any outcome or covariate, and says how many.

    Returns
    -------
    MultivariateNestedErrorModel
        Its `predict_means` gives each area's means.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> formulas = ["income ~ age + employed", "members ~ urban"]
    >>> model = sb.multivariate_nested_error(formulas, sb.example_data().survey, domain="district")
    >>> round(model.diagnostics["unit_correlation[income, members]"], 2)
    -0.13
    """
    restricted = choice("method", method, ("reml", "ml")) == "reml"
    frame = as_frame(data, use=used_columns(domain, formulas=formulas, keep_others=True))
    outcomes = _read_outcomes(formulas, frame, Columns.of(domain), missing)
    fit = fit_multivariate(outcomes.designs, outcomes.responses, outcomes.domain, restricted=restricted)
    names, (n, q), labels = outcomes.names, outcomes.responses.shape, outcomes.surveys[0].domains
    if not fit.converged:
        warn(
            "The search for the covariance matrices did not converge. Use fewer outcomes.", ConvergenceWarning
        )
    if fit.area_rank < q:
        warn(
            f"The area effects' covariance matrix is estimated as singular, with rank {fit.area_rank} of "
            f"{q}: a variance is 0, or some effects are exact combinations of others. MSEs may be too small; "
            "compare with a model for each outcome.",
            BoundaryWarning,
        )
    components: dict[str, float] = {}
    related = {}
    for level, matrix in (("area", fit.area), ("unit", fit.unit)):
        components |= {f"{level}[{name}]": float(matrix[j, j]) for j, name in enumerate(names)}
        for j, k in itertools.combinations(range(q), 2):
            components[f"{level}[{names[j]}, {names[k]}]"] = float(matrix[j, k])
            related[f"{level}_correlation[{names[j]}, {names[k]}]"] = float(correlations(matrix)[j, k])
    terms = [f"{survey.response}: {term}" for survey in outcomes.surveys for term in survey.coding.names]
    residuals = {
        "domain": labels.gather(np.tile(outcomes.domain, q)),
        "fitted": (outcomes.responses - fit.residuals).T.ravel(),
        "residual": fit.residuals.T.ravel(),
        "standardised": (fit.residuals / np.sqrt(np.diag(fit.unit))).T.ravel(),
        "indicator": np.repeat(names, n),
    }
    effects = {
        "domain": pl.concat([labels] * q),
        "effect": fit.effects.T.ravel(),
        "standardised": standardised_effects(fit.effects, np.diag(fit.area), fit.effect_variances).T.ravel(),
        "indicator": np.repeat(names, len(labels)),
    }
    return MultivariateNestedErrorModel(
        title="Multivariate nested-error model",
        facts={
            "formulas": "; ".join(str(survey.coding.formula) for survey in outcomes.surveys),
            "method": method.upper(),
            "domain": outcomes.surveys[0].columns.domain,
            "sampled units": n,
            "sampled areas": len(labels),
        },
        coefficients=coefficient_table(terms, fit.coefficients, fit.covariance),
        covariance=fit.covariance.copy(),
        area_covariance=fit.area.copy(),
        unit_covariance=fit.unit.copy(),
        variance_components=components,
        converged=fit.converged,
        on_boundary=fit.area_rank < q,
        residuals=outcomes.surveys[0].spelt_out(pl.DataFrame(residuals)),
        effects=outcomes.surveys[0].spelt_out(pl.DataFrame(effects)),
        diagnostics=information_criteria(fit.loglikelihood, len(terms) + q * (q + 1), n * q) | related,
        _fit=fit,
        _outcomes=outcomes,
        _method="reml" if restricted else "ml",
    )


def _read_outcomes(formulas: Sequence[str], frame: pl.DataFrame, columns: Columns, missing: str) -> _Outcomes:
    if not isinstance(formulas, list | tuple) or not 1 <= len(formulas) <= _MOST_OUTCOMES:
        raise InputError(
            f"formulas must be a list of at most {_MOST_OUTCOMES} formulas, as in ['y1 ~ x', 'y2 ~ x + z']."
        )
    frame = columns.labelled(frame)
    reserved = [name for text in formulas for name in parse_formula(text, frame).response_columns]
    models = [parse_formula(text, frame, reserved=[*columns.names, *reserved]) for text in formulas]
    names = [model.response_name for model in models]
    if len(set(names)) < len(names):
        raise InputError(f"Each formula needs an outcome of its own, but they have only {listing(names)}.")
    if used := [name for model in models for name in model.covariate_columns if name in names]:
        raise InputError(
            f"{listing(used)} is both an outcome and a covariate. Remove it from the covariates: the model "
            "links the outcomes through their correlations."
        )
    needed = [*columns.crossing().columns, *(name for model in models for name in model.columns)]
    frame = complete_rows(frame, needed, missing=missing, domain=columns.domain)
    surveys, samples, designs, responses = [], [], [], []
    for model in models:
        survey, sample, y = read_survey(model, frame, columns, missing="error")
        try:
            Refitter(sample, FitOptions()).check(y)
        except InputError as error:
            raise InputError(f"For the outcome '{survey.response}': {error}") from None
        surveys.append(survey)
        samples.append(sample)
        designs.append(sample.design[survey.table_order])
        responses.append(y[survey.table_order])
    codes = samples[0].domain[surveys[0].table_order]
    return _Outcomes(surveys, samples, designs, np.column_stack(responses), codes)
