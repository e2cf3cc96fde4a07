"""How well the variance components are known: the covariance and bias that a second-order MSE needs.

Components are ordered (area, cluster, unit); a level that the model lacks has zeros.
"""

from __future__ import annotations

import numpy as np

from pysae_native.unit.fitting import Refitter, covariance_parts, shrinkage_of
from pysae_native.unit.model import Parameters, Sample
from pysae_native.unit.sums import GroupedDesign


def component_moments(refitter: Refitter, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (3, 3) and the bias (3,) of the estimated components.

    REML and ML take the inverse of the information, and ML its bias, from Datta and Lahiri (2000).
    Henderson's covariance is exact (Prasad and Rao 1990). The others have no published one, and
    take the inverse information of the weighted group means that they are computed from. IWEE and
    PWIGLS, like ML, make no allowance for the coefficients, and take ML's bias too.
    """
    sample, method = refitter.sample, refitter.options.method
    present = np.flatnonzero([refitter.options.has_area_effect(sample), sample.cluster is not None, True])
    block = np.ix_(present, present)
    covariance, bias = np.zeros((3, 3)), np.zeros(3)
    if method == "henderson":
        covariance[block] = refitter.henderson.covariance(parameters.variances[present])
        return covariance, bias
    design = refitter.unweighted if method in ("reml", "ml") else refitter.grouped(parameters.factors(sample))
    information = _information(design, sample, parameters)[block]
    covariance[block] = parameters.unit_variance**2 * np.linalg.inv(information)
    if method in ("ml", "iwee", "pwigls"):
        parts = covariance_parts(refitter.basis_influence(parameters, weighted=False), sample, sample.factors)
        precision = np.linalg.inv(np.tensordot(parameters.variances, parts, axes=1))
        bias = -0.5 * covariance @ np.sum(precision * parts, axis=(1, 2))
    return covariance, bias


def _information(design: GroupedDesign, sample: Sample, parameters: Parameters) -> np.ndarray:
    """σ_e⁴·tr(V⁻¹V_jV⁻¹V_k)/2. In a domain, the group means have inverse covariance diag(h) - s·hh'."""
    shrinkage = shrinkage_of(parameters, design, sample.parents)
    total = sample.parents.total
    h, remainder = shrinkage.precision[0], shrinkage.area_remainder[0]
    s = parameters.area_variance / parameters.unit_variance * remainder
    diagonals = {1: np.ones_like(h), 2: design.noise}
    traces = np.empty((3, 3))
    traces[0, 0] = np.sum((total(h) * remainder) ** 2)
    for j, p in diagonals.items():
        traces[0, j] = traces[j, 0] = np.sum(total(h**2 * p) * remainder**2)
        for k, q in diagonals.items():
            shared = s**2 * total(h**2 * p) * total(h**2 * q) - 2 * s * total(h**3 * p * q)
            traces[j, k] = np.sum(h**2 * p * q) + shared.sum()
    traces[2, 2] += design.weights.size - design.groups.count
    return traces / 2
