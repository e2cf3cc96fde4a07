"""Tests of a map against the survey's direct estimates. Tables are (n_groups, n_indicators)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pysae_native.design.sample import make_design
from pysae_native.design.variance import total_covariance
from pysae_native.indicators.definitions import LINEAR, POVERTY, Indicator

if TYPE_CHECKING:
    from pysae_native.census.layout import Layout

#: The sampled units that a direct estimate needs before it can judge a model. In smaller samples the direct
#: estimates of a mean are far from normal, and those of quantiles and inequality are biased.
_FEWEST_FOR_LINEAR, _FEWEST_FOR_OTHERS = 15, 200


def level_differences(
    indicators: Sequence[Indicator],
    model: tuple[np.ndarray, np.ndarray | None],
    direct: np.ndarray,
    sampled: np.ndarray,
    unsampled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one level: Σ (direct - model)² / (their variances), its degrees of freedom, and the gap's size.

    Brown, Chambers, Heady and Heasman (2001). `model` and `direct` are estimates and their variances;
    `sampled` and `unsampled` (n_groups,) are the numbers of units and the `unsampled_squares`. The size is
    the root mean square of the differences that sampling does not explain, relative to the mean estimate.

    A direct variance is itself noisy, and lowest where the estimate is too low. So it is raised to what the
    level's other areas suggest, and for a poverty rate to the binomial variance at the model's rate.
    """
    linear = np.array([item.among(LINEAR) for item in indicators])
    poverty = np.array([item.among(POVERTY) for item in indicators])
    rate = np.array([item.among(("head_count",)) for item in indicators])
    (estimate, mse), n = model, np.maximum(sampled, 1)[:, None]
    gap = direct[0] - estimate
    used = (n >= np.where(linear, _FEWEST_FOR_LINEAR, _FEWEST_FOR_OTHERS)) & np.isfinite(gap + direct[1])
    degrees = used.sum(axis=0)

    def mean(table: np.ndarray) -> np.ndarray:
        return np.where(used, table, 0).sum(axis=0) / np.maximum(degrees, 1)

    with np.errstate(invalid="ignore", divide="ignore"):
        growth = np.where(poverty, np.abs(estimate), estimate**2)
        pooled = np.nan_to_num(mean(n * direct[1]) / mean(growth)) * growth
        variance = np.maximum(
            direct[1], np.where(rate, np.maximum(pooled, estimate * (1 - estimate)), pooled) / n
        )
        # Where few of the sampled units are poor, one more or less is no evidence.
        variance += np.where(poverty, np.maximum(np.abs(gap), 1 / n) / n, 0)
        # The survey says nothing of unsampled domains, whose means may differ by half a unit's deviation.
        variance *= 1 + n * unsampled[:, None] / 4
        total = variance if mse is None else variance + np.nan_to_num(mse)
        statistic = np.where(used & (total > 0), gap**2 / total, 0).sum(axis=0)
        return statistic, degrees, np.sqrt(np.maximum(mean(gap**2 - variance), 0)) / mean(np.abs(estimate))


def unsampled_squares(layout: Layout, cell_sizes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(n_groups,) the sum of the squared shares that unsampled domains have in each group."""
    cells, found = np.flatnonzero(layout.places.survey_domain < 0), np.zeros(layout.n_groups)
    for groups in layout.cell_groups[cells].T:
        pairs, pair = np.unique(layout.places.domain[cells] * layout.n_groups + groups, return_inverse=True)
        found += np.bincount(
            pairs % layout.n_groups, np.bincount(pair, cell_sizes[cells]) ** 2, layout.n_groups
        )
    return found / np.maximum(sizes, 1e-300) ** 2


def overall_differences(
    terms: np.ndarray, predicted: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The survey's weighted means of the terms and of its areas' estimates, and the variance of their gap.

    `terms` and `predicted` are (n, n_indicators). Both means are over the same households, so areas that the
    survey did not reach play no part.
    """
    shares, gaps = weights / weights.sum(), terms - predicted
    scores = shares[:, None] * (gaps - shares @ gaps)
    if cluster is None:
        return shares @ terms, shares @ predicted, np.einsum("ij,ij->j", scores, scores)
    variance = np.diag(total_covariance(make_design(weights, clusters=[cluster]), scores))
    return shares @ terms, shares @ predicted, variance
