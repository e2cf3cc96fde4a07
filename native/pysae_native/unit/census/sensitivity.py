"""How far a failure of the normal model moves each indicator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pysae_native.indicators.definitions import Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.unit.census.scenarios import Inverse
from pysae_native.unit.model import UnitFit

_HOUSEHOLDS = 1 << 12
_GOLDEN = (5**0.5 - 1) / 2


def relative_changes(
    fit: UnitFit,
    residuals: np.ndarray,
    spread: float,
    indicators: Sequence[Indicator],
    lines: Sequence[float],
) -> np.ndarray:
    """(2, n_indicators) relative changes of the indicators in a poor, a typical and a rich area.

    The first row has errors of the shape of `residuals` in place of normal ones. The second has normal errors
    whose standard deviation is higher by the share `spread`. The three areas' changes are averaged as
    squares.
    """
    parameters, areas = fit.parameters, fit.sample.domain
    chances = (np.arange(_HOUSEHOLDS) + 0.5) / _HOUSEHOLDS
    means = (np.bincount(areas, fit.fitted) / np.bincount(areas))[areas]
    # Steps of the golden ratio pair the locations with the errors more evenly than chance does.
    within = np.sort(fit.fitted - means)[(np.arange(_HOUSEHOLDS) * _GOLDEN % 1 * areas.size).astype(np.intp)]
    location = np.quantile(means, [1 / 6, 1 / 2, 5 / 6])[:, None] + within
    normal, found = ndtri(chances), np.sort(residuals)[(chances * residuals.size).astype(np.intp)]
    errors = np.array([normal, (found - found.mean()) / (found.std() or 1.0), normal * (1 + spread)])
    values = (location + parameters.unit_variance**0.5 * errors[:, None]).reshape(3, -1)
    Inverse([parameters.transformation], fit.ceiling).apply(values, np.zeros(3, dtype=np.intp))

    figures = np.full((3, 3, len(indicators)), np.nan)
    for number, line in enumerate(lines):
        own = [j for j, item in enumerate(indicators) if item.line == number and item.function is None]
        groups = IndicatorGroups(np.full(3, _HOUSEHOLDS), np.ones(values.shape[1]), line)
        figures[..., own] = groups.evaluate(values, [indicators[j] for j in own])
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = np.sqrt(np.mean((figures[1:] - figures[0]) ** 2, axis=1)) / np.abs(figures[0]).mean(axis=0)
    # Of a user's function, and of an indicator that is not defined, nothing can be promised.
    return np.where(np.isnan(changes), np.inf, changes)
