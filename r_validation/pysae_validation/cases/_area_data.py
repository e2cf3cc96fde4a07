"""Area tables for the Fay-Herriot cases."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pysae_validation.suite import data

UNSAMPLED = [2, 11, 19, 30]


def areas() -> pd.DataFrame:
    """34 areas, 4 of them unsampled, with an amount `y`, a share `rate` and one outlying `wild` value.

    `noisy` is `x1` with errors of variance `noisy_v`; `b` holds scale factors and `share` sums to 1.
    """
    table, random = data.areas(34, seed=5), np.random.RandomState(6)
    chance = 1 / (1 + np.exp(0.8 - 0.5 * table["x1"] - random.normal(0, 0.55, 34)))
    rate = np.clip(random.binomial(table["n"], chance), 1, table["n"] - 1) / table["n"]
    error_variance, size = random.uniform(0.02, 0.1, 34), random.randint(500, 5000, 34)
    table = table.assign(
        rate=rate,
        rate_v=rate * (1 - rate) / table["n"],
        wild=table["y"] + 7.0 * (np.arange(34) == 7),
        noisy=table["x1"] + np.sqrt(error_variance) * random.normal(size=34),
        noisy_v=error_variance,
        b=random.uniform(0.6, 1.8, 34),
        idle=random.normal(size=34),
        share=size / size.sum(),
    )
    table.loc[UNSAMPLED, ["y", "v", "rate", "rate_v", "wild"]] = np.nan
    return table


def sampled() -> pd.DataFrame:
    return areas().drop(index=UNSAMPLED).reset_index(drop=True)


def unsampled_last() -> pd.DataFrame:
    """The order in which R pairs `Ci` correctly."""
    return pd.concat([sampled(), areas().loc[UNSAMPLED]], ignore_index=True)


def large_units() -> pd.DataFrame:
    """The outcome times 100, next to which R's absolute tolerance is nothing."""
    table = areas()
    return table.assign(y=100 * table["y"], v=1e4 * table["v"], wild=100 * table["wild"])


def clustered() -> pd.DataFrame:
    """`areas` with spatially correlated effects added in the 30 sampled ones, on a 5 by 6 grid."""
    table, innovations = areas(), np.random.RandomState(8).normal(size=30)
    table.loc[table["y"].notna(), "y"] += np.linalg.solve(
        np.eye(30) - 0.8 * data.grid_neighbours(), innovations
    )
    return table


def error_covariances() -> np.ndarray:
    """`Ci` for `y ~ noisy + x2` on `unsampled_last`."""
    slices = np.zeros((3, 3, 34))
    slices[1:, 1:] = np.array([[1, 0.2], [0.2, 0.5]])[:, :, None] * unsampled_last()["noisy_v"].to_numpy()
    return slices


def shares() -> np.ndarray:
    return areas()["share"].to_numpy()
