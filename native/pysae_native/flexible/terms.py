"""The covariates that the flexible model derives from the formula's: curves, and one index of them all."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pysae_native.unit.groups import Groups

_COVARIATE_KNOTS, _INDEX_KNOTS = (0.03, 0.35, 0.65, 0.97), (0.02, 0.25, 0.5, 0.75, 0.98)
#: A covariate gets a spline only if it has this many distinct values. The survey supports one spline for
#: every hundred units, up to a limit.
_FEWEST_VALUES, _UNITS_PER_CURVE, _MOST_CURVES = 8, 100, 12
#: The number of columns that may interact with each other.
_INTERACTING = 4
_FEWEST_AREAS = 8


def bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The non-linear basis functions of a natural cubic spline, (n_knots - 2, n).

    They are straight beyond the outer knots, so a census unit outside the survey's range is extrapolated.
    Hastie, Tibshirani and Friedman (2009), eq. (5.4).
    """
    if not knots.size:
        return np.empty((0, x.size))
    width = knots[-1] - knots[0]
    places, x = (knots[:-1, None] - knots[0]) / width, (x - knots[0]) / width
    past = np.maximum(np.minimum(x, 1) - places, 0)
    cubes = past * past * past / (1 - places) + 3 * (1 - places) * np.maximum(x - 1, 0)
    return cubes[:-1] - cubes[-1]


