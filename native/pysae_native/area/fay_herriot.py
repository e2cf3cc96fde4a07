"""The estimators of the Fay-Herriot model, and their MSEs, also for few areas or a small area variance.

Equation numbers are those of Molina, Rao and Datta (2015). Arrays cover all rows, sampled or not.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from pysae_native.area.independent import Independent
from pysae_native.area.jackknife import Jackknife, equal_weights, jackknife
from pysae_native.area.likelihood import Likelihood, ModelFit, fit_at, fit_model
from pysae_native.area.moments import moment_accuracy
from pysae_native.area.mse import MseTerms, coefficient_term, second_order_mse
from pysae_native.area.search import Maximum, Rule, SearchOutcome
from pysae_native.area.variance_rules import AdjustedMaximum, MomentRule, area_effects_test, scaled_noise

# Whether the likelihood is the restricted one, and the rule that finds the area variance.
SINGLE_METHODS: dict[str, tuple[bool, Rule]] = {
    "reml": (True, Maximum()),
    "ml": (False, Maximum()),
    "fay_herriot": (True, MomentRule("fay_herriot")),
    "prasad_rao": (True, MomentRule("prasad_rao")),
    "aml": (False, AdjustedMaximum("li_lahiri")),
    "areml": (True, AdjustedMaximum("li_lahiri")),
    "aml_yl": (False, AdjustedMaximum("yoshimori_lahiri")),
    "areml_yl": (True, AdjustedMaximum("yoshimori_lahiri")),
}


@dataclass(frozen=True, eq=False)
class Branch(SearchOutcome):
    """Which single `method` a combined one fell on, and whether the REML estimate was 0."""

    method: str = "reml"
    reml_is_zero: bool = False


@dataclass(frozen=True)
class CombinedRule:
    """REML, unless the data show no area effects.

    pretest    A = 0 if the test at level `alpha` does not reject     section 4
    pt_aml     adjusted ML if it does not reject, or REML gives 0     (6.1)
    reml_aml   adjusted ML if REML gives 0                            (6.2)
    """

    method: str
    alpha: float

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        reml = Maximum()(likelihood)
        zero = bool(reml.parameters[0] == 0)
        if not zero and (self.method == "reml_aml" or finds_effects(likelihood, self.alpha)):
            return Branch(reml.parameters, reml.converged, reml.iterations, reml.point)
        if self.method == "pretest":
            return Branch(np.zeros(1), reml_is_zero=zero)
        full = copy.copy(likelihood)
        full.restricted = False
        found = AdjustedMaximum("li_lahiri")(full)
        return Branch(found.parameters, found.converged, found.iterations, method="aml", reml_is_zero=zero)


def finds_effects(likelihood: Likelihood, alpha: float) -> bool:
    """Whether the test for area effects rejects at this level."""
    return bool((area_effects_test(likelihood).p_value or 0.0) < alpha)


def fit_fay_herriot(
    direct: np.ndarray, design: np.ndarray, structure: Independent, method: str = "reml", alpha: float = 0.2
) -> ModelFit:
    """Fit by one of `SINGLE_METHODS`, or by "pretest", "pt_aml" or "reml_aml"."""
    restricted, rule = SINGLE_METHODS.get(method) or (True, CombinedRule(method, alpha))
    return fit_model(direct, design, structure, restricted=restricted, rule=rule)


def fewest_areas(method: str, n_coefficients: int) -> int:
    """The number of sampled areas below which the estimator does not exist.

    For large A the likelihood falls as A^(-m / 2), or A^(-(m - p) / 2) if restricted, and Li and Lahiri's
    factor A must not outgrow that.
    """
    needed = {"aml": 3, "pt_aml": 3, "reml_aml": 3, "areml": n_coefficients + 3}
    return max(n_coefficients + 1, needed.get(method, 0))


def method_used(fit: ModelFit, method: str) -> str:
    """The single method behind a fit."""
    return fit.optimum.method if isinstance(fit.optimum, Branch) else method


def usual_mse(fit: ModelFit, method: str) -> MseTerms:
    """g1 + g2 + 2 g3 - B^2 bias, with the variance and bias of the method's estimator: (3.2), (5.1), (6.3).

    With S = sum (A + psi)^-2 and T = tr(Q X' V^-2 X), a likelihood estimator has the variance 2 / S. Its
    bias is -T / S if the likelihood is the full one, plus 2 / (A S) under Li and Lahiri's adjustment.
    """
    method, area_variance = method_used(fit, method), float(fit.parameters[0])
    noise = scaled_noise(fit.point.likelihood)
    if method in ("fay_herriot", "prasad_rao"):
        variance, bias = moment_accuracy(method, area_variance, noise)
        return second_order_mse(fit, variance=variance, bias=bias)
    variance = 2 / float(np.sum((area_variance + noise) ** -2.0))
    bias = 0.0 if SINGLE_METHODS[method][0] else -float(fit.point.design_traces()[0]) * variance / 2
    if method in ("aml", "areml"):
        bias += variance / area_variance
    return second_order_mse(fit, variance=variance, bias=bias)


def reduced_mse(fit: ModelFit, usual: np.ndarray, alpha: float | None = None) -> np.ndarray:
    """The MSE of the synthetic estimator at A = 0 when the data show no area effects, and `usual` otherwise.

    Without `alpha` that is when the estimate of A is 0: (3.3) and (6.4). With it, also when the test at
    that level does not reject: (4.1) and (6.5).
    """
    zero = fit.parameters[0] == 0 or (isinstance(fit.optimum, Branch) and fit.optimum.reml_is_zero)
    if not zero and (alpha is None or finds_effects(fit.point.likelihood, alpha)):
        return usual
    if fit.parameters[0] > 0:
        fit = fit_at(fit.direct, fit.design, fit.structure, np.zeros(1))
    return coefficient_term(fit)


def fit_without(fit: ModelFit, row: int) -> ModelFit:
    """The same fit with one area treated as unsampled."""
    structure = fit.structure
    assert isinstance(structure, Independent)
    noise = structure.sampling_variance.copy()
    noise[row] = np.nan
    reduced = Independent(noise, np.sqrt(structure.squared_scale))
    return fit_model(fit.direct, fit.design, reduced, restricted=fit.restricted, rule=fit.rule)


def jackknife_mse(fit: ModelFit) -> Jackknife:
    """The jackknife of Jiang, Lahiri and Wan (2002), with both A and beta fitted without the deleted area."""
    rows = np.flatnonzero(fit.structure.sampled)

    def without(deleted: int) -> tuple[np.ndarray, np.ndarray]:
        reduced = fit_without(fit, rows[deleted])
        covariance = fit.structure.at(reduced.parameters)
        residuals = np.nan_to_num(fit.direct - reduced.synthetic)[:, None]
        effects = covariance.multiply(covariance.solve(residuals))[:, 0]
        return reduced.synthetic + effects, covariance.prediction_variance()

    return jackknife(fit.estimate, fit.covariance.prediction_variance(), without, equal_weights(rows.size))
