"""Whether the covariates of a survey and of a census look like the same variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

#: A difference counts if it is beyond both this many standard errors and the sizes below.
STANDARD_ERRORS = 4.0
MEAN_DIFFERENCE = 0.1  # in standard deviations
SD_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class CovariateComparison:
    """Arrays of (n_covariates,)."""

    survey_mean: np.ndarray
    census_mean: np.ndarray
    survey_sd: np.ndarray
    census_sd: np.ndarray
    difference: np.ndarray  # census minus survey mean, over the root of their mean variance
    differs: np.ndarray


def compare_covariates(
    design: np.ndarray, weights: np.ndarray, groups: np.ndarray, census_moments: np.ndarray
) -> CovariateComparison:
    """Compare the survey's weighted means and spreads with a census's count, sums and sums of squares (3, p).

    A standard error is the larger of those from independent households and from independent `groups`
    (clusters or domains), since area-level covariates vary only between those.
    """
    count, total, squares = census_moments
    census_mean = total / count
    census_variance = np.maximum(squares / count - census_mean**2, 0)

    share = weights / weights.sum()
    mean = share @ design
    centred = np.ascontiguousarray((design - mean).T)
    variance = centred**2 @ share

    def standard_error(deviations: np.ndarray) -> np.ndarray:
        scores = deviations * share
        by_group = np.array([np.bincount(groups, row) for row in scores])
        return np.sqrt(np.maximum((scores**2).sum(axis=1), (by_group**2).sum(axis=1)))

    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.sqrt((variance + census_variance) / 2)
        varies = spread > 1e-7 * np.abs(mean)
        difference = np.where(varies, (census_mean - mean) / spread, 0.0)
        # A rare category may have next to no variance in the survey, so the census's serves as a floor.
        mean_error = np.maximum(standard_error(centred), np.sqrt(census_variance * (share @ share)))
        shifted = (np.abs(difference) > MEAN_DIFFERENCE) & (
            np.abs(census_mean - mean) > STANDARD_ERRORS * mean_error
        )
        log_ratio = np.abs(np.log(census_variance / variance))
        ratio_error = standard_error(centred**2 - variance[:, None]) / variance
        two_valued = (
            (centred == centred.min(axis=1)[:, None]) | (centred == centred.max(axis=1)[:, None])
        ).all(axis=1)
        stretched = ~two_valued & (
            log_ratio > np.maximum(2 * np.log(SD_RATIO), STANDARD_ERRORS * ratio_error)
        )
    return CovariateComparison(
        mean,
        census_mean,
        np.sqrt(variance),
        np.sqrt(census_variance),
        difference,
        varies & (shifted | stretched),
    )
