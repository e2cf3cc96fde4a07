"""Generated areas on a small map, with an outcome for every family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


def areas(side: int = 5, periods: int = 1) -> pd.DataFrame:
    """A square of areas and one island, numbered from 1. Area 3 is unsampled, except in a panel.

    Among the few areas of a panel, an unsampled rate has too long a tail to simulate its variance.
    """
    rng, count = np.random.RandomState(14), side * side + 1
    area = np.repeat(np.arange(count), periods)
    x, seen = rng.normal(size=area.size), (area != 2) | (periods > 1)
    x -= x[seen].mean()
    signal = 0.4 * x + 0.25 * (area // side - side / 2) + rng.normal(0, 0.4, count)[area]
    signal += rng.normal(0, 0.15, area.size)
    n = rng.randint(5, 40, area.size)
    cases = rng.binomial(n, expit(signal - 1.5))
    second = rng.binomial(n - cases, expit(0.3 * x + rng.normal(0, 0.5, area.size) - 1))
    spread = 4 * np.exp(rng.normal(0, 0.5, area.size)) / n
    outcomes = {
        "y": 10 + 2 * signal + np.sqrt(spread) * rng.normal(size=area.size),
        "v": spread * rng.chisquare(n - 1) / (n - 1),
        "cases": cases,
        "share": cases / n,
        "second": second,
        "most": n - cases - second,
    }
    table = pd.DataFrame(
        {"area": area + 1, "year": np.tile(np.arange(1, periods + 1), count), "x": x, "n": n}
    )
    sampled = {name: np.where(seen, values, np.nan) for name, values in outcomes.items()}
    return table.assign(region=area % 4 + 1, **sampled)


def neighbours(side: int = 5) -> pd.DataFrame:
    grid = np.arange(1, side * side + 1).reshape(side, side)
    first = np.concatenate([grid[:, :-1].ravel(), grid[:-1].ravel()])
    return pd.DataFrame({"area": first, "neighbour": np.concatenate([grid[:, 1:].ravel(), grid[1:].ravel()])})


def figures(fit: Any) -> dict[str, Any]:
    """What the cases compare."""
    return {
        "mean": fit.estimates["estimate"],
        "sd": fit.estimates["mse"].sqrt(),
        "hyper": fit.hyperparameters["estimate"],
    }
