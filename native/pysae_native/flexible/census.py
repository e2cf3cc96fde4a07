"""The flexible model on the census engine: one simulated census for each draw of the posterior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import stdtrit

from pysae_native.census import streams
from pysae_native.census.blocks import Block
from pysae_native.census.engine import Prediction
from pysae_native.census.intervals import Scales
from pysae_native.census.predictor import CensusFigures, PosteriorPredictor, Replicated, Setting
from pysae_native.census.protocol import Places, Populations
from pysae_native.census.runner import TILE_VALUES, tiles
from pysae_native.census.streams import Purpose
from pysae_native.design.groups import group_count
from pysae_native.flexible.area_size import SizeTrend
from pysae_native.flexible.households import ERROR_CHANCES, draw_incomes
from pysae_native.flexible.model import FlexibleDraws, FlexibleFit
from pysae_native.flexible.regression import AREA_FREEDOM
from pysae_native.flexible.scale import SinhArcsinh
from pysae_native.flexible.terms import DerivedTerms
from pysae_native.indicators.definitions import POVERTY
from pysae_native.replicates.loop import Batch

_STUDENT = stdtrit(AREA_FREEDOM, (np.arange(512) + 0.5) / 512)
#: Censuses that are drawn together, so that the households' terms are read from memory once for them all.
_TOGETHER = 8
#: Households whose terms are derived at a time.
_SLICE = 1 << 13
# Each kind of effect has random keys of its own.
_AREA, _SLOPE, _SPREAD, _CLUSTER, _ZERO_AREA, _ZERO_CLUSTER, _ZERO_UNIT = range(7)


@dataclass(frozen=True, eq=False)
class FlexibleScenarios:
    """Some draws of the posterior."""

    draws: FlexibleDraws
    terms: DerivedTerms
    error_quantiles: np.ndarray  # (n_draws, n_chances)
    incomes: np.ndarray  # at even steps of the location, from `ends[0]` to `ends[1]`
    ends: tuple[float, float]
    context: np.ndarray  # (m, n_census_domains) what the census adds to the areas' context
    by_size: np.ndarray  # (2, n_census_domains) the loadings of the location's and the spread's `SizeTrend`
    size_slopes: np.ndarray  # (n_draws, 2)
    shift: np.ndarray  # (n_draws, 2) of every location, and of the zero part

    def __len__(self) -> int:
        return len(self.draws)

    def draw(
        self, block: Block, populations: Populations, outside: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        location_terms, index, spread_terms = self._terms_of(block)
        cell = np.repeat(np.arange(block.starts.size - 1, dtype=np.uint32), np.diff(block.starts))
        places, keys = block.outline.places, block.row_keys
        # Without clusters in the census, each household stands for a cluster of its own.
        lone = places.cluster_key is None and self.draws.location.cluster.size > 0
        lone_keys = streams.combine(keys, _CLUSTER) if lone else keys
        zero_keys = keys if self.draws.zeros is None else streams.combine(keys, _ZERO_UNIT)
        per_tile = max(TILE_VALUES // max(block.n_rows, 1), 1)
        waiting = tiles(len(populations), block.n_rows)
        while group := list(islice(waiting, max(_TOGETHER // per_tile, 1))):
            first = group[0].start
            some = populations[first : group[-1].stop]
            draws, effects = self.draws[some.model], _PlaceEffects(some.effect_stream, places)
            location, spread = draws.location, draws.spread
            area, slope = effects.of_location(draws, self.context)
            by_size = self.size_slopes[some.model, :, None] * self.by_size[:, places.domain]
            area += by_size[:, 0]
            level = area + effects.clusters(location.cluster, location.spreads[:, 2], _CLUSTER)
            level += location.coefficients[:, :1] + self.shift[some.model, :1]
            logs = effects.areas(spread.area, spread.spreads[:, 0], _SPREAD) + by_size[:, 1]
            logs += spread.coefficients[:, :1] + spread.coefficients[:, -1:] * area

            if lone:
                values = streams.normals(some.stream, lone_keys) * location.spreads[:, 2:3]
            else:
                values = np.zeros((len(some), block.n_rows))
            outside[1] += draw_incomes(
                (location_terms, np.ascontiguousarray(location.coefficients[:, 1:], dtype=np.float32)),
                (spread_terms, np.ascontiguousarray(spread.coefficients[:, 1:-1], dtype=np.float32)),
                (index, cell, keys),
                np.stack([level, slope, logs], axis=-1),
                (some.stream, self.error_quantiles[some.model], draws.reach),
                (self.incomes, *self.ends),
                values,
            )
            if (zeros := draws.zeros) is not None:
                logs = effects.areas(zeros.area, zeros.spreads[:, 0], _ZERO_AREA)
                logs += effects.clusters(zeros.cluster, zeros.spreads[:, 2], _ZERO_CLUSTER)
                logs += (
                    zeros.coefficients[:, :1] + zeros.coefficients[:, -1:] * area + self.shift[some.model, 1:]
                )
                propensity = streams.normals(some.stream, zero_keys)
                if lone:
                    propensity *= np.hypot(1, zeros.spreads[:, 2:3])
                propensity += zeros.coefficients[:, 1:-1].astype(np.float32) @ spread_terms
                values[propensity + logs.take(cell, axis=1) > 0] = 0
            for tile in group:
                yield tile, values[tile.start - first : tile.stop - first]

    def _terms_of(self, block: Block) -> list[np.ndarray]:
        """The households' terms without the constant, and their index. Single precision halves the work."""
        shapes = self.draws.location.coefficients.shape[1] - 1, self.draws.spread.coefficients.shape[1] - 2
        location, spread = (np.empty((count, block.n_rows), dtype=np.float32) for count in shapes)
        index = np.empty(block.n_rows)
        for first in range(0, block.n_rows, _SLICE):
            rows = slice(first, first + _SLICE)
            own, index[rows], held = self.terms.evaluate(block.design[:, rows])
            location[:, rows], spread[:, rows] = np.clip(own[1:], -1e15, 1e15), held[1:]
        return [location, index, spread]


