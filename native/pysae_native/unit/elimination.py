"""Judging the terms of a nested-error model: aliasing, Wald tests and variance inflation.

A term is an array of the numbers of its columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc

from pysae_native.errors import InputError
from pysae_native.unit.fitting import covariance_parts, fit, shrinkage_of
from pysae_native.unit.model import FitOptions, Parameters, Sample
from pysae_native.unit.shrinkage import instruments
from pysae_native.unit.sums import GroupedDesign

# A direction is aliased if earlier terms leave less than this share of its variance.
_ALIASED = 1e-10


def standardise(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the columns a weighted mean of 0 and variance of 1, in place. A constant one becomes 0."""
    share = weights / weights.sum()
    for column in columns.T:
        varies = np.ptp(column) > 1e-12 * np.abs(column).max()
        column -= share @ column
        column *= 1 / np.sqrt(share @ column**2) if varies else 0.0
    return columns


def aliased_terms(correlations: np.ndarray, terms: Sequence[np.ndarray]) -> list[bool]:
    """Whether each term, in turn, would make the columns of the earlier, unaliased ones dependent."""
    factor, kept, aliased = np.zeros_like(correlations), np.empty(0, dtype=np.intp), []
    for term in terms:
        done, end = kept.size, kept.size + term.size
        shared = correlations[np.ix_(kept, term)]
        if done:
            shared = solve_triangular(factor[:done, :done], shared, lower=True, check_finite=False)
        own = correlations[np.ix_(term, term)] - shared.T @ shared
        aliased.append(bool(np.linalg.eigvalsh(own)[0] < _ALIASED))
        if not aliased[-1]:
            factor[done:end, :done], factor[done:end, done:end] = shared.T, np.linalg.cholesky(own)
            kept = np.append(kept, term)
    return aliased


def variance_inflation(
    correlations: np.ndarray, terms: Sequence[np.ndarray], related: np.ndarray
) -> np.ndarray:
    """Each term's variance inflation factor: for several columns, the geometric mean over its directions.

    The terms that are `related` (terms, terms) to one, as x² is to x, do not count against it.
    """
    used = np.concatenate(terms)
    precision = np.zeros_like(correlations)
    precision[np.ix_(used, used)] = np.linalg.inv(correlations[np.ix_(used, used)])

    def log_determinant(matrix: np.ndarray, columns: np.ndarray) -> float:
        return float(np.linalg.slogdet(matrix[np.ix_(columns, columns)])[1])

    found = np.empty(len(terms))
    for k, term in enumerate(terms):
        family = np.concatenate([terms[j] for j in np.flatnonzero(related[k]).tolist()])
        left = log_determinant(precision, family) - log_determinant(precision, np.setdiff1d(family, term))
        found[k] = np.exp((log_determinant(correlations, term) + left) / term.size)
    return found


class WaldTests:
    """Tests in any part of a model, at the variance components that REML finds in the whole of it.

    The coefficients and their covariance are those of `fit`: with weights, the pseudo-EBLUP's.
    The first column of the sample's design is the intercept.
    """

    def __init__(self, sample: Sample, y: np.ndarray) -> None:
        parameters = _components(sample, y)
        design = GroupedDesign(sample.design, sample.groups, sample.relative_weights, sample.factors)
        solved = instruments(design, shrinkage_of(parameters, design, sample.parents))
        self._left, self._right = solved.T @ sample.design, y @ solved
        self._middle = np.tensordot(parameters.variances, covariance_parts(solved, sample, sample.factors), 1)

    def of(self, terms: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each term's χ² and p-value in the model with the intercept and these terms."""
        used = np.concatenate([[0], *terms])
        inverse = np.linalg.inv(self._left[np.ix_(used, used)])
        coefficients = inverse @ self._right[used]
        covariance = inverse @ self._middle[np.ix_(used, used)] @ inverse.T
        sizes = np.array([term.size for term in terms])
        parts = [slice(end - size + 1, end + 1) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        squares = np.array(
            [coefficients[at] @ np.linalg.solve(covariance[at, at], coefficients[at]) for at in parts]
        )
        return squares, chdtrc(sizes, squares)


def _components(sample: Sample, y: np.ndarray) -> Parameters:
    try:
        return fit(sample, y, FitOptions()).parameters
    except InputError:
        # There may be more covariates that are constant within groups than there are groups. Fit without
        # those; the groups' effects then absorb what they explained.
        centred = sample.design - sample.groups.spread(sample.design[_first_rows(sample)], axis=0)
        kept = (np.abs(centred).max(axis=0) > 1e-9) | (np.arange(centred.shape[1]) == 0)
        return fit(replace(sample, design=sample.design[:, kept]), y, FitOptions()).parameters


def _first_rows(sample: Sample) -> np.ndarray:
    return np.unique(sample.groups.codes, return_index=True)[1]
