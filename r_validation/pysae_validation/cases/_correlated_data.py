"""Generated maps, panels and tables of several outcomes, for the cases of the correlated area models."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pysae_validation.suite import data


def grid() -> np.ndarray:
    return data.grid_neighbours(6, 7)


def nearest(m: int = 120) -> np.ndarray:
    """One-way links to the four nearest of m points, with weights that sum to 1."""
    points = np.random.RandomState(3).uniform(size=(m, 2)) * [4, 1]
    order = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)
    weights = np.zeros((m, m))
    weights[np.arange(m)[:, None], order[:, 1:5]] = 0.25
    return weights


def with_island() -> np.ndarray:
    links = grid() > 0
    links[8] = links[:, 8] = False
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


def _sar(weights: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    return np.linalg.solve(np.eye(len(weights)) - 0.6 * weights, random.normal(size=len(weights)))


def spatial_areas(weights: np.ndarray | None = None) -> pd.DataFrame:
    """`data.areas` with SAR effects added, and the coordinates `east` and `north` of a jittered grid."""
    weights = grid() if weights is None else weights
    random, table = np.random.RandomState(5), data.areas(len(weights), seed=2)
    north, east = np.divmod(np.arange(len(weights)), 7) + random.uniform(-0.3, 0.3, (2, len(weights)))
    return table.assign(y=(table["y"] + 1.5 * _sar(weights, random)).round(6), east=east, north=north)


def labelled(weights: np.ndarray, labels: pd.Series) -> pd.DataFrame:
    names = pd.Index(labels.unique().tolist())
    return pd.DataFrame(weights, names, names)


def panel(
    areas: int = 20, periods: int = 5, *, gaps: bool = False, weights: np.ndarray | None = None
) -> pd.DataFrame:
    """`area, year, y, v, x`, with area effects (SAR if there are `weights`) and AR(1) effects over time."""
    random = np.random.RandomState(4)
    x, v = random.normal(size=(areas, periods)), random.uniform(0.3, 1, (areas, periods))
    moving = random.normal(size=(areas, periods))
    for t in range(1, periods):
        moving[:, t] += 0.5 * moving[:, t - 1]
    lasting = 1.5 * _sar(np.zeros((areas, areas)) if weights is None else weights, random)
    y = 10 + 2 * x + lasting[:, None] + moving + np.sqrt(v) * random.normal(size=v.shape)
    table = pd.DataFrame(
        {
            "area": np.repeat([f"a{i:02d}" for i in range(areas)], periods),
            "year": np.tile(2001 + np.arange(periods), areas),
            "y": y.ravel().round(6),
            "v": v.ravel(),
            "x": x.ravel(),
        }
    )
    return table[np.arange(len(table)) % 7 != 2].reset_index(drop=True) if gaps else table


def outcomes(m: int = 40) -> pd.DataFrame:
    """Three outcomes `y1, y2, y3` with correlated effects, their variances `v1`, ... and `c12`, ..."""
    random = np.random.RandomState(6)
    x1, x2 = random.normal(size=(2, m))
    effects = random.normal(size=(m, 3)) @ np.array([[1.4, 0.7, -0.3], [0, 1.2, 0.4], [0, 0, 1.3]])
    half = random.normal(size=(m, 3, 8)) / 4 + 0.1
    covariance = half @ half.transpose(0, 2, 1)
    errors = (half @ random.normal(size=(m, 8, 1)))[:, :, 0]
    y = (np.column_stack([5 + x1, 8 + x1 - x2, 3 + 2 * x2]) + effects + errors).round(6)
    columns = {f"y{j + 1}": y[:, j] for j in range(3)}
    columns |= {f"v{j + 1}": covariance[:, j, j].round(6) for j in range(3)}
    columns |= {f"c{i + 1}{j + 1}": covariance[:, i, j].round(6) for i, j in ((0, 1), (0, 2), (1, 2))}
    return pd.DataFrame({"area": np.arange(1, m + 1), "x1": x1, "x2": x2, **columns})
