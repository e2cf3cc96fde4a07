"""Nested-error models that predict or generate a census, stacked so that many are handled at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pysae_native.census import kernels, streams
from pysae_native.census.blocks import Block
from pysae_native.census.protocol import Places, Populations, PovertyLine, Terms
from pysae_native.census.runner import tiles
from pysae_native.unit.census.closed_forms import add_closed_forms, add_effects, add_terms, scratch_for
from pysae_native.unit.census.quadrature import Shape, power_terms
from pysae_native.unit.census.smoothing import smoothed_terms
from pysae_native.unit.census.tables import TermTable
from pysae_native.unit.model import Heteroscedasticity, Parameters
from pysae_native.unit.transformations import Transformation

_FEWEST_NEIGHBOURS = 200


@dataclass(frozen=True, eq=False)
class Inverse:
    """The way back from the model's scale for several transformations of one family.

    A Box-Cox value below the transformation's range becomes the lowest income, -shift. With a negative
    power, incomes grow without limit at a finite t and have no mean; they are capped at `ceiling`.
    """

    transformations: Sequence[Transformation]
    ceiling: float = np.inf

    @cached_property
    def kind(self) -> str:
        """none, log, box_cox, dual or ordered_quantile."""
        first = self.transformations[0]
        return "log" if all(item.is_log for item in self.transformations) else first.name

    @property
    def has_closed_forms(self) -> bool:
        return self.kind in ("none", "log")

    @cached_property
    def power(self) -> np.ndarray:
        # Among true powers, a tiny one stands in for the logarithm.
        return np.array(
            [1e-20 if item.is_log else item.parameter for item in self.transformations], dtype=float
        )

    @cached_property
    def shift(self) -> np.ndarray:
        return np.array([item.shift for item in self.transformations], dtype=float)

    @cached_property
    def low(self) -> np.ndarray:
        return np.array([item.bounds[0] for item in self.transformations])

    @cached_property
    def high(self) -> np.ndarray:
        return np.array(
            [
                item.forward(self.ceiling) if item.bounds[1] < np.inf else np.inf
                for item in self.transformations
            ]
        )

    def shape(self, model: int) -> Shape:
        return self.power[model], self.shift[model], self.kind == "dual", self.low[model], self.high[model]

    def apply(self, values: np.ndarray, model: np.ndarray) -> tuple[int, int]:
        """Transform back each row p, of model[p], in place. Returns the counts below and above the range."""
        if self.kind == "none":
            values -= self.shift[model, None]
        elif self.kind == "log":
            kernels.invert_log(values, self.shift[model])
        elif self.kind == "ordered_quantile":
            for row, number in zip(values, model, strict=True):
                row[:] = self.transformations[number].inverse(row)
        else:
            dual = self.kind == "dual"
            return kernels.invert_power(
                values, self.power[model], self.shift[model], dual, self.low[model], self.high[model]
            )
        return 0, 0


@dataclass(frozen=True, eq=False)
class Pools:
    """Residuals of mean 0 and variance 1, to be resampled in place of normal draws."""

    area: np.ndarray
    cluster: np.ndarray
    unit: np.ndarray


@dataclass(frozen=True, eq=False)
class WildErrors:
    """A household takes, with a random sign, the residual of a survey unit with a fitted value near its own.

    Rojas-Perilla, Pannier, Schmid and Tzavidis (2020) take the nearest unit. Households with the same
    covariates would then all have errors of one size, so the unit is drawn from the nearest fifth.
    """

    fitted: np.ndarray  # (n,) in increasing order
    sizes: np.ndarray  # (n,) absolute standardised residuals, in that order
    #: The census rows (n_models, m), increasing, that stand in for surveyed households, and their sizes (m,).
    stand_ins: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, fitted: np.ndarray, sizes: np.ndarray) -> WildErrors:
        order = np.lexsort((streams.mix(sizes.astype(np.float32).view(np.uint32).astype(np.uint64)), fitted))
        return cls(fitted[order], sizes[order])

    def draw_sizes(self, location: np.ndarray, stream: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The size of each household's error, given its x'β plus effects (n_streams, n_keys)."""
        n = self.sizes.size
        window = min(max(n // 5, _FEWEST_NEIGHBOURS), n)
        # A grid of the fitted values places a household well enough, and is much quicker to search.
        step = max(window // 8, 1)
        first = np.clip(
            np.searchsorted(self.fitted[step // 2 :: step], location) * step - window // 2, 0, None
        )
        offset = streams.choices(streams.combine(stream), keys, np.arange(window))
        return self.sizes[np.minimum(first, n - window) + offset]

    def draw(self, block: Block, centre: np.ndarray, model: np.ndarray, stream: np.ndarray) -> np.ndarray:
        """The standardised errors of a block's households, (n_streams, n_rows)."""
        sizes = self.draw_sizes(centre, stream, block.row_keys)
        if self.stand_ins is not None:
            all_rows, own_sizes = self.stand_ins
            for p, rows in enumerate(all_rows[model] - block.outline.first_row):
                here = slice(*np.searchsorted(rows, [0, block.n_rows]))
                sizes[p, rows[here]] = own_sizes[here]
        return sizes * streams.choices(stream, block.row_keys, streams.SIGNS)


@dataclass(frozen=True, eq=False)
class NormalScenarios:
    """Several models; the first axis of each array runs over them.

    The effect shared by the households of cluster c in domain d is

        area_mean[d] + cluster_mean[c] + loading[c]·area_sd[d]·Z_d + cluster_sd[c]·Z_c.

    Domains and clusters are the survey's; the last column serves those that it did not reach.
    """

    coefficients: np.ndarray
    area_mean: np.ndarray
    area_sd: np.ndarray
    cluster_mean: np.ndarray
    cluster_sd: np.ndarray
    loading: np.ndarray
    unit_sd: np.ndarray
    inverse: Inverse
    variance_models: Sequence[Heteroscedasticity] = ()
    errors: Pools | WildErrors | None = None  # None means normal
    #: For some poverty lines, a table of expected terms for each model that can have one.
    tables: Mapping[PovertyLine, Sequence[TermTable | None]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.coefficients)

    @classmethod
    def of(
        cls,
        fits: Sequence[Parameters],
        ceiling: float,
        *,
        given_sample: bool,
        errors: Pools | WildErrors | None = None,
    ) -> NormalScenarios:
        """The fitted models, with their effects conditional on the sample or not."""

        def stacked(name: str, unsampled: float | np.ndarray) -> np.ndarray:
            known = np.array([getattr(fit, name) for fit in fits])
            table = np.empty((len(fits), known.shape[1] + 1))
            table[:] = np.reshape(unsampled, (-1, 1))
            if given_sample:
                table[:, :-1] = known
            return table

        variance_models = [fit.heteroscedasticity for fit in fits if fit.heteroscedasticity is not None]
        return cls(
            coefficients=np.array([fit.coefficients for fit in fits]),
            area_mean=stacked("area_effect", 0.0),
            area_sd=np.sqrt(stacked("area_effect_variance", np.array([fit.area_variance for fit in fits]))),
            cluster_mean=stacked("cluster_effect", 0.0),
            cluster_sd=np.sqrt(
                stacked("cluster_effect_variance", np.array([fit.cluster_variance for fit in fits]))
            ),
            loading=1 - stacked("cluster_shrinkage", 0.0),
            unit_sd=np.sqrt([1.0 if variance_models else fit.unit_variance for fit in fits]),
            inverse=Inverse([fit.transformation for fit in fits], ceiling),
            variance_models=variance_models,
            errors=errors,
        )

    def effect_parts(self, model: np.ndarray, places: Places) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effect's mean and its multipliers of Z_d and Z_c, each (len(model), n_places)."""

        def at(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
            if table.shape[1] <= columns.size:
                return table.take(model, axis=0).take(columns, axis=1)
            return table.take(model[:, None] * table.shape[1] + columns % table.shape[1])

        domain, cluster = places.survey_domain, places.survey_cluster
        mean, area_part = at(self.area_mean, domain), at(self.area_sd, domain)
        if places.cluster_key is None:
            return mean, area_part, np.zeros((1, 1))
        mean += at(self.cluster_mean, cluster)
        return mean, at(self.loading, cluster) * area_part, at(self.cluster_sd, cluster)

    def draw_effects(self, populations: Populations, places: Places) -> np.ndarray:
        """The effect of each place in each population, (n_populations, n_places)."""

        def standard(keys: np.ndarray, level: str) -> np.ndarray:
            if isinstance(self.errors, Pools) and getattr(self.errors, level).size:
                return streams.choices(populations.effect_stream, keys, getattr(self.errors, level))
            return streams.normals(populations.effect_stream, keys)

        mean, area_part, cluster_part = self.effect_parts(populations.model, places)
        noise = area_part * standard(places.domain_key, "area")
        if places.cluster_key is not None:
            noise += cluster_part * standard(places.cluster_key, "cluster")
        return mean + populations.sign[:, None] * noise

    def scale(self, block: Block, models: slice) -> np.ndarray:
        """Each household's error sd over `unit_sd`: a row for each model, or one for all."""
        scale = block.known_scale
        if self.variance_models:
            scale = np.sqrt(
                [model.variance(block.variance_design.T) for model in self.variance_models[models]]
            )
        if self._lacks_clusters(block):
            return np.hypot(scale, self.cluster_sd[models, -1:] / self.unit_sd[models, None])
        return scale

    def _lacks_clusters(self, block: Block) -> bool:
        """Whether the model has clusters and the census none. A household's error then has their effect."""
        return self.cluster_sd.shape[1] > 1 and block.outline.places.cluster_key is None

    def draw(
        self, block: Block, populations: Populations, outside: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        all_effects = self.draw_effects(populations, block.outline.places)
        alike = (self.coefficients == self.coefficients[0]).all()
        shared = block.location(self.coefficients[:1]) if alike else None
        for tile in tiles(len(populations), block.n_rows):
            numbers, stream, effects = populations.model[tile], populations.stream[tile], all_effects[tile]
            models = slice(numbers[0], numbers[-1] + 1)
            model = numbers - models.start
            location = block.location(self.coefficients[models]) if shared is None else shared
            if isinstance(self.errors, Pools):
                values = streams.choices(stream, block.row_keys, self.errors.unit)
            elif isinstance(self.errors, WildErrors):
                centre = location.take(model, axis=0, mode="clip")
                centre += np.repeat(effects, np.diff(block.starts), axis=1)
                values = self.errors.draw(block, centre, numbers, stream)
            else:
                values = streams.normals(stream, block.row_keys)
            scale = self.scale(block, models)
            kernels.compose(values, model, location, self.unit_sd[models], scale, effects, block.starts)
            outside += self.inverse.apply(values, numbers)
            yield tile, values

    def working_width(self, block: Block) -> int:
        # Nothing is kept for each household and model, unless the variances differ between models.
        return block.n_rows // (1 if self.variance_models or self._lacks_clusters(block) else 32)

    def table(self, model: int, line: float, incomes: np.ndarray) -> TermTable | None:
        """The model's expected terms at a poverty line, for predictions within the range of `incomes`."""
        transformation, least = self.inverse.transformations[model], self.unit_sd[model]
        most = np.sqrt(least**2 + self.area_sd[model].max() ** 2 + self.cluster_sd[model].max() ** 2)
        cut = float(transformation.forward(line))
        return TermTable.of(
            transformation.forward(incomes), (least, most), line, cut, self.inverse.shape(model)
        )

    def add_expectations(
        self, block: Block, models: slice, terms: Terms, sums: np.ndarray, outside: np.ndarray
    ) -> None:
        """A household's value is N(x'β + effect, sd²) on the model's scale."""
        effect, area_part, cluster_part = self.effect_parts(
            np.arange(models.start, models.stop), block.outline.places
        )
        variance = area_part**2 + cluster_part**2
        if not self.inverse.has_closed_forms:
            outside += self._add_by_quadrature(block, models, effect, variance, terms, sums)
            return
        numbers = self.unit_sd[models], terms.line_factor, self.inverse.shift[models]
        add_closed_forms(
            block.design,
            self.scale(block, models),
            block.lines(terms.line),
            terms.weights,
            block.starts,
            block.outline.cell_groups,
            (block.multipliers(self.coefficients[models]), effect, variance, *numbers),
            self.inverse.kind == "log",
            terms.count,
            scratch_for(block.starts),
            sums,
        )

    def _add_by_quadrature(
        self,
        block: Block,
        models: slice,
        effect: np.ndarray,
        variance: np.ndarray,
        terms: Terms,
        sums: np.ndarray,
    ) -> np.ndarray:
        """Add terms that have no closed forms. Returns the expected households outside the range of T."""
        inverse, groups, outside = self.inverse, block.outline.cell_groups, np.zeros(2)
        tables, scale = self.tables.get(terms.line, [None] * len(self)), self.scale(block, models)
        counted = len(self) == 1 and inverse.kind == "box_cox"
        for s, model in enumerate(range(models.start, models.stop)):
            coefficients, table = self.coefficients[model : model + 1], tables[model]
            spread, factor = scale[min(s, len(scale) - 1)], terms.line_factor[s]
            if table is not None and block.n_rows:
                # A model with a table has the same scale for all households.
                by_cell = effect[s], np.sqrt((self.unit_sd[model] * spread[0]) ** 2 + variance[s])
                own = block.multipliers(coefficients)[0]
                table.add(block.design, own, *by_cell, terms.weights, block.starts, groups, sums[s])
                if not counted:
                    continue
            mean, sd = block.location(coefficients)[0], np.empty(block.n_rows)
            add_effects(mean, self.unit_sd[model], spread, effect[s], variance[s], block.starts, sd)
            if inverse.kind == "ordered_quantile":
                lines = np.broadcast_to(factor * block.lines(terms.line), mean.shape)
                found = smoothed_terms(inverse.transformations[model], mean, sd, lines, terms.count)
                add_terms(found, terms.weights, block.starts, groups, sums[s])
            elif table is None:
                cut, found = np.empty(block.n_rows), np.empty((4, block.n_rows))
                cut[:] = inverse.transformations[model].forward(factor * block.threshold(terms.line))
                power_terms(
                    mean, sd, cut, factor * block.lines(terms.line), block.starts, inverse.shape(model), found
                )
                add_terms(found, terms.weights, block.starts, groups, sums[s])
            if counted:
                predicted = block.counts * (terms.weights > 0)
                low, high = inverse.low[model], inverse.high[model]
                outside += ndtr((low - mean) / sd) @ predicted, ndtr((mean - high) / sd) @ predicted
        return outside
