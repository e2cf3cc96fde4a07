"""Regression estimators that correct their bias: GREG, ratio, post-stratified, RE, MRE and ARE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import InputError, choice, number, records_warnings
from pysae_bridge._tables import Table
from pysae_bridge._unused import warn_unused
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages
from pysae_bridge.design._joint_probabilities import JointProbabilities
from pysae_bridge.design._options import Clusters, SurveyOptions
from pysae_bridge.design._regression import RegressionForm, fit_model
from pysae_bridge.design._replicate_weights import ReplicateWeights
from pysae_bridge.design._table import (
    INTERVALS,
    DesignResult,
    means_or_totals,
    result_fields,
    warn_of_gaps,
    warn_of_lost_replicates,
    warn_of_range,
    warn_of_scale,
)
from pysae_native.design.regression import calibrated_greg, corrected, domain_greg

_TITLES = {
    "domain": "GREG with each domain's own coefficients",
    "calibrated": "GREG by calibrated weights",
    "modified": "Modified GREG (RE)",
    "re": "Modified GREG (RE)",
    "mre": "Modified regression estimator (MRE)",
    "are": "Dampened regression estimator (ARE)",
}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RegressionResult(DesignResult):
    """Design-based regression estimates.

    Attributes
    ----------
    coefficients
        `term, estimate`, after a column `domain` or `region` if each has its own.
    details
        `direct` and `direct_variance` (Hájek) and the details of `direct`; from `greg` also
        `synthetic`, and from `synthetic` also `variance` (without the bias) and `negative_mse`.
    """

    coefficients: pl.DataFrame
    _form: RegressionForm | None = None

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Coefficients": self.coefficients, **super()._tables()}


@records_warnings
def greg(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns | None = None,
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
    method: str = "modified",
    ratio: bool = False,
    variance_factor: str | None = None,
    region: str | None = None,
    dampening: float = 2.0,
    indicators: str | Sequence[str] = "mean",
    intervals: str = "normal",
    confidence: float = 0.95,
    missing: str = "error",
) -> RegressionResult:
    """Predict each domain from a weighted regression, and correct the prediction with its own residuals.

    With `method="domain"`, "y ~ group" is the post-stratified estimator, and "y ~ x" with `ratio=True` the
    ratio estimator.

    Parameters
    ----------
    formula
        The outcome and the covariates, as in R.
    data, domain, weights, strata, cluster, fpc, single_cluster, replicate_weights, joint_probabilities
        As in `direct`.
    where, intervals, confidence, missing
        As in `direct`. `where` also selects the rows of `population`, if these have its columns.
    population, size
        Without `size`, the population's units. With it, a table whose rows each stand for that many units
        and hold their means: one row for each domain, or for each domain and category.
    method
        "modified" (or "re"): shared coefficients, plus the domain's weighted residuals. "mre" scales that
        correction by N / N̂, and "are" dampens it where N̂ < N. "domain": each domain's own coefficients.
        "calibrated": the domain's weighted sum, under weights calibrated to the national totals.
    ratio
        Fit y = R x with variance proportional to x, for "y ~ x" or "y ~ x:group".
    variance_factor
        A column to which the model's variance is proportional.
    region
        A column of `population`: domains share coefficients within their region, not the nation.
    dampening
        The exponent h of "are".
    indicators
        "mean", "total" or both.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> result = sb.greg(
    ...     "income ~ education + employed", country.survey, domain="region", population=country.census,
    ...     weights="weight", cluster="village", method="mre",
    ... )
    >>> result.estimates.height, result.coefficients["term"][1]
    (3, 'educationsecondary')
    """
    method = choice("method", method, _TITLES)
    intervals = choice("intervals", intervals, INTERVALS)
    wanted = means_or_totals(indicators)
    dampening = number("dampening", dampening, at_least=0)
    if method != "are" and dampening != 2:
        warn_unused("It belongs to method='are'.", dampening=dampening)
    if method == "domain" and region is not None:
        raise InputError("method='domain' fits each domain by itself. Leave region= out, or use 'modified'.")
    if method in ("domain", "calibrated") and isinstance(weights, Calibration):
        raise InputError(f"method='{method}' calibrates the weights itself. Pass the design's weights.")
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
    form = RegressionForm(formula, ratio, variance_factor, region, per_domain=method == "domain")
    fitted = fit_model(form, data, population, size, options)
    regression = fitted.regression
    if method != "mre":
        warn_of_scale(regression.domains.estimated_size, regression.model.size)
    if method == "domain":
        total = domain_greg(regression)
    elif method == "calibrated":
        total = calibrated_greg(regression)
    else:
        total = corrected(
            regression, "mre" if method == "mre" else "are" if method == "are" else "re", dampening
        )
    rows = fitted.rows(total, wanted, synthetic=(regression.synthetic, 1))
    warn_of_gaps(fitted.survey, {name: part.value for name, part in rows.items()})
    warn_of_range(fitted.survey, rows)
    warn_of_lost_replicates(fitted.survey, rows)
    return RegressionResult(
        title=_TITLES[method],
        facts={
            "method": method,
            **({"dampening": dampening} if method == "are" else {}),
            "intervals": intervals,
            "confidence": confidence,
            **fitted.facts,
        },
        coefficients=fitted.coefficients,
        **result_fields(fitted.survey, rows, [fitted.outcome], confidence, intervals, kind="direct"),
    )
