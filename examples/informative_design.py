"""Bias and coverage of `logistic_mixed` when the sample favours the well-off.

    python examples/informative_design.py [populations]

Each population has 40 areas of 25 villages of 40 households. In the first design, the poor are 0.62 times as
likely to be drawn as the others. In the second, 6 villages an area are drawn, richer ones more often, and 8
households in each. The third is a simple random sample, for comparison.
"""

import sys
import warnings

import numpy as np
import polars as pl

import pysae_bridge as sb

AREAS, VILLAGES, HOUSEHOLDS = 40, 25, 40


def population(random, village_sd):
    village = np.repeat(np.arange(AREAS * VILLAGES), HOUSEHOLDS)
    area, x = village // VILLAGES, random.integers(-2, 3, village.size)
    effect = village_sd * random.normal(size=AREAS * VILLAGES)
    log_odds = -1.8 + 0.5 * x + 0.5 * random.normal(size=AREAS)[area] + effect[village]
    poor = random.logistic(size=x.size) < log_odds
    return pl.DataFrame({"area": area, "village": village, "x": x, "poor": poor}), effect


def by_households(random):
    census, _ = population(random, 0.0)
    chance = np.where(census["poor"], 0.031, 0.05)
    return census, census.with_columns(weight=1 / chance).filter(random.random(chance.size) < chance), {}


def at_random(random):
    census, _ = population(random, 0.0)
    return census, census.with_columns(weight=1.0).filter(random.random(census.height) < 0.04), {}


def by_villages(random):
    census, effect = population(random, 0.7)
    size = np.exp(-0.7 * effect).reshape(AREAS, VILLAGES)
    chance = np.minimum(6 * size / size.sum(axis=1, keepdims=True), 1).ravel()
    drawn = np.repeat(random.random(chance.size) < chance, HOUSEHOLDS) & (
        np.arange(census.height) % HOUSEHOLDS < 8
    )
    survey = census.with_columns(weight=np.repeat(HOUSEHOLDS / 8 / chance, HOUSEHOLDS)).filter(drawn)
    return census, survey, {"cluster": "village"}


def study(design, populations):
    random, found = np.random.default_rng(1), {"unweighted": [], "weighted": []}
    for number in range(populations):
        census, survey, options = design(random)
        truth = census.group_by("area").agg(truth=pl.col("poor").mean()).sort("area")
        cells = census.group_by("area", *options.values(), "x").len()
        for name, weights in (("unweighted", None), ("weighted", "weight")):
            model = sb.logistic_mixed("poor ~ x", survey, domain="area", weights=weights, **options)
            result = model.predict(
                cells, count="len", replicates=30 if weights else 0, seed=number, threads=1
            )
            found[name].append(result.estimates.hstack(truth.select("truth")))
    for name, tables in found.items():
        rows = pl.concat(tables).with_columns(error=pl.col("estimate") - pl.col("truth"))
        bias, error = rows["error"].mean() / rows["truth"].mean(), (rows["error"] ** 2).mean() ** 0.5
        line = f"bias {bias:+.1%}, RMSE {error:.4f}"
        if name == "weighted":
            covered = ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).mean()
            line += f" (stated {rows['mse'].mean() ** 0.5:.4f}), coverage {covered:.1%}"
        print(f"{design.__name__}, {name}: {line}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SaeWarning)
    for each in (by_households, by_villages, at_random):
        study(each, int(sys.argv[1]) if len(sys.argv) > 1 else 20)
