"""povmap's `direct`, which is emdi's with a Horvitz-Thompson variance, and `wtd.quantile`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError, number, switch
from pysae_bridge._tables import to_numbers, where
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._direct import DirectProblem, DirectSample
from pysae_bridge.compat.emdi._ebp_methods import warn_of_cells
from pysae_native.indicators import kernels


def direct(
    y: str,
    smp_data: Any,
    smp_domains: str,
    weights: str | None = None,
    design: str | None = None,
    threshold: float | Callable[[np.ndarray, np.ndarray], float] | None = None,
    var: bool = False,
    boot_type: str = "naive",
    B: int = 50,
    seed: int | None = 123,
    X_calib: Any = None,
    totals: Any = None,
    custom_indicator: Mapping[str, Callable[..., float]] | None = None,
    na_rm: bool = False,
    HT: bool = False,
) -> RList:
    """Direct estimates of poverty and inequality indicators, as `povmap::direct`.

    The other arguments and the result are those of `emdi.direct`.

    Parameters
    ----------
    HT
        With `var`, use the Horvitz-Thompson variance under Poisson sampling in place of the bootstrap. It
        exists for `Mean` and `Head_Count` only, and needs weights of at least 1.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> survey = sb.example_data().survey
    >>> with compat.corrected():
    ...     result = compat.povmap.direct("income", survey, "region", "weight", var=True, HT=True)
    >>> list(result.MSE.dropna(axis=1).columns)
    ['Domain', 'Mean', 'Head_Count']
    """
    problem = DirectProblem(dict(locals()))
    if not var:
        return problem.result()
    sample = problem.sample
    if (sample.y % 1).any() and follows_r("povmap-Q2"):
        sample = replace(sample, y=np.trunc(sample.y))
    if not switch("HT", HT):
        return problem.result(*problem.bootstrap(sample))
    if callable(threshold) or len(sample.y) < problem.n_given:
        meets("povmap-Q17")
    return problem.result(_horvitz_thompson(problem, sample))


def _horvitz_thompson(problem: DirectProblem, sample: DirectSample) -> np.ndarray:
    """Σ w(w - 1)h² / (Σw)² by domain. The variance of a ratio needs h less its mean, which R leaves in."""
    weights = sample.weights
    if (weights < 1).any():
        raise InputError(
            f"HT=True takes the weights for inverse probabilities, but they are below 1 in "
            f"{where(weights < 1)}. Give the weights that add up to the population, or use the bootstrap."
        )

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(sample.domain, values, sample.n_domains)

    centred = not follows_r("povmap-Q3")
    poor = sample.y < problem.line(problem.sample.y, weights)
    variances = np.full(problem.estimates.shape, np.nan)
    for j, outcome in enumerate([sample.y, poor.astype(float)]):
        centre = (total(weights * outcome) / total(weights))[sample.domain] if centred else 0.0
        variances[:, j] = total(weights * (weights - 1) * (outcome - centre) ** 2) / total(weights) ** 2
    warn_of_cells("The variance is 0 for", variances == 0, list(problem.indicators), problem.labels)
    return variances


def wtd_quantile(x: Any, weights: Any = None, probs: Any = None) -> np.ndarray:
    """Weighted quantiles, as `povmap::wtd.quantile`.

    A quantile is the first value whose running share of the weight reaches the probability. If the share
    equals it, the quantile is the midpoint to the next value. Missing values count as the largest.

    Examples
    --------
    >>> from pysae_bridge.compat import povmap
    >>> povmap.wtd_quantile([7, 1, 4, 9], [2, 1, 1, 4], [0.25, 0.4]).tolist()
    [5.5, 7.0]
    """
    values = to_numbers(vector(np.atleast_1d(x), "x"))
    mass = np.ones(values.size) if weights is None else to_numbers(vector(np.atleast_1d(weights), "weights"))
    if mass.size != values.size or not (np.isfinite(mass) & (mass >= 0)).all() or not mass.any():
        raise InputError(
            f"weights must hold a number from 0 for each of the {values.size:,} values of x, and not only 0."
        )
    asked = [] if probs is None else np.atleast_1d(probs).tolist()
    levels = np.array([number("probs", level, at_least=0, at_most=1) for level in asked])
    order = np.argsort(values, kind="stable")
    values, running = values[order], np.empty((1, values.size))
    kernels.running_weights(mass[None, order], np.array([0, values.size]), running)
    shares = running[0] / running[0, -1]
    first = np.where(levels == 1, values.size - 1, np.searchsorted(shares, levels))
    tied = (shares[first] == levels) & (levels > 0) & (levels < 1)
    return (values[first] + values[first + tied]) / 2
