import numpy as np
import polars as pl
import pytest


@pytest.fixture(scope="session")
def units():
    """2,400 units: 8 domains in 2 regions, which cut across 3 strata of 20 clusters."""
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(60), 40)
    n = cluster.size
    domain = rng.integers(0, 8, n)
    group = rng.integers(0, 3, n)
    x = rng.gamma(4, 2, n)
    y = x * np.exp(0.5 + 0.2 * group + rng.normal(0, 0.2, 8)[domain] + rng.normal(0, 0.3, n))
    return pl.DataFrame(
        {
            "stratum": cluster // 20,
            "psu": cluster,
            "domain": np.array(list("ABCDEFGH"))[domain],
            "region": np.where(domain < 4, "north", "south"),
            "group": np.array(list("abc"))[group],
            "x": x,
            "y": y,
        }
    )


@pytest.fixture(scope="session")
def survey(units):
    """5, 8 and 6 clusters, and 15 units of each."""
    rng = np.random.default_rng(4)
    parts = []
    for stratum, count in enumerate((5, 8, 6)):
        for psu in 20 * stratum + rng.permutation(20)[:count]:
            rows = units[40 * psu + rng.permutation(40)[:15]]
            parts.append(rows.with_columns(w=20 / count * 40 / 15, psus=20, units=40))
    return pl.concat(parts)


@pytest.fixture(scope="session")
def simple(units):
    """A simple random sample of 300."""
    return units.sample(300, seed=1).with_columns(w=8.0, N=2400)
