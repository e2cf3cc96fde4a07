"""Data drawn from each correlated model, with its `truth`, and the fits under the usual column names."""

import numpy as np
import polars as pl

import pysae_bridge as sb

FORMULAS = ["y ~ x", "y2 ~ x"]
COVARIANCE = {"y": "v", "y2": "v2", ("y", "y2"): "c"}


def names(count):
    return np.array([f"a{i:03d}" for i in range(count)])


def links(count):
    """Which areas share an edge on a grid that is six wide."""
    row, column = np.divmod(np.arange(count), 6)
    return np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1


def pairs(count):
    first, second = np.nonzero(np.triu(links(count)))
    return pl.DataFrame({"area": names(count)[first], "neighbour": names(count)[second]})


def sar_root(adjoining, rho):
    weights = adjoining / np.maximum(adjoining.sum(axis=1, keepdims=True), 1)
    return np.linalg.inv(np.eye(len(weights)) - rho * weights)


def observe(effects, rng, errors=None):
    """The covariate and the variances are the same for every seed."""
    fixed = np.random.default_rng(0)
    x, v = fixed.normal(size=effects.size), fixed.uniform(0.4, 1.2, effects.size)
    truth = 10 + x + effects
    y = truth + np.sqrt(v) * (rng.normal(size=v.size) if errors is None else errors)
    return pl.DataFrame({"y": y, "v": v, "x": x, "truth": truth})


def on_map(count=42, seed=1, by_distance=False):
    rng = np.random.default_rng(seed)
    north, east = np.divmod(np.arange(count), 6) + np.random.default_rng(0).uniform(0, 0.5, (2, count))
    root = sar_root(links(count), 0.6)
    if by_distance:
        root = np.linalg.cholesky(np.exp(-np.hypot(east[:, None] - east, north[:, None] - north) / 1.5))
    table = observe(1.5 * root @ rng.normal(size=count), rng)
    return table.with_columns(area=names(count), east=east, north=north)


def panel(count=24, periods=5, seed=1, spatial=False):
    rng = np.random.default_rng(seed)
    lag = np.abs(np.arange(periods)[:, None] - np.arange(periods))
    moving = rng.normal(size=(count, periods)) @ np.linalg.cholesky(0.4**lag / (1 - 0.4**2)).T
    lasting = 1.5 * sar_root(links(count), 0.6 * spatial) @ rng.normal(size=count)
    return observe((lasting[:, None] + moving).ravel(), rng).with_columns(
        area=np.repeat(names(count), periods), year=np.tile(2001 + np.arange(periods), count)
    )


def two_outcomes(count=40, seed=1):
    """The effects have the correlation 0.6, and the sampling errors 0.3."""
    rng = np.random.default_rng(seed)
    effects = 1.5 * rng.normal(size=(count, 2)) @ [[1, 0.6], [0, 0.8]]
    errors = rng.normal(size=(count, 2)) @ [[1, 0.3], [0, 0.91**0.5]]
    first, second = (observe(effects[:, j], rng, errors[:, j]) for j in range(2))
    return first.with_columns(
        area=names(count), y2=second["y"], v2=second["v"], truth2=second["truth"], c=0.3 * first["v"]
    )


def spatial(table, neighbours=None, **options):
    neighbours = pairs(table.height) if neighbours is None else neighbours
    return sb.fay_herriot("y ~ x", table, domain="area", variance="v", neighbours=neighbours, **options)


def distance(table, coordinates=("east", "north"), **options):
    return sb.fay_herriot("y ~ x", table, domain="area", variance="v", coordinates=coordinates, **options)


def rao_yu(table, **options):
    return sb.rao_yu("y ~ x", table, domain="area", period="year", variance="v", **options)


def space_time(table, neighbours=None, **options):
    neighbours = pairs(table["area"].n_unique()) if neighbours is None else neighbours
    return rao_yu(table, neighbours=neighbours, **options)


def multivariate(table, formulas=FORMULAS, covariance=COVARIANCE, **options):
    return sb.multivariate_fay_herriot(formulas, table, domain="area", covariance=covariance, **options)


def regression(table, formula="y ~ x", **options):
    return sb.choudhry_hidiroglou(formula, table, domain="area", period="year", **options)


def changed(table, column, rows, value):
    at = pl.int_range(pl.len()).is_in(np.atleast_1d(rows).tolist())
    return table.with_columns(pl.when(at).then(pl.lit(value)).otherwise(column).alias(column))


MIXED_MODELS = {
    "spatial": (on_map, spatial),
    "distance": (lambda **options: on_map(by_distance=True, **options), distance),
    "rao_yu": (panel, rao_yu),
    "space_time": (lambda **options: panel(spatial=True, **options), space_time),
    "multivariate": (two_outcomes, multivariate),
}
