"""Census prediction on one sequential random stream, in the two orders of draws that R's packages use.

The distributions, kernels and indicators are the engine's. Only the source of the random numbers
differs, which rules out blocks and threads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.census import kernels
from pysae_native.census.runner import tiles
from pysae_native.census.streams import SIGNS
from pysae_native.indicators.compiling import strict_kernel
from pysae_native.indicators.definitions import Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.r_random import RDraws
from pysae_native.unit.model import Parameters, Sample
from pysae_native.unit.transformations import Transformation

#: Takes values (n_populations, n_rows) on the model's scale back to incomes; it may overwrite them.
BackTransform = Callable[[np.ndarray, Transformation], np.ndarray]
#: Is shown each simulated census: its number from 0, its incomes, its domain effects and its unit errors.
DrawObserver = Callable[[int, np.ndarray, np.ndarray, np.ndarray], None]


@dataclass(frozen=True, eq=False)
class OrderedCensus:
    """A census in memory, sorted by domain: domain d has the rows starts[d]:starts[d + 1]."""

    design: np.ndarray  # (p, n_rows)
    starts: np.ndarray
    survey_domain: np.ndarray  # (n_domains,) code in the survey, or -1

    def location(self, fit: Parameters) -> np.ndarray:
        """x'β, as (1, n_rows)."""
        out = np.empty((1, self.design.shape[1]))
        kernels.linear_predictor(self.design, fit.coefficients[None], out)
        return out

    def effects(self, fit: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each domain's effect, given the survey."""
        variance = np.append(fit.area_effect_variance, fit.area_variance)
        return np.append(fit.area_effect, 0.0)[self.survey_domain], np.sqrt(variance[self.survey_domain])

    def spread(self, by_domain: np.ndarray) -> np.ndarray:
        return np.repeat(by_domain, np.diff(self.starts))


def predict_census_by_census(
    census: OrderedCensus,
    fit: Parameters,
    groups: IndicatorGroups,
    indicators: Sequence[Indicator],
    draws: int,
    stream: RDraws,
    back: BackTransform,
    observe: DrawObserver | None = None,
) -> np.ndarray:
    """Census EB, (n_groups, n_indicators).

    Each draw takes every household's error, then the unsampled domains' effects, then the sampled ones'.
    """
    location, (mean, sd) = census.location(fit), census.effects(fit)
    n_rows, unit_sd, scale = location.size, np.sqrt([fit.unit_variance]), np.ones_like(location)
    turn = n_rows + np.argsort(np.argsort(census.survey_domain >= 0, kind="stable"))
    total = np.zeros((groups.sizes.size, len(indicators)))
    # A function is called for each domain of each tile, so large tiles save more than the cache does.
    has_function = any(indicator.function for indicator in indicators)
    for tile in tiles(draws, n_rows // 32 if has_function else n_rows):
        normals = stream.standard_normal((tile.stop - tile.start, n_rows + mean.size))
        values, effects = np.ascontiguousarray(normals[:, :n_rows]), mean + sd * normals.take(turn, axis=1)
        errors = unit_sd * values if observe else values
        kernels.compose(
            values, np.zeros(len(values), np.int64), location, unit_sd, scale, effects, census.starts
        )
        incomes = back(values, fit.transformation)
        if observe:
            for draw in zip(range(tile.start, tile.stop), incomes, effects, errors, strict=True):
                observe(*draw)
        total += groups.evaluate(incomes, indicators).sum(axis=0)
    return total / draws


def parametric_replicate(
    census: OrderedCensus,
    sample: Sample,
    fit: Parameters,
    unsampled_error_variance: float,
    stream: RDraws,
    error_scale: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A census and a survey from the model, on its scale.

    The order is: errors in sampled domains, errors in unsampled ones, effects, the survey's errors. Those
    are multiplied by `error_scale`.
    """
    values, sampled = census.location(fit)[0], census.spread(census.survey_domain >= 0)
    values[sampled] += fit.unit_variance**0.5 * stream.standard_normal(int(sampled.sum()))
    values[~sampled] += unsampled_error_variance**0.5 * stream.standard_normal(int((~sampled).sum()))
    effects = fit.area_variance**0.5 * stream.standard_normal(census.survey_domain.size)
    errors = error_scale * fit.unit_variance**0.5 * stream.standard_normal(len(sample.design))
    return values + census.spread(effects), _survey_location(census, sample, fit, effects) + errors


def wild_replicate(
    census: OrderedCensus, sample: Sample, fit: Parameters, transformed: np.ndarray, stream: RDraws
) -> tuple[np.ndarray, np.ndarray]:
    """The same from the survey's residuals. The order is: effects, the census's signs, the survey's."""
    fitted = sample.design @ fit.coefficients + fit.area_effect[sample.domain]
    residuals = transformed - fitted
    sizes = fit.unit_variance**0.5 * np.abs(residuals - residuals.mean()) / residuals.std(ddof=1)
    effects = fit.area_variance**0.5 * stream.standard_normal(census.survey_domain.size)
    values = census.location(fit)[0] + census.spread(effects)
    distinct, first = np.unique(fitted, return_index=True)
    nearest = first[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, values)]
    values += stream.sample(SIGNS, values.size) * sizes[nearest]
    return values, _survey_location(census, sample, fit, effects) + stream.sample(SIGNS, sizes.size) * sizes


def _survey_location(
    census: OrderedCensus, sample: Sample, fit: Parameters, effects: np.ndarray
) -> np.ndarray:
    position = np.argsort(census.survey_domain)[-sample.n_domains :]
    return sample.design @ fit.coefficients + effects[position][sample.domain]


@dataclass(frozen=True, eq=False)
class LinkedCensus:
    """The households outside the survey, whose domains are completed by the surveyed ones.

    `indicator` gives a number for each row of a matrix, which holds a domain's surveyed values and then its
    others. An effect whose standard deviation is 0 takes no number from the stream, and neither does a
    domain without rows.
    """

    rest: OrderedCensus
    survey_rows: Sequence[np.ndarray]  # of each domain
    indicator: Callable[[np.ndarray], np.ndarray]
    back: BackTransform

    def predict(self, fit: Parameters, transformed: np.ndarray, draws: int, stream: RDraws) -> np.ndarray:
        """Molina and Rao's EB, domain by domain; each draw takes the effect, then the errors."""
        locations = np.split(self.rest.location(fit)[0], self.rest.starts[1:-1])
        estimates, unit_sd = np.full(len(locations), np.nan), float(fit.unit_variance) ** 0.5
        for d, (location, mean, sd) in enumerate(zip(locations, *self.rest.effects(fit), strict=True)):
            observed, effect_draws = transformed[self.survey_rows[d]], int(sd > 0 and location.size > 0)
            found = []
            for tile in tiles(draws if location.size else min(observed.size, 1), location.size):
                normals = stream.standard_normal((tile.stop - tile.start, effect_draws + location.size))
                found += self._evaluate(_populations(observed, location, mean, sd, unit_sd, normals), fit)
            if found:
                estimates[d] = sum(found) / len(found)
        return estimates

    def truth(
        self, fit: Parameters, transformed: np.ndarray, effects: np.ndarray, stream: RDraws
    ) -> np.ndarray:
        """The indicator in one census, given its survey and the sampled domains' effects; NaN without rows.

        Each domain takes its errors, and then its effect if it is unsampled.
        """
        locations = np.split(self.rest.location(fit)[0], self.rest.starts[1:-1])
        true = np.full(len(locations), np.nan)
        unit_sd, area_sd = float(fit.unit_variance) ** 0.5, float(fit.area_variance) ** 0.5
        for d, (location, code) in enumerate(zip(locations, self.rest.survey_domain, strict=True)):
            if location.size:
                normals = stream.standard_normal((1, location.size))
                effect = effects[code] if code >= 0 else stream.normal(area_sd, 1)[0]
                values = _populations(
                    transformed[self.survey_rows[d]], location, effect, 0.0, unit_sd, normals
                )
                (true[d],) = self._evaluate(values, fit)
        return true

    def _evaluate(self, populations: np.ndarray, fit: Parameters) -> list[float]:
        return self.indicator(self.back(populations, fit.transformation)).tolist()


@strict_kernel
def _populations(
    observed: np.ndarray, location: np.ndarray, mean: float, sd: float, unit_sd: float, normals: np.ndarray
) -> np.ndarray:
    """For each row of `normals`, the observed values and then location + effect + error.

    The effect has this `mean` and `sd`. If a row has one number more than `location`, its first draws it.
    """
    extra = normals.shape[1] - location.size
    values = np.empty((len(normals), observed.size + location.size))
    for p in range(len(normals)):
        effect = mean + sd * normals[p, 0] if extra else mean
        errors, others = normals[p, extra:], values[p, observed.size :]
        for i in range(observed.size):
            values[p, i] = observed[i]
        for i in range(location.size):
            others[i] = location[i] + effect + unit_sd * errors[i]
    return values
