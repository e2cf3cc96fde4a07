"""Fitting the logistic mixed model, and refusing or doubting the samples that cannot support it."""

from __future__ import annotations

import numpy as np

from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    listing,
    warn,
)
from pysae_bridge._tables import where
from pysae_bridge.unit._description import ZERO_AREA_VARIANCE, ZERO_CLUSTER_VARIANCE
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.logistic import LARGEST_SPREAD, LogisticFit, LogisticModel
from pysae_native.unit.logistic_clusters import ClusteredLogisticModel
from pysae_native.unit.model import Sample
from pysae_native.unit.separation import find_separation, separates_within


def checked_fit(
    model: LogisticModel, survey: UnitSurvey, sample: Sample, y: np.ndarray, counts: np.ndarray
) -> LogisticFit:
    """The fit to `y` successes in `counts` trials."""
    cells = model.cells.total(y)
    _check_identified(model, survey, sample, y, counts)
    if model.runs_off(cells):
        _refuse_separation(survey, sample, y, counts)
    fit = model.fit(cells)
    if max(fit.spread, fit.cluster_spread) > LARGEST_SPREAD:
        _doubt_large_effects(fit, survey, sample, y, counts)
    if not (fit.converged and fit.finite):
        warn("The fit did not converge. Use fewer covariates, or more quadrature= nodes.", ConvergenceWarning)
    if fit.spread == 0:
        warn(ZERO_AREA_VARIANCE, BoundaryWarning)
    if sample.cluster is not None and fit.cluster_spread == 0:
        warn(ZERO_CLUSTER_VARIANCE, BoundaryWarning)
    return fit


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
        level = "area" if sample.cluster is None else "cluster"
        raise InputError(
            f"The {level}s separate '{survey.response}': it never varies within one, so the {level} variance "
            f"has no finite estimate. Use larger {level}s, or an area-level model."
        )
    if model.area_level_parameters() >= sample.n_domains:
        raise InputError(
            f"The sample has {sample.n_domains} areas, and the model as many parameters that describe whole "
            "areas (the intercept is one), so the area variance cannot be estimated. Drop covariates that "
            "are constant within areas."
        )
    if isinstance(model, ClusteredLogisticModel) and model.cluster_level_parameters() >= sample.n_clusters:
        raise InputError(
            f"The {sample.n_clusters} clusters of the {sample.n_domains} areas leave no variation between "
            "clusters of one area, so their two variances cannot be told apart. Leave out cluster=."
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
    level, spread = (
        ("area", fit.spread) if fit.spread > fit.cluster_spread else ("cluster", fit.cluster_spread)
    )
    if separates_within(sample.groups, sample.design @ fit.coefficients, y, counts):
        terms = listing(survey.coding.formula.term_labels, 8)
        raise InputError(
            f"Separation: within each {level} the terms {terms} predict '{survey.response}' without error, "
            f"so the coefficients and the {level} variance have no usable estimate. Remove the covariate "
            f"that determines the outcome, or use larger {level}s."
        )
    warn(
        f"The {level} effects have a standard deviation of {spread:.3g} in log odds, so the {level}s nearly "
        f"separate '{survey.response}'. Above {LARGEST_SPREAD:g} the fit is unstable and its integrals lose "
        f"accuracy. Add covariates that describe {level}s, or use larger {level}s.",
        EstimateWarning,
    )
