"""Generated area tables, and a fit with their usual column names."""

import numpy as np
import polars as pl
from scipy.special import expit

import pysae_bridge as sb


def areas(m=40, seed=3, area_variance=1.0, unsampled=(4, 17)):
    rng = np.random.default_rng(seed)
    x, z, n = rng.normal(size=m), rng.uniform(size=m), rng.integers(10, 60, m)
    v = 20 / n
    y = 12 + 2 * x + np.sqrt(area_variance) * rng.normal(size=m) + np.sqrt(v) * rng.normal(size=m)
    rate = np.clip(rng.binomial(n, expit(-1 + 0.4 * x + 0.6 * rng.normal(size=m))), 1, n - 1) / n
    y[list(unsampled)] = rate[list(unsampled)] = np.nan
    return pl.DataFrame(
        {
            "area": [f"A{i:04d}" for i in range(m)],
            "y": y,
            "v": v,
            "rate": rate,
            "rate_v": rate * (1 - rate) / n,
            "x": x,
            "x_v": rng.uniform(0.01, 0.05, m),
            "z": z,
            "b": 0.5 + z,
            "n": n,
            "size": rng.integers(1000, 9000, m),
            "region": np.array(["north", "south", "west"])[np.arange(m) % 3],
        }
    ).fill_nan(None)


def chain(table):
    labels = table["area"].sort()
    return pl.DataFrame({"area": labels[:-1], "neighbour": labels[1:]})


def fit(table, formula="y ~ x", **options):
    return sb.fay_herriot(formula, table, **{"domain": "area", "variance": "v", **options})


def changed(table, column, row, value):
    values = table[column].to_list()
    values[row] = value
    return table.with_columns(pl.Series(column, values, strict=False))


def column(result, name):
    return (result.estimates if name in result.estimates.columns else result.details)[name].to_numpy()
