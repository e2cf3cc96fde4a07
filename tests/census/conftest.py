"""A small generated country, and a way to make its census span many blocks."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_native.census import layout


@dataclass(frozen=True)
class KnownCountry:
    census: pl.DataFrame
    survey: pl.DataFrame
    line: float = 6000.0

    def fit(self, formula="income ~ x + kind", survey=None, **options):
        survey = self.survey if survey is None else survey
        return sb.nested_error(formula, survey, domain="area", **{"transform": "log", **options})


def generate(areas=12, households=3000, sampled=10, share=0.15, seed=1):
    rng = np.random.default_rng(seed)
    area = rng.integers(0, areas, households)
    village = rng.integers(0, 6, households)
    x, kind = rng.normal(size=households), rng.integers(0, 3, households)
    factor = rng.uniform(0.5, 1.5, households)
    effect = rng.normal(0, 0.2, areas)[area] + rng.normal(0, 0.15, (areas, 6))[area, village]
    income = np.exp(9 + 0.3 * x + 0.1 * kind + effect + rng.normal(0, 0.4, households) * np.sqrt(factor))
    population = pl.DataFrame(
        {
            "id": np.arange(households),
            "area": area,
            "province": np.array(["north", "south", "west"])[area % 3],
            "village": village,
            "zone": rng.integers(0, 4, households),
            "x": x,
            "kind": np.array(["a", "b", "c"])[kind],
            "members": rng.integers(1, 7, households),
            "line": rng.choice([5000.0, 7000.0], households),
            "factor": factor,
            "w": rng.uniform(5, 9, households),
            "income": income,
        }
    )
    chosen = (area < sampled) & (village < 5) & (rng.random(households) < share)
    return KnownCountry(population.drop("income", "w"), population.filter(chosen))


@pytest.fixture(scope="session")
def make_country():
    return generate


@pytest.fixture(scope="session")
def country():
    return generate()


@pytest.fixture(scope="session")
def model(country):
    return country.fit()


@pytest.fixture
def small_blocks(monkeypatch):
    """Shrink the limits, so that 3,000 households take the paths of a census of millions."""

    def shrink(rows=400, whole=1000, gathered=10**9):
        monkeypatch.setattr(layout, "BLOCK_ROWS", (rows, rows))
        monkeypatch.setattr(layout, "LARGEST_WHOLE", whole)
        monkeypatch.setattr(layout, "LARGEST_GATHERED", gathered)

    return shrink


@pytest.fixture(scope="session")
def table():
    """A result's column as (areas, indicators)."""

    def reshape(result, column="estimate", level=None):
        rows = result.estimates if level is None else result.estimates.filter(pl.col("level") == level)
        return rows[column].to_numpy().reshape(-1, rows["indicator"].n_unique())

    return reshape
