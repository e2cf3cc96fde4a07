"""Generated data for cases.

They draw from NumPy's `RandomState`, whose streams are frozen across versions, so recordings stay valid.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

__all__ = ["areas", "grid_neighbours", "population", "sample"]


def areas(m: int = 30, seed: int = 1) -> pd.DataFrame:
    """Area-level data: ``area, y, v, x1, x2, region, n``, with y = 10 + 2 x1 - x2 and area variance 1.

    Examples
    --------
    >>> areas().shape
    (30, 7)
    """
    random = np.random.RandomState(seed)
    x1, x2, n = random.normal(size=m), random.uniform(0, 3, m), random.randint(8, 60, m)
    v = 20 / n * random.uniform(0.7, 1.3, m)
    y = 10 + 2 * x1 - x2 + random.normal(size=m) + np.sqrt(v) * random.normal(size=m)
    region = pd.Categorical.from_codes(np.arange(m) % 3, pd.Index(["north", "centre", "south"]))
    labels = [f"a{i:03d}" for i in range(1, m + 1)]
    return pd.DataFrame({"area": labels, "y": y, "v": v, "x1": x1, "x2": x2, "region": region, "n": n})


def grid_neighbours(rows: int = 5, columns: int = 6) -> np.ndarray:
    """The row-standardised matrix of cells that share an edge.

    Examples
    --------
    >>> grid_neighbours().shape
    (30, 30)
    """
    row, column = np.divmod(np.arange(rows * columns), columns)
    adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    return adjacent / adjacent.sum(axis=1, keepdims=True)


def population(domains: int = 12, seed: int = 1) -> pd.DataFrame:
    """A census of 60 to 139 units a domain: ``domain, x1, x2, group, y, income``, where income is exp(y).

    Examples
    --------
    >>> population()["domain"].nunique()
    12
    """
    random = np.random.RandomState(seed)
    code = np.repeat(np.arange(domains), random.randint(60, 140, domains))
    x1 = random.normal(size=domains)[code] / 2 + random.normal(size=len(code))
    x2, group = random.uniform(size=len(code)), random.randint(0, 3, len(code))
    effect = random.normal(0, 0.25, domains)[code]
    y = 9 + 0.3 * x1 - 0.4 * x2 + 0.15 * group + effect + random.normal(0, 0.4, len(code))
    return pd.DataFrame(
        {
            "domain": [f"d{i + 1:02d}" for i in code],
            "x1": x1,
            "x2": x2,
            "group": pd.Categorical.from_codes(group, pd.Index(["low", "mid", "high"])),
            "y": y,
            "income": np.exp(y).round(2),
        }
    )


def sample(domains: int = 12, seed: int = 1, unsampled: int = 2) -> pd.DataFrame:
    """A shuffled sample of `population`, with weights ``w``. The last `unsampled` domains have no rows.

    Examples
    --------
    >>> sample()["domain"].nunique()
    10
    """
    random = np.random.RandomState(seed + 1000)
    parts = []
    for _, units in list(population(domains, seed).groupby("domain"))[: domains - unsampled]:
        n = random.randint(6, 25)
        weights = len(units) / n * random.uniform(0.7, 1.3, n)
        parts.append(units.iloc[random.permutation(len(units))[:n]].assign(w=weights))
    drawn = pd.concat(parts)
    return drawn.iloc[random.permutation(len(drawn))].reset_index(drop=True)
