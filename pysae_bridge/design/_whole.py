"""Whether a model's figure for all sampled areas together agrees with the survey's own.

A bias that the areas share can be small beside the error of each, and yet exceed the error of their sum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysae_bridge._errors import ModelWarning, warn
from pysae_native.distributions import chi_squared_tail

#: The chance that a right model fails any of its checks of the whole.
_LEVEL = 0.02
#: An error matters if it exceeds half of a root MSE, at which 95% intervals cover 92%. That tolerance is kept
#: between 1% and 10% of the estimate.
_SHARE_OF_ERROR, LEAST_TOLERANCE, _MOST_TOLERANCE = 0.5, 0.01, 0.10
#: The variance of a gap is only roughly known, so it counts as at least this share of the survey's.
_LEAST_GAP_VARIANCE = 1 / 9


def tolerance(cv: np.ndarray | float) -> np.ndarray:
    """The relative bias that would spoil the interval of an estimate with this CV."""
    return np.clip(_SHARE_OF_ERROR * cv, LEAST_TOLERANCE, _MOST_TOLERANCE)


@dataclass(frozen=True)
class WholeCheck:
    """A `bias` that the survey shows in the model's `estimate` for the whole.

    `bias_variance` is its variance if the model is right, and `variance` is that of the survey's figure.
    """

    test: str
    indicator: str
    estimate: float
    bias: float
    bias_variance: float
    variance: float
    evidence: str  # a clause

    @classmethod
    def of_gap(
        cls, indicator: str, model: float, direct: float, variance: float, gap_variance: float
    ) -> WholeCheck:
        """The model was fitted to the survey, so their gap varies much less than the survey's figure does."""
        evidence = f"'{indicator}' {averages(model, direct)}, so it is {too_far(model, model - direct)}"
        least = _LEAST_GAP_VARIANCE * variance
        return cls("whole", indicator, model, model - direct, max(gap_variance, least), variance, evidence)

    @property
    def row(self) -> tuple[float, int, float]:
        """The chi-squared statistic, its degrees of freedom and its p-value."""
        statistic = self.bias**2 / self.bias_variance
        return statistic, 1, chi_squared_tail(statistic, 1)

    @property
    def matters(self) -> bool:
        size = abs(self.estimate) or math.ulp(1)
        return bool(abs(self.bias) > size * tolerance(math.sqrt(self.variance) / size))


def averages(model: float, direct: float) -> str:
    model_text, direct_text = (f"{v:,.0f}" if 1e3 <= abs(v) < 1e15 else f"{v:.4g}" for v in (model, direct))
    return f"averages {model_text} over the sampled areas, and {direct_text} in the survey"


def too_far(estimate: float, bias: float) -> str:
    """As in "7.5% too high". A bias that exceeds the true value is given as it is."""
    true = abs(estimate - bias)
    size = f"{abs(bias) / true:.1%}" if abs(bias) < true else f"{abs(bias):.3g}"
    return f"{size} too {'high' if bias > 0 else 'low'}"


def warn_of_whole(checks: Sequence[WholeCheck], advice: str = "") -> None:
    """Warn of the checks that fail by enough to matter. `advice` is a sentence to add."""
    failed = [check.evidence for check in checks if check.row[2] < _LEVEL / len(checks) and check.matters]
    if failed:
        warn(
            "The areas' estimates share a bias, so figures for regions and for the whole, and their "
            f"intervals, may be wrong: {'; '.join(failed[:4])}{'; and more' * (len(failed) > 4)}. Adjust "
            "them to direct estimates for the whole or for large regions, with benchmark(mse='replicates'). "
            f"{advice}diagnose() lists the tests.",
            ModelWarning,
        )
