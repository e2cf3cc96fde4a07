"""`logistic_mixed`: the unit-level model for a yes-or-no outcome."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    InputError,
    number,
    records_warnings,
    whole_number,
)
from pysae_bridge._results import Fit, coefficient_table
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns, where
from pysae_bridge.formula import parse_formula, used_columns
from pysae_bridge.unit import _checks, _proportions, _storage
from pysae_bridge.unit._description import effect_columns
from pysae_bridge.unit._logistic_checks import checked_fit
from pysae_bridge.unit._survey import Columns, UnitSurvey, read_survey
from pysae_native.unit.diagnostics import binomial_statistics, pearson_residuals
from pysae_native.unit.logistic import LogisticFit, LogisticModel
from pysae_native.unit.logistic_clusters import ClusteredLogisticModel
from pysae_native.unit.logistic_weights import Selection, estimate_selection
from pysae_native.unit.model import Sample

_MOST_NODES, _FEWEST_NESTED_NODES = 100, 10


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LogisticMixedModel(Fit):
    """A unit-level logistic mixed model, as `logistic_mixed` returns it.

    `coefficients`, `effects` and `variance_components` are on the scale of the log odds. `residuals` has
    probabilities as `fitted`, and Pearson's residuals as `standardised`. With weights, the coefficients are
    the population's, while the effects, residuals and likelihood describe the sample.

    Attributes
    ----------
    covariance
        The covariance matrix of the coefficients, in their order.
    cluster_effects
        `domain, cluster, effect, standardised`; empty without clusters.
    """

    covariance: np.ndarray
    cluster_effects: pl.DataFrame = field(default_factory=pl.DataFrame)
    _fit: LogisticFit
    _model: LogisticModel
    _selection: Selection | None
    _survey: UnitSurvey
    _sample: Sample  # its weights are the trials
    _survey_weights: np.ndarray | None
    _successes: np.ndarray
    _arguments: dict[str, Any]  # with which `logistic_mixed` repeats the fit

    predict = _proportions.predict
    diagnose = _checks.diagnose_logistic
    save = _storage.save

    def _contents(self) -> _storage.Contents:
        survey, trials = self._survey, self._arguments["trials"]
        document: dict[str, Any] = {
            "arguments": self._arguments,
            "coefficients": self.coefficients["estimate"].to_numpy(),
        }
        if len(survey.columns.given) > 1:
            # Version 1 of the file has no weights, clusters or identifiers. This entry makes it version 2.
            document["errors"] = "binomial"
        columns = [*survey.used_columns, *([] if trials is None else [trials])]
        return _storage.Contents(_storage.LOGISTIC, document, survey.frame[survey.table_order], columns)


@records_warnings
@one_blas_thread()
def logistic_mixed(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    weights: str | None = None,
    cluster: LabelColumns | None = None,
    trials: str | None = None,
    household_id: str | None = None,
    quadrature: int = 15,
    missing: str = "error",
) -> LogisticMixedModel:
    """Fit logit P(y = 1) = x'β + u_area + v_cluster to a survey, by maximum likelihood.

    Parameters
    ----------
    formula
        An R formula whose outcome is 0 or 1, or true or false, as in ``"I(income < 5000) ~ age"``.
    data
        The survey, one row per unit, or per cell with `trials`.
    domain
        The column of area labels, or several that are crossed.
    weights
        The column of survey weights, which correct the model where the chance of selection is related to the
        outcome. With `trials`, the weight of each unit in the row.
    cluster
        The column of cluster labels. Clusters lie within areas, and get effects of their own.
    trials
        A column with the number of units in each row. The outcome then counts those with y = 1.
    household_id
        A column of identifiers, which the residuals carry.
    quadrature
        The number of adaptive quadrature nodes. 1 is Laplace's approximation, lme4's default. With
        `cluster`, each level gets half of them.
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
    if cluster is not None and nodes < _FEWEST_NESTED_NODES:
        raise InputError(
            "With cluster=, the areas and the clusters get half of the quadrature= nodes each, so it must "
            f"be at least {_FEWEST_NESTED_NODES}. Leave it out."
        )
    use = used_columns(
        domain, cluster, household_id, numbers=[trials, weights], formulas=formula, keep_others=True
    )
    frame, also = as_frame(data, use=use), () if trials is None else (trials,)
    columns = Columns.of(domain, cluster, weights=weights, household_id=household_id)
    require_columns(frame, also, "trials")
    parsed = parse_formula(formula, frame, reserved=[*columns.names, trials])
    survey, sample, y = read_survey(parsed, frame, columns, missing=missing, also=also, spare=1)
    counts = _trials(survey, y, trials)
    if sample.cluster is None:
        model = LogisticModel(sample.design, sample.domain, counts, nodes)
    else:
        model = ClusteredLogisticModel(sample.design, sample.domain, counts, nodes // 2, sample.cluster)
    fit = checked_fit(model, survey, sample, y, counts)
    cells = model.cells.total(y)
    coefficients, covariance = fit.coefficients, model.covariance(fit, cells)
    effects, selection = model.describe(fit, cells), None
    method = "ML, Laplace" if nodes == 1 else f"ML, adaptive quadrature with {nodes} nodes"
    diagnostics = binomial_statistics(fit, y, counts, 1 if cluster is None else 2)
    if sample.weights is not None:
        selection = estimate_selection(sample, y, counts, fit, effects.areas)
        if not selection.converged:
            raise InputError(
                f"The model cannot be corrected for weights='{weights}': a few units have nearly all the "
                "weight of their areas or categories. Trim the largest weights, or merge rare categories."
            )
        coefficients, covariance = (
            coefficients + selection.shift.coefficients,
            covariance + selection.covariance,
        )
        method += ", corrected for selection"
        diagnostics["selection_area_variance"] = selection.area_variance

    components, cluster_effects = {"area": fit.spread**2}, pl.DataFrame()
    facts = {"formula": str(parsed), "method": method, **survey.facts(sample)}
    facts["sampled units"] = int(counts.sum())
    if survey.clusters is not None:
        components["cluster"] = fit.cluster_spread**2
        cluster_effects = survey.cluster_table(sample, _effects(effects.clusters, fit.cluster_spread))
    residuals = {"fitted": effects.fitted, "residual": y / counts - effects.fitted}
    residuals["standardised"] = pearson_residuals(y, counts, effects.fitted)
    arguments = {option: columns.argument(option) for option in columns.given}
    return LogisticMixedModel(
        title="Logistic mixed model",
        facts=facts,
        coefficients=coefficient_table(survey.coding.names, coefficients, covariance),
        covariance=covariance,
        variance_components=components,
        converged=fit.converged and fit.finite,
        on_boundary=0 in components.values(),
        residuals=survey.residual_table(residuals),
        effects=survey.area_table(_effects(effects.areas, fit.spread)),
        cluster_effects=cluster_effects,
        diagnostics=diagnostics,
        _fit=fit,
        _model=model,
        _selection=selection,
        _survey=survey,
        _sample=replace(sample, weights=counts),
        _survey_weights=sample.weights,
        _successes=y,
        _arguments={"formula": parsed.text, **arguments, "trials": trials, "quadrature": nodes},
    )


def _effects(moments: np.ndarray, spread: float) -> dict[str, np.ndarray]:
    return effect_columns(moments[0], moments[1], spread**2)


def _trials(survey: UnitSurvey, y: np.ndarray, trials: str | None) -> np.ndarray:
    """The number of units in each row, of which y must be a count."""
    counts = np.ones(y.size)
    if trials is not None:
        counts = numeric_column(survey.frame, trials, "trials", areas=survey.areas, sign="positive")
        if (bad := counts % 1 != 0).any():
            raise InputError(
                f"trials='{trials}' must count units, but is no whole number in {where(bad, survey.areas)}. "
                "Give survey weights as weights=."
            )
    if (bad := (y % 1 != 0) | (y < 0) | (y > counts)).any():
        rule = "0 or 1" if trials is None else f"a whole number from 0 to '{trials}'"
        raise InputError(
            f"The outcome '{survey.response}' must be {rule}, but is not in {where(bad, survey.areas)}; the "
            f"first such value is {y[bad][0]:g}. Recode it, as in I(y == 2); for counts, give trials=."
        )
    return counts
