"""The nested-error model: its data, its options and its fitted form.

    T(y_i) = x_i'β + u_d + v_c + e_i,    u ~ N(0, σ_u²),  v ~ N(0, σ_v²),  e_i ~ N(0, k_i σ_e²)

for unit i of cluster c in domain d. Battese, Harter and Fuller (1988) have no v; Elbers, Lanjouw
and Lanjouw (2003) have no u; the two-fold model has both.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups
from pysae_native.unit.transformations import POWER_FAMILIES, Transformation

METHODS = ("reml", "ml", "henderson", "iwee", "ell", "survey_regression", "pwigls")
ONE_LEVEL_METHODS = ("iwee", "ell", "survey_regression", "pwigls")
VARIANCE_BOUNDS = ("fixed", "estimated")

#: Under a negative Box-Cox power, incomes are capped at this multiple of the survey's largest.
CEILING_MULTIPLE = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Everything about the survey but its response. Rows may be in any order."""

    design: np.ndarray  # (n, p), of full column rank
    domain: np.ndarray  # (n,) codes 0..n_domains-1, all in use
    cluster: np.ndarray | None = None  # (n,) codes 0..n_clusters-1, each inside one domain
    weights: np.ndarray | None = None  # (n,) survey weights
    variance_factor: np.ndarray | None = None  # (n,) the known k_i
    variance_design: np.ndarray | None = None  # (n, q) covariates of ELL's variance model

    @cached_property
    def groups(self) -> Groups:
        """Units by the finest level: clusters if there are any, else domains."""
        return Groups(self.domain if self.cluster is None else self.cluster)

    @cached_property
    def parents(self) -> Groups:
        """The finest groups by domain."""
        codes = np.empty(self.groups.count, dtype=np.intp)
        codes[self.groups.codes] = self.domain
        return Groups(codes)

    @property
    def n_domains(self) -> int:
        return self.parents.count

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster is None else self.groups.count

    @property
    def cluster_domain(self) -> np.ndarray:
        return self.parents.codes[: self.n_clusters]

    @cached_property
    def factors(self) -> np.ndarray:
        return np.ones(len(self.design)) if self.variance_factor is None else self.variance_factor

    @cached_property
    def relative_weights(self) -> np.ndarray:
        """Survey weights with mean 1."""
        return np.ones(len(self.design)) if self.weights is None else self.weights / self.weights.mean()


@dataclass(frozen=True)
class FitOptions:
    """How to fit. With survey weights, reml, ml and henderson give the pseudo-EBLUP."""

    method: str = "reml"
    transform: str = "none"
    parameter: float | None = None  # the power, or shifted_log's constant; None chooses it by REML
    shift: float | None = 0.0  # None applies `shift_for` to each response
    interval: tuple[float, float] | None = None  # where to look for the parameter
    search: str = "exact"  # or "emdi": Brent's method with that package's tolerance and intervals
    area_effect: bool = True  # False leaves cluster effects alone in the model
    # Options of the variance model. A stored checkpoint is recognised by this class's repr, so they are left
    # out of it: checkpoints from before they existed must still match.
    variance_bounds: str = field(default="fixed", repr=False)
    variance_shift: float = field(default=0.0, repr=False)  # δ, added to the squared residuals

    @property
    def scales_variances(self) -> bool:
        """Whether a variance model is scaled to the pooled variance, as all are but ELL's original."""
        return self.method != "ell" or self.variance_bounds != "fixed" or self.variance_shift > 0

    @property
    def estimates_parameter(self) -> bool:
        return self.parameter is None and self.transform in (*POWER_FAMILIES, "shifted_log")

    @property
    def estimates_transformation(self) -> bool:
        chooses_shift = self.shift is None and self.transform != "none"
        return self.estimates_parameter or chooses_shift or self.transform == "ordered_quantile"

    def has_area_effect(self, sample: Sample) -> bool:
        return sample.cluster is None or (self.area_effect and self.method not in ONE_LEVEL_METHODS)


@dataclass(frozen=True, eq=False)
class Heteroscedasticity:
    """ELL's model of the unit variance: Haslett, Isidro and Jones (2010), eqs. (11) to (13)."""

    coefficients: np.ndarray  # (q,) α
    covariance: np.ndarray  # (q, q)
    bound: float  # A
    residual_variance: float  # σ_r²
    floor: float = 0.0  # B

    def variance(self, design: np.ndarray) -> np.ndarray:
        """A·s·(1 + σ_r²(1 - s)(1 - 2s)/2) + B(1 - s), with s = C/(1 + C) and C = exp(z'α).

        The second-order term can turn the sum negative when σ_r² > 16, so it is
        not allowed to take away more than 99% of the first.
        """
        share = expit(design @ self.coefficients)
        correction = 1 + 0.5 * self.residual_variance * (1 - share) * (1 - 2 * share)
        return self.bound * share * np.maximum(correction, 0.01) + self.floor * (1 - share)