@dataclass(frozen=True, eq=False)
class _PlaceEffects:
    """Effects (n_populations, n_places): the posterior's where the survey went, and new ones elsewhere."""

    stream: np.ndarray
    places: Places

    def areas(self, sampled: np.ndarray, sd: np.ndarray, kind: int) -> np.ndarray:
        new = streams.choices(self.stream, self._domain_keys(kind), _STUDENT) * sd[:, None]
        return self._by_place(new, sampled)

    def of_location(self, draws: FlexibleDraws, context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area effects, with their context, and the area slopes."""
        location, spreads = draws.location, draws.location.spreads
        area = self.areas(location.area, spreads[:, 0], _AREA)
        slope = np.zeros_like(area)
        if location.slope.size:
            first = self._domains[0]
            new = streams.normals(self.stream, self._domain_keys(_SLOPE)) * spreads[:, 1:2]
            slope = self._by_place(new + spreads[:, 3:] * area[:, first], location.slope)
        return area + (draws.context @ context[:, self.places.domain]), slope

    def clusters(self, sampled: np.ndarray, sd: np.ndarray, kind: int) -> np.ndarray | float:
        if self.places.cluster_key is None:
            return 0.0
        new = streams.normals(self.stream, streams.combine(self.places.cluster_key, kind)) * sd[:, None]
        known = np.flatnonzero(self.places.survey_cluster >= 0)
        new[:, known] = sampled[:, self.places.survey_cluster[known]]
        return new

    @cached_property
    def _domains(self) -> tuple[np.ndarray, np.ndarray]:
        """The first place of each run of one domain, and the run of each place."""
        new = np.diff(self.places.domain, prepend=-1) != 0
        return np.flatnonzero(new), np.cumsum(new) - 1

    def _domain_keys(self, kind: int) -> np.ndarray:
        return streams.combine(self.places.domain_key[self._domains[0]], kind)

    def _by_place(self, new: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        in_survey = self.places.survey_domain[self._domains[0]]
        return np.where(in_survey >= 0, sampled[:, in_survey], new).take(self._domains[1], axis=1)


class FlexiblePredictor(PosteriorPredictor):
    """Uses `setting.replicates` of the posterior's draws, evenly spaced along the chain."""

    def __init__(self, setting: Setting, fit: FlexibleFit) -> None:
        super().__init__(setting)
        self.fit, self._posterior = fit, fit.posterior

    @cached_property
    def scales(self) -> Scales:
        lowest = 0.0 if self.fit.response.min() >= 0 else -np.inf
        ceiling = float(self._posterior.scale.table[2][-1])
        return Scales(
            self.indicators, _Working(self._posterior.scale.transformation, lowest), lowest, ceiling
        )

    @cached_property
    def batch_size(self) -> int:
        """Larger than a bootstrap's, since each batch derives the households' terms anew."""
        return 4 * super().batch_size

    def scenarios(self, numbers: range) -> FlexibleScenarios:
        posterior, setting = self._posterior, self.setting
        draws = posterior.draws[np.array(numbers) * len(posterior.draws) // setting.replicates]
        low, high, incomes = posterior.scale.table
        # If the survey favours high residuals and its households keep their values, the others are lower.
        others = int(self.engine.layout.block_rows.sum()) - setting.values.size
        shift = -draws.selection * (min(setting.values.size / max(others, 1), 1) if setting.linked else 0)
        ends = low / posterior.unit, high / posterior.unit
        quantiles = draws.errors.quantiles(ERROR_CHANCES)
        trends = self._size_trends
        normals = streams.normals(self.streams(Purpose.COEFFICIENTS, numbers), streams.combine(np.arange(2)))
        slopes = normals * [trend.sd for trend in trends] + [trend.mean for trend in trends]
        loadings = np.array([trend.loading for trend in trends])
        return FlexibleScenarios(
            draws, posterior.terms, quantiles, incomes, ends, self._context, loadings, slopes, shift
        )

    def figures(
        self, point: Prediction | None, done: Replicated, batches: Iterable[Batch] | None, confidence: float
    ) -> CensusFigures:
        """That no simulated census had a poor household does not make it impossible: half of one is counted.

        The same holds for a household that is not poor. Only an area that was surveyed whole is certain.
        """
        found, rows = super().figures(point, done, batches, confidence), self.engine.layout.group_rows
        assert found.mse is not None
        observed = group_count(self.setting.survey_groups.ravel(), rows.size)
        unknown = rows > observed * self.setting.linked
        flat = (found.mse == 0) & unknown[:, None] & [item.among(POVERTY) for item in self.indicators]
        half = 0.5 / done.used / rows[:, None]
        estimate = np.where(flat, np.clip(found.estimate, half, 1 - half), found.estimate)
        return replace(found, estimate=estimate, mse=np.where(flat, half / rows[:, None], found.mse))

    @cached_property
    def _context(self) -> np.ndarray:
        """The census knows the areas' means exactly. A sampled area moves as far as it relies on them."""
        posterior, in_survey = self._posterior, self._in_survey
        terms = posterior.context.evaluate(posterior.terms.curves.standard(self.engine.domain_means().T))
        news = (terms - posterior.context.sampled[:, in_survey]) * posterior.prior_share[0, in_survey]
        return np.where(in_survey >= 0, news, terms)

    @cached_property
    def _size_trends(self) -> list[SizeTrend]:
        posterior, draws, layout = self._posterior, self._posterior.draws, self.engine.layout
        effects = draws.location.area - draws.context @ posterior.context.sampled, draws.spread.area
        sizes = np.bincount(layout.places.domain, layout.cell_rows)
        return [
            SizeTrend.of(*own, sizes, self._in_survey)
            for own in zip(effects, posterior.prior_share, strict=True)
        ]

    @cached_property
    def _in_survey(self) -> np.ndarray:
        """Each census domain's position among the survey's, or -1."""
        return self.engine.layout.places.sampled_domains()


@dataclass(frozen=True)
class _Working:
    """The transformation, for incomes that are at least `lowest`."""

    transformation: SinhArcsinh
    lowest: float
    bounds = (-np.inf, np.inf)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return self.transformation.forward(y)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(self.transformation.inverse(t), self.lowest)
