"""Moran's and Geary's tests of spatial autocorrelation, under randomisation. Cliff and Ord (1981)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr


@dataclass(frozen=True)
class Autocorrelation:
    """`deviate` is the statistic standardised so that it is positive when neighbours are alike.

    `p_value` is its upper normal tail. Both are NaN if the variance is not positive.
    """

    statistic: float
    expectation: float
    variance: float
    deviate: float
    p_value: float


def moran_and_geary(
    values: np.ndarray, weights: np.ndarray | sparse.sparray, *, count_islands: bool = True
) -> tuple[Autocorrelation, Autocorrelation]:
    """With z the centred values, S0 the sum of the weights w and n the number of areas,

        I = n z' W z / (S0 z' z),   C = (n - 1) sum w_ij (z_i - z_j)^2 / (2 S0 z' z).

    The means and variances are exact over all permutations of the values. Without `count_islands`, n leaves
    out the areas that have no neighbour, in those places where R's spdep does so by default.
    """
    matrix = sparse.csr_array(weights, dtype=float)
    links = matrix.tocoo()
    centred = values - values.mean()
    centred /= np.sqrt(centred @ centred)
    size, fourth = values.size, float(np.sum(centred**4))
    outgoing, incoming = matrix.sum(axis=1), matrix.sum(axis=0)
    n = float(size if count_islands else np.count_nonzero(outgoing))
    total = float(outgoing.sum())
    s1 = float((matrix + matrix.T).power(2).sum()) / 2 / total**2
    s2 = float(np.sum((outgoing + incoming) ** 2)) / total**2

    moran = n * float(centred @ (matrix @ centred)) / total
    moran_square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3) - size * fourth * (
        (n**2 - n) * s1 - 2 * n * s2 + 6
    )
    moran_variance = moran_square / ((n - 1) * (n - 2) * (n - 3)) - 1 / (n - 1) ** 2

    geary = (n - 1) * float(links.data @ (centred[links.row] - centred[links.col]) ** 2) / (2 * total)
    kurtosis = n * fourth
    geary_variance = (
        (n - 1) * s1 * (n**2 - 3 * size + 3 - (n - 1) * kurtosis)
        - (n - 1) * s2 * (n**2 + 3 * size - 6 - (n**2 - size + 2) * kurtosis) / 4
        + (n**2 - 3 - (n - 1) ** 2 * kurtosis)
    ) / (size * (n - 2) * (n - 3))
    return _test(moran, -1 / (n - 1), moran_variance, 1), _test(geary, 1.0, geary_variance, -1)


def _test(statistic: float, expectation: float, variance: float, sign: int) -> Autocorrelation:
    deviate = sign * (statistic - expectation) / np.sqrt(variance) if variance > 1e-14 else np.nan
    return Autocorrelation(statistic, expectation, variance, float(deviate), float(ndtr(-deviate)))
