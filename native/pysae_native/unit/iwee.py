"""Survey-weighted variance components: the IWEE method of You, Rao and Kovačević (2003)."""

from __future__ import annotations

import numpy as np

from pysae_native.unit.groups import Groups
from pysae_native.unit.search import minimise_ratio
from pysae_native.unit.shrinkage import Shrinkage, VarianceComponents, solve_coefficients
from pysae_native.unit.sums import GroupedDesign, Sums


def iwee_components(design: GroupedDesign, sums: Sums, *, clustered: bool) -> VarianceComponents:
    """The fixed point of eqs. (17), (21) and (22) of Haslett, Isidro and Jones (2010).

    The ratio λ = σ_v²/σ_e² fixes β by (17) and then σ_e² by (21). With r_g the weighted mean
    residual and V_g = σ_v² + σ_e² δ_g², (22) is at rest where Σ (V_g - r_g²)/V_g² = 0. Solving that
    for λ gives the limit of the iteration, which itself crawls when the limit is near 0.
    """
    alone = Groups(np.arange(design.groups.count))
    degrees = design.weights @ design.factors - design.size @ design.noise

    def state(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = solve_coefficients(sums, Shrinkage(design.noise, alone, ratio, np.zeros(1)))
        return sums.residual_means(coefficients), sums.within_residual(coefficients) / degrees

    def objective(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, unit = state(ratio)
        relative = ratio[:, None] + design.noise
        standardised = residual**2 / (unit[:, None] * relative)
        # The value only ranks fixed points, should there be several: it is the weighted deviance.
        value = np.sum(np.log(relative) + standardised, axis=-1) + design.weights.size * np.log(unit)
        return value, np.sum((1 - standardised) / relative, axis=-1)

    ratio, converged = minimise_ratio(objective, float(np.mean(1 / design.noise)))
    unit = state(ratio)[1]
    return VarianceComponents.one_level(clustered, ratio * unit, unit, converged)