@dataclass(frozen=True, eq=False)
class Parameters:
    """One fit, as a predictor needs it, on the transformed scale. A missing level has variance 0.

    Given the sample, u_d ~ N(area_effect, area_effect_variance), and given u_d too,
    v_c ~ N(cluster_effect - cluster_shrinkage·(u_d - area_effect), cluster_effect_variance).
    The cluster arrays are empty in a model without clusters.
    """

    transformation: Transformation
    coefficients: np.ndarray  # (p,)
    area_variance: float
    cluster_variance: float
    unit_variance: float  # under a variance model, the sample's mean unit variance
    area_effect: np.ndarray  # (n_domains,)
    area_effect_variance: np.ndarray
    area_shrinkage: np.ndarray
    cluster_effect: np.ndarray  # (n_clusters,)
    cluster_effect_variance: np.ndarray
    cluster_shrinkage: np.ndarray
    heteroscedasticity: Heteroscedasticity | None = None
    converged: bool = True

    @property
    def variances(self) -> np.ndarray:
        """The area, cluster and unit variances."""
        return np.array([self.area_variance, self.cluster_variance, self.unit_variance])

    def factors(self, sample: Sample) -> np.ndarray:
        """Each sample unit's error variance over `unit_variance`."""
        if self.heteroscedasticity is None or sample.variance_design is None:
            return sample.factors
        return self.heteroscedasticity.variance(sample.variance_design) / self.unit_variance


@dataclass(frozen=True, eq=False)
class UnitFit:
    """A fit together with the data that a bootstrap needs to repeat it."""

    parameters: Parameters
    sample: Sample
    options: FitOptions
    response: np.ndarray  # (n,) on the original scale
    covariance: np.ndarray  # (p, p) of the coefficients
    loglikelihood: float | None  # of the unweighted fit to T(y); restricted under REML
    search_interval: tuple[float, float] | None = None  # where the transformation's parameter was sought

    @property
    def converged(self) -> bool:
        return self.parameters.converged

    @cached_property
    def transformed(self) -> np.ndarray:
        return self.parameters.transformation.forward(self.response)

    @cached_property
    def unit_variances(self) -> np.ndarray:
        return self.parameters.unit_variance * self.parameters.factors(self.sample)

    @cached_property
    def fitted(self) -> np.ndarray:
        """x'β plus the predicted effects."""
        sample, parameters = self.sample, self.parameters
        fitted = sample.design @ parameters.coefficients + parameters.area_effect[sample.domain]
        return fitted if sample.cluster is None else fitted + parameters.cluster_effect[sample.cluster]

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.transformed - self.fitted

    @property
    def ceiling(self) -> float:
        """The cap on predicted incomes, for a transformation under which they grow without limit."""
        shift = self.parameters.transformation.shift
        return CEILING_MULTIPLE * (float(self.response.max()) + shift) - shift

    @property
    def effect_variances(self) -> np.ndarray:
        """For each of the sample's groups, the variance of the sum of its effects, given the sample."""
        parameters = self.parameters
        area = parameters.area_effect_variance[self.sample.parents.codes]
        if self.sample.cluster is None:
            return area
        return parameters.cluster_effect_variance + (1 - parameters.cluster_shrinkage) ** 2 * area

    def residual_pools(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Area, cluster and unit residuals to resample from, each with mean 0 and variance 1.

        Group residuals are plain means, not shrunken ones, as in Elbers, Lanjouw and Lanjouw
        (2003). A level that the model lacks has an empty pool.
        """
        sample, parameters = self.sample, self.parameters
        marginal = self.transformed - sample.design @ parameters.coefficients
        means = sample.groups.total(marginal) / sample.groups.sizes
        area = cluster = np.empty(0)
        if self.options.has_area_effect(sample):
            area = _standardise(sample.parents.total(means) / sample.parents.sizes)
        if sample.cluster is not None:
            cluster = _standardise(means - sample.parents.spread(parameters.area_effect))
        return area, cluster, _standardise(self.residuals / np.sqrt(self.unit_variances))


def _standardise(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)
