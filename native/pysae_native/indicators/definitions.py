"""Names, ranges and conventions of the indicators.

For values y with weights w, W = sum(w), mean m and poverty line z:

    mean                m = sum(w y) / W
    head_count          sum(w [y < z]) / W
    poverty_gap         sum(w [y < z] (1 - y/z)) / W
    poverty_severity    sum(w [y < z] (1 - y/z)^2) / W          Foster, Greer and Thorbecke (1984)
    theil               sum(w (y/m) ln(y/m)) / W
    mean_log_deviation  sum(w ln(m/y)) / W
    gini                (2 sum(w y C) - sum(w^2 y)) / (W sum(w y)) - 1, C the running weight in order of y
    quantiles           Q(p), the first y with C >= p W; the midpoint to the next y if C = p W
    quintile_share      sum(w y [y > Q(0.8)]) / sum(w y [y <= Q(0.2)])      Alfons and Templ (2013)
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

POVERTY = ("head_count", "poverty_gap", "poverty_severity")
#: Weighted means of a function of one household's value.
LINEAR = ("mean", *POVERTY)
ENTROPY = ("theil", "mean_log_deviation")
QUANTILES = {"quantile_10": 0.1, "quantile_25": 0.25, "median": 0.5, "quantile_75": 0.75, "quantile_90": 0.9}
#: Indicators that need the values in order.
RANKED = ("gini", "quintile_share", *QUANTILES)
NAMES = (*LINEAR, *RANKED, *ENTROPY)

#: function(values, weights, threshold) of one group; the threshold is a number, an array or None.
IndicatorFunction = Callable[[np.ndarray, np.ndarray, "float | np.ndarray | None"], float]


def linear_terms(name: str, values: np.ndarray, line: float | np.ndarray | None) -> np.ndarray:
    """The term of each unit whose weighted mean is the `LINEAR` indicator of this name."""
    if name == "mean":
        return values
    assert line is not None
    return np.where(values < line, (1 - values / line) ** POVERTY.index(name), 0.0)


class PopulationsFunction(ABC):
    """An `IndicatorFunction` that can also be given many populations of one group at once."""

    @abstractmethod
    def of_populations(
        self, values: np.ndarray, weights: np.ndarray, threshold: float | np.ndarray | None
    ) -> np.ndarray:
        """The indicator of each row of values (n_populations, n_rows)."""


@dataclass(frozen=True)
class Indicator:
    """One of `NAMES`, or any name together with a function.

    `line` says which poverty line it reads, in a run that has several.
    """

    name: str
    function: IndicatorFunction | None = None
    line: int = 0

    def among(self, names: tuple[str, ...]) -> bool:
        """Whether this is a built-in indicator with one of these names."""
        return self.function is None and self.name in names

    def bounds(self, lowest: float) -> tuple[float, float]:
        """The range of the indicator when no value is below `lowest`."""
        if self.function is not None:
            return -math.inf, math.inf
        if self.name == "head_count":
            return 0.0, 1.0
        if self.name in (*POVERTY, "gini"):
            return 0.0, 1.0 if lowest >= 0 else math.inf
        if self.name in ENTROPY:
            return 0.0, math.inf
        if self.name == "quintile_share":
            return 0.0 if lowest >= 0 else -math.inf, math.inf
        return lowest, math.inf


@dataclass(frozen=True)
class Conventions:
    """Choices on which definitions in use differ. The defaults are Eurostat's.

    Attributes
    ----------
    tie_tolerance
        C/W counts as equal to p within this distance, so that rescaling the weights changes nothing.
        With 0 the correctly rounded sums must give p exactly.
    interpolate_unweighted
        In a group whose weights are all 1, the five quantiles interpolate (Hyndman and Fan's type 7).
    share_of_means
        The quintile share divides the means of the two fifths, not their totals.
    """

    tie_tolerance: float = 1e-13
    interpolate_unweighted: bool = False
    share_of_means: bool = False


STANDARD = Conventions()
