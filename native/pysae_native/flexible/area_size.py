"""What the areas' sizes, which only the census knows, say about their effects.

Small areas are often poorer or more alike than large ones, and they are the ones that a survey misses or
barely touches. So the effects that the posterior found are regressed on the logarithm of size, and each area
moves along that line as far as its effect rests on the prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_FEWEST_AREAS = 8
#: The prior standard deviation of the slope on standardised log size, as a share of that of the effects.
_PRIOR = 0.4
#: An area's log size counts for at most so many standard deviations.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class SizeTrend:
    """An area's effect moves by its `loading` times a normal slope with this mean and standard deviation."""

    loading: np.ndarray  # (n_census_domains,)
    mean: float = 0.0
    sd: float = 0.0

    @classmethod
    def of(
        cls, effects: np.ndarray, prior_share: np.ndarray, sizes: np.ndarray, in_survey: np.ndarray
    ) -> SizeTrend:
        """`effects` are draws (n_draws, n_sampled), and `prior_share` is the prior's part in their precision.

        `sizes` and `in_survey` (a position among the sampled areas, or -1) are for the census's domains.
        """
        known, logs = np.flatnonzero(in_survey >= 0), np.log(np.maximum(sizes, 1))
        if known.size < _FEWEST_AREAS or logs.std() < 0.05:
            return cls(np.zeros(sizes.size))
        shares = np.where(in_survey >= 0, prior_share[in_survey], 1.0)
        information = 1 - shares[known] + 1e-12
        size = np.clip((logs - logs.mean()) / logs.std(), -_REACH, _REACH)
        size -= np.average(size[known], weights=information)
        precision = information @ size[known] ** 2 + _PRIOR**-2
        slope = size[known] @ effects.mean(axis=0)[in_survey[known]] / precision
        return cls(shares * size, float(slope), float(np.sqrt(np.mean(effects**2) / precision)))
