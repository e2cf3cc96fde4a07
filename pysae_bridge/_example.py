"""A generated country, for the demo, the docs and first experiments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import whole_number
from pysae_bridge._forks import never_hangs

_ROWS, _COLUMNS = 6, 10
_REGIONS = ("West", "Centre", "East")
_EDUCATION = ("primary", "secondary", "tertiary")
_VILLAGE_SIZE = 40
_UNSAMPLED = 10


@dataclass(frozen=True, eq=False)
class ExampleData:
    """The tables of a generated country of 60 districts, 10 of them unsampled.

    Attributes
    ----------
    census
        One row per household: `household, region, district, village, members, age, education, employed,
        urban`.
    survey
        A sample of villages, and of households in them, with `income`, `poor` and `weight` added.
        `district` is the stratum and `village` the cluster.
    districts
        One row per district: `district, region, households, x, y`, and the census means of `members`,
        `age`, `employed`, `urban`, `secondary` and `tertiary`.
    neighbours
        Pairs of adjoining districts: `district, neighbour`.
    population
        The census with each household's true `income` and `poor`, which no agency has.
    poverty_line
        60% of the true median income, rounded.
    """

    census: pl.DataFrame
    survey: pl.DataFrame
    districts: pl.DataFrame
    neighbours: pl.DataFrame
    population: pl.DataFrame
    poverty_line: float


@never_hangs
def example_data(*, seed: int = 1) -> ExampleData:
    """Generate a census of about 30,000 households and a survey of about 1,000.

    Log income follows a nested-error model with district effects. The data are synthetic.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> country.districts.height, country.survey["district"].n_unique()
    (60, 50)
    """
    # The legacy generator's stream is frozen, so the tables are the same with every NumPy.
    random = np.random.RandomState(whole_number("seed", seed) % 2**32)
    x, y = np.divmod(np.arange(_ROWS * _COLUMNS), _ROWS)
    names = np.array([f"D{number + 1:02d}" for number in range(x.size)])
    regions = np.array(_REGIONS)[x * len(_REGIONS) // _COLUMNS]
    villages = random.randint(6, 20, x.size)
    population = _households(random, names, regions, villages, development=(x.mean() - x) / 6)
    line = float(np.round(0.6 * np.median(population["income"].to_numpy()), -2))
    population = population.with_columns(poor=(pl.col("income") < line).cast(pl.Int64))
    means = population.group_by("district", "region", maintain_order=True).agg(
        pl.len().cast(pl.Int64).alias("households"),
        pl.col("members", "age", "employed", "urban").mean(),
        *((pl.col("education") == level).mean().alias(level) for level in _EDUCATION[1:]),
    )
    first, second = np.nonzero(np.abs(x[:, None] - x) + np.abs(y[:, None] - y) == 1)
    return ExampleData(
        census=population.drop("income", "poor"),
        survey=_survey(random, population, villages),
        districts=means.with_columns(x=x.astype(float), y=y.astype(float)),
        neighbours=pl.DataFrame({"district": names[first], "neighbour": names[second]}),
        population=population,
        poverty_line=line,
    )


def _households(
    random: np.random.RandomState,
    names: np.ndarray,
    regions: np.ndarray,
    villages: np.ndarray,
    development: np.ndarray,
) -> pl.DataFrame:
    district = np.repeat(np.arange(names.size), villages * _VILLAGE_SIZE)
    n = district.size
    village = np.arange(n) // _VILLAGE_SIZE
    advantage = (development + random.normal(0, 0.5, names.size))[district]
    urban = random.logistic(size=villages.sum())[village] < advantage - 0.4
    education = np.digitize(0.7 * advantage + 0.5 * urban + random.logistic(size=n), [-0.4, 1.6])
    age = np.round(20 + 65 * random.beta(2, 2.6, n))
    employed = random.logistic(size=n) < 0.9 + 0.4 * advantage + 0.3 * education - 2.5 * (age > 64)
    members = 1 + random.poisson(np.exp(0.6 - 0.15 * advantage))
    expected = 9.0 + 0.25 * education + 0.35 * employed + 0.15 * urban + 0.004 * age - 0.06 * members
    income = np.exp(expected + random.normal(0, 0.13, names.size)[district] + random.normal(0, 0.45, n))
    return pl.DataFrame(
        {
            "household": np.arange(1, n + 1),
            "region": regions[district],
            "district": names[district],
            "village": village + 1,
            "members": members,
            "age": age.astype(np.int64),
            "education": np.array(_EDUCATION)[education],
            "employed": employed.astype(np.int64),
            "urban": urban.astype(np.int64),
            "income": income.round(2),
        }
    )


def _survey(random: np.random.RandomState, population: pl.DataFrame, villages: np.ndarray) -> pl.DataFrame:
    """Two stages in each sampled district: at least three villages, then five households in each."""
    rows, weights = [], []
    first_village = np.cumsum(villages) - villages
    for district in np.sort(random.permutation(villages.size)[_UNSAMPLED:]):
        drawn = max(3, round(villages[district] / 3))
        for village in first_village[district] + np.sort(random.permutation(villages[district])[:drawn]):
            rows.append(village * _VILLAGE_SIZE + np.sort(random.permutation(_VILLAGE_SIZE)[:5]))
            weights.append(np.full(5, villages[district] / drawn * _VILLAGE_SIZE / 5))
    return population[np.concatenate(rows)].with_columns(weight=np.concatenate(weights))
