"""Generated populations that break the normal model in one way each, and samples from them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

import pysae_bridge as sb

LINE = 5000.0
AREAS, SAMPLED, VILLAGES, VILLAGE_SIZE = 40, 34, 8, 10


@dataclass(frozen=True)
class World:
    population: pl.DataFrame
    survey: pl.DataFrame

    @property
    def census(self):
        return self.population.drop("y")

    def fit(self, survey=None, **options):
        survey = self.survey if survey is None else survey
        return sb.nested_error("y ~ x + z", survey, domain="area", **{"weights": "w", **options})

    def flexible(self, survey=None, **options):
        return self.fit(survey, **{"errors": "flexible", "draws": 80, "seed": 1, **options})

    def beside_truth(self, result):
        ranks = pl.col("y").rank("ordinal")
        truth = self.population.group_by(domain="area").agg(
            mean=pl.mean("y"),
            head_count=(pl.col("y") < LINE).mean(),
            gini=(2 * (ranks * pl.col("y")).sum() / pl.sum("y") - 1) / pl.len() - 1,
        )
        long = truth.unpivot(index="domain", variable_name="indicator", value_name="truth")
        covers = pl.col("truth").is_between(pl.col("lower") - 1e-9, pl.col("upper") + 1e-9)
        return result.estimates.join(long, on=["domain", "indicator"]).with_columns(covers=covers)


def world(kind="right", seed=0, per_area=16):
    rng = np.random.default_rng([seed, *kind.encode()])
    village = np.repeat(np.arange(AREAS * VILLAGES), VILLAGE_SIZE)
    area, n = village // VILLAGES, village.size
    x, z = rng.normal(rng.normal(0, 0.4, AREAS)[area], 1), rng.integers(0, 2, n)
    logs, errors = 8.8 + 0.3 * x + 0.3 * z + rng.normal(0, 0.2, AREAS)[area], rng.normal(0, 0.5, n)
    if kind == "skewed":
        errors = 0.35 * (2 - rng.gamma(2, 1, n))
    elif kind == "heavy":
        errors = 0.3 * rng.standard_t(3.5, n)
    elif kind == "unequal":
        errors *= np.exp(rng.normal(-0.1, 0.35, AREAS)[area] + 0.2 * x)
    elif kind == "curved":
        logs += 0.15 * x**2
    elif kind == "slopes":
        logs += rng.normal(0, 0.25, AREAS)[area] * x
    elif kind == "clustered":
        logs += rng.normal(0, 0.35, AREAS * VILLAGES)[village]
    y = np.exp(logs + errors)
    if kind == "zeros":
        y *= rng.normal(0.3 * x + rng.normal(0, 0.3, AREAS)[area]) > -1.1
    elif kind == "heaped":
        y = np.where(rng.random(n) < 0.6, np.maximum(np.round(y / 2500), 1) * 2500, y)
    elif kind == "negative":
        y = 8000 + 8000 * (logs - 9) + 2500 * (rng.gamma(2, 1, n) - 2)
    columns = {"id": np.arange(n), "region": area % 3, "area": area, "village": village}
    population = pl.DataFrame({**columns, "x": x, "z": z, "y": y})

    chance = np.sqrt(y) if kind == "informative" else np.ones(n)
    chance *= per_area / (VILLAGES * VILLAGE_SIZE) / chance.mean()
    drawn = rng.random(n) < chance
    if kind == "clustered":
        drawn = (village % VILLAGES < 3) & (np.arange(n) % VILLAGE_SIZE < per_area / 3)
    return World(population, population.with_columns(w=1 / chance).filter(drawn & (area < SAMPLED)))


@cache
def fitted(kind, seed=0, *, per_area=16, draws=120):
    """A world and its flexible model. The sampler takes most of these tests' time, so they share its runs."""
    place = world(kind, seed, per_area)
    return place, place.flexible(cluster="village" if kind == "clustered" else None, draws=draws)