def knots_of(x: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Knots at quantiles of x; none if it has too few values."""
    values = np.unique(x.round(9))
    if values.size < _FEWEST_VALUES:
        return np.empty(0)
    knots = np.quantile(x, shares)
    return knots if np.diff(knots).min() > 0.01 * np.ptp(knots) else np.quantile(values, shares)


@dataclass(frozen=True, eq=False)
class Curves:
    """The design's varying columns in standard units, with splines and products of some."""

    columns: np.ndarray  # (k,) positions in the design
    centre: np.ndarray  # (k,)
    spread: np.ndarray  # (k,)
    reach: np.ndarray  # (2, k) the survey's range, in standard units
    curved: np.ndarray  # (m,) positions among `columns`
    knots: np.ndarray  # (m, 4)
    pairs: np.ndarray  # (n_products, 2) positions among `columns`

    @classmethod
    def of(cls, design: np.ndarray, y: np.ndarray) -> Curves:
        """From the survey's design (p, n). The columns most related to y may bend and interact."""
        columns = np.flatnonzero(np.ptp(design, axis=1) > 0)
        centre, spread = design[columns].mean(axis=1), design[columns].std(axis=1)
        standard = (design[columns] - centre[:, None]) / spread[:, None]
        knots = [knots_of(x, _COVARIATE_KNOTS) for x in standard]
        ranks = np.searchsorted(np.sort(y), y) / y.size - 0.5
        strength = [
            abs(x @ ranks) + bool(own.size) * abs(x**2 @ (ranks - ranks.mean()))
            for x, own in zip(standard, knots, strict=True)
        ]
        strongest = np.argsort(np.negative(strength), kind="stable")
        allowed = min(y.size // _UNITS_PER_CURVE, _MOST_CURVES)
        curved = np.array([j for j in strongest if knots[j].size][:allowed], dtype=np.intp)
        pairs = np.array(list(combinations(strongest[:_INTERACTING], 2))[:allowed], dtype=np.intp).reshape(
            -1, 2
        )
        reach = np.array([standard.min(axis=1), standard.max(axis=1)])
        table = np.reshape([knots[j] for j in curved], (-1, len(_COVARIATE_KNOTS)))
        return cls(columns, centre, spread, reach, curved, table, pairs)

    def standard(self, design: np.ndarray) -> np.ndarray:
        return (design[self.columns] - self.centre[:, None]) / self.spread[:, None]

    def terms(self, design: np.ndarray) -> np.ndarray:
        """1, the standard columns, two bends for each curved one, and the products."""
        standard = self.standard(design)
        splines = [bends(standard[j], knots) for j, knots in zip(self.curved, self.knots, strict=True)]
        products = [standard[j] * standard[k] for j, k in self.pairs]
        return np.vstack([np.ones(design.shape[1]), standard, *splines, *products])


@dataclass(frozen=True, eq=False)
class DerivedTerms:
    """Everything that the model's regressions read. The *index* is a first fit's value, in standard units."""

    curves: Curves
    index_coefficients: np.ndarray  # of `curves.terms`
    index_knots: np.ndarray
    index_reach: np.ndarray  # (2,)

    @classmethod
    def of(cls, curves: Curves, design: np.ndarray, coefficients: np.ndarray) -> DerivedTerms:
        fitted = coefficients @ curves.terms(design)
        standard = np.r_[coefficients[0] - fitted.mean(), coefficients[1:]] / (fitted.std() or 1.0)
        if not curves.columns.size:
            standard = np.zeros(1)
        index = standard @ curves.terms(design)
        knots = knots_of(index, _INDEX_KNOTS) if index.size >= _UNITS_PER_CURVE else np.empty(0)
        return cls(curves, standard, knots, np.quantile(index, [0.005, 0.995]))

    @property
    def n_linear(self) -> int:
        """The terms of the location that come before the bends."""
        return 1 + self.curves.columns.size

    @property
    def curve_of_bend(self) -> np.ndarray:
        """A number for each bend, shared by those of one covariate, by the products, and by the index's."""
        sizes = [2] * self.curves.curved.size + [len(self.curves.pairs), max(self.index_knots.size - 2, 0)]
        sizes = [size for size in sizes if size]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, dtype=np.intp))

    def evaluate(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms of the location, the index, and the terms of the spread, for a design (p, n).

        The terms of the spread are 1, the index, its square and the standard columns, each held within
        the survey's range: a variance is not extrapolated.
        """
        terms, index = self.curves.terms(design), np.zeros(design.shape[1])
        for coefficient, term in zip(self.index_coefficients, terms, strict=True):
            index += coefficient * term
        held = np.clip(index, *self.index_reach)
        columns = np.clip(terms[1 : self.n_linear], *self.curves.reach[:, :, None])
        spread = np.vstack([terms[0], held, (held * held - 1) / 2, columns])
        return np.vstack([terms, bends(index, self.index_knots)]), index, spread


@dataclass(frozen=True, eq=False)
class AreaContext:
    """Areas' means of the standard columns, and one index of them, as covariates of the area effect.

    Areas whose units look richer are often richer than those units' own covariates say (Mundlak, 1978).
    """

    loadings: np.ndarray  # (m, k) from the means to the terms
    centre: np.ndarray  # (m,)
    sampled: np.ndarray  # (m, n_areas) the terms as the survey estimates them

    @classmethod
    def of(cls, standard: np.ndarray, slopes: np.ndarray, areas: Groups, weights: np.ndarray) -> AreaContext:
        """`standard` is (k, n), and `slopes` (k,) make the index.

        The survey's means are shrunken, so that their coefficients hold for a census's exact means too.
        """
        loadings = np.vstack([slopes, np.eye(slopes.size)])
        values = loadings @ standard
        centre = np.average(values, axis=1, weights=weights)
        values -= centre[:, None]
        means, sizes = areas.mean(values, weights), areas.total(weights) ** 2 / areas.total(weights**2)
        freedom = areas.total(weights) @ (1 - 1 / sizes)
        within = (values - areas.spread(means)) ** 2 @ weights / max(freedom, 1e-9)
        between = np.average(values**2, axis=1, weights=weights) - within
        kept = (between > 0.01 * within + 1e-12) & (areas.count >= _FEWEST_AREAS)
        within, between, sd = within[kept, None], between[kept, None], np.sqrt(between[kept])
        sampled = means[kept] / sd[:, None] * between / (between + within / sizes)
        return cls(loadings[kept] / sd[:, None], centre[kept] / sd, sampled)

    def evaluate(self, means: np.ndarray) -> np.ndarray:
        """The terms (m, n_areas) of areas with these exact means (k, n_areas) of the standard columns."""
        reach = np.maximum(np.abs(self.sampled).max(axis=1, keepdims=True), 3)
        return np.clip(self.loadings @ means - self.centre[:, None], -reach, reach)
