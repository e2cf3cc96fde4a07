"""Synthetic estimators: each domain predicted from what holds in the nation or its region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import EstimateWarning, InputError, choice, records_warnings, warn
from pysae_bridge._tables import Table
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages
from pysae_bridge.design._greg import RegressionResult
from pysae_bridge.design._joint_probabilities import JointProbabilities
from pysae_bridge.design._options import Clusters, SurveyOptions
from pysae_bridge.design._regression import RegressionForm, fit_model
from pysae_bridge.design._replicate_weights import ReplicateWeights
from pysae_bridge.design._table import (
    areas_named,
    means_or_totals,
    result_fields,
    warn_of_lost_replicates,
    warn_of_range,
)
from pysae_native.design import regression as native
from pysae_native.design.direct import DomainEstimate


@records_warnings
def synthetic(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    population: Table,
    size: str | None = None,
    weights: str | Calibration | None = None,
    strata: LabelColumns | None = None,
    cluster: Clusters = None,
    fpc: Stages = None,
    single_cluster: str = "error",
    replicate_weights: ReplicateWeights | None = None,
    joint_probabilities: JointProbabilities | Table | None = None,
    where: str | None = None,
    ratio: bool = False,
    variance_factor: str | None = None,
    region: str | None = None,
    predictive: bool = False,
    mse: str = "averaged",
    classes: str | None = None,
    indicators: str | Sequence[str] = "mean",
    confidence: float = 0.95,
    missing: str = "error",
) -> RegressionResult:
    """Predict each domain, sampled or not, from a weighted regression on the whole sample.

    "y ~ 1" is the estimator by counts, "y ~ group" by groups, "y ~ x" with `ratio=True` by ratio, and any
    other formula by regression. The estimates are stable, and biased where a domain departs from the model.

    Parameters
    ----------
    formula, data, domain, population, size, weights, strata, cluster, fpc, single_cluster
        As in `greg`.
    replicate_weights, joint_probabilities, where, ratio, variance_factor, region, indicators, confidence,
    missing
        As in `greg`.
    predictive
        Keep the observed values and predict only the other units, so that a fully sampled domain is exact.
    mse
        "unbiased" or "simplified" compare each estimate with the direct one; they are unstable, often
        negative, and missing for an unsampled domain. "averaged" is the mean of the first over a class of
        domains. A negative value is kept and flagged, and gives no interval.
    classes
        A column of `population` with the classes of "averaged". By default all domains form one.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> result = sb.synthetic(
    ...     "income ~ education", country.survey, domain="district", population=country.census,
    ...     weights="weight", strata="district", cluster="village",
    ... )
    >>> result.estimates.height, result.estimates["estimate"].null_count()
    (60, 0)
    """
    mse = choice("mse", mse, ("averaged", "unbiased", "simplified"))
    wanted = means_or_totals(indicators)
    if classes is not None and mse != "averaged":
        raise InputError(f"classes= applies to mse='averaged', not to '{mse}'. Leave one of them out.")
    options = SurveyOptions(
        domain=domain,
        weights=weights,
        strata=strata,
        cluster=cluster,
        fpc=fpc,
        single_cluster=single_cluster,
        replicate_weights=replicate_weights,
        joint_probabilities=joint_probabilities,
        where=where,
        missing=missing,
    )
    form = RegressionForm(formula, ratio, variance_factor, region)
    fitted = fit_model(form, data, population, size, options, classes)
    members, _ = fitted.population.groups(classes, "classes")
    found = native.synthetic(fitted.regression, predictive=bool(predictive), classes=members)
    error = {"averaged": found.averaged, "unbiased": found.unbiased, "simplified": found.simplified}[mse]
    labels = fitted.survey.labels
    advice = "Use larger classes" if mse == "averaged" else "mse='averaged' is steadier"
    if (error < 0).any():
        warn(
            f"The {mse} MSE estimate is negative in {areas_named(labels, error < 0)}, where there is no CV "
            f"or interval: the bias is too small to show against the direct estimates' noise. {advice}; "
            "`.details['variance']` is a lower limit.",
            EstimateWarning,
        )
    if (low := (error >= 0) & (error < found.variance)).any():
        warn(
            f"The {mse} MSE estimate is below the estimator's own variance in {areas_named(labels, low)}, so "
            f"the CV and interval there are too small. {advice}; `.details['variance']` is a lower limit.",
            EstimateWarning,
        )
    if np.isnan(error).any():
        warn(
            f"The {mse} MSE cannot be estimated in {areas_named(labels, np.isnan(error))}, for want of a "
            f"direct estimate with a variance. {advice}.",
            EstimateWarning,
        )
    total = DomainEstimate(found.estimate, error, found.influence)
    rows = fitted.rows(total, wanted, variance=(found.variance, 2), negative_mse=(error < 0, 0))
    warn_of_range(fitted.survey, rows)
    warn_of_lost_replicates(fitted.survey, rows)
    return RegressionResult(
        title="Synthetic estimates" + ", predictive form" * bool(predictive),
        facts={"mse": mse, "confidence": confidence, **fitted.facts},
        coefficients=fitted.coefficients,
        _form=fitted.form,
        **result_fields(fitted.survey, rows, [fitted.outcome], confidence, kind="synthetic"),
    )
