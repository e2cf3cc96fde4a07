"""A generated population and a stratified two-stage sample of it, for the design-based cases."""

from __future__ import annotations

import numpy as np
import pandas as pd


def population() -> pd.DataFrame:
    """1,920 units in 4 strata of 12 clusters; domains and groups cut across the clusters."""
    random = np.random.RandomState(11)
    cluster = np.repeat(np.arange(48), 40)
    n = len(cluster)
    domain = (cluster // 8 + (random.uniform(size=n) < 0.3) * random.randint(0, 6, n)) % 6
    group = random.randint(0, 3, n)
    x = random.gamma(4, 2, n)
    log_y = 1 + 0.8 * np.log(x) + 0.2 * group + 0.05 * domain + random.normal(0, 0.2, 48)[cluster]
    return pd.DataFrame(
        {
            "stratum": cluster // 12 + 1,
            "psu": cluster % 12 + 1,
            "unit": np.arange(n),
            "domain": np.array(list("ABCDEF"))[domain],
            "region": np.where(domain < 3, "north", "south"),
            "group": np.array(["a", "b", "c"])[group],
            "x": x,
            "y": np.exp(log_y + random.normal(0, 0.3, n)),
        }
    )


def sample(clusters: tuple[int, ...] = (4, 6, 5, 12)) -> pd.DataFrame:
    """So many clusters of each stratum, and 6 to 12 units of each. Cluster labels repeat across strata."""
    random = np.random.RandomState(12)
    units, parts = population(), []
    for stratum, count in enumerate(clusters, 1):
        for psu in random.permutation(12)[:count] + 1:
            taken = random.randint(6, 13)
            rows = units[(units["stratum"] == stratum) & (units["psu"] == psu)].iloc[
                random.permutation(40)[:taken]
            ]
            parts.append(rows.assign(w=12 / count * 40 / taken, psus=12, units=40, fraction=count / 12))
    drawn = pd.concat(parts)
    return drawn.iloc[random.permutation(len(drawn))].reset_index(drop=True)


def sample_with_gaps() -> pd.DataFrame:
    """Outcomes are missing here and there, and in one whole cluster."""
    drawn = sample()
    first = (drawn["stratum"] == 1) & (drawn["psu"] == drawn.loc[drawn["stratum"] == 1, "psu"].min())
    return drawn.assign(y=drawn["y"].mask(first | (drawn["unit"] % 11 == 0)))


def sizes() -> pd.DataFrame:
    return population().groupby("domain", as_index=False).agg(N=("y", "size"))


def replicated_sample(kind: str) -> pd.DataFrame:
    """A sample with the replicate weights `r1`, `r2`, ... of this kind, and a rate `idle` / `active`."""
    from scipy.linalg import hadamard

    drawn, random = with_rates(sample((8, 8, 8, 8))), np.random.RandomState(13)
    cluster = pd.factorize(drawn["stratum"] * 100 + drawn["psu"], sort=True)[0]
    own, stratum = np.eye(32), np.arange(32) // 8
    signs = hadamard(32)[:, 1:17].T.repeat(2, axis=0) * np.tile([1, -1], 16)[:, None]
    factors = {
        "brr": 1.0 + signs,
        "fay": 1 + 0.7 * signs,
        "jk1": (1 - own) * 32 / 31,
        "jk2": 1 + (own[:, 1::2] - own[:, ::2]),
        "jkn": np.where(stratum[:, None] == stratum, (1 - own) * 8 / 7, 1.0),
        "bootstrap": np.vstack([random.multinomial(7, [1 / 8] * 8, 40).T * 8 / 7 for _ in range(4)]),
        "successive_differences": 1 + 2**-1.5 * (hadamard(32) - np.roll(hadamard(32), 1, axis=0)),
    }[kind][cluster]
    return drawn.assign(**{f"r{r + 1}": column * drawn["w"] for r, column in enumerate(factors.T)})


def with_rates(units: pd.DataFrame) -> pd.DataFrame:
    """With 0/1 columns for the labour force and the unemployed among it, and a domain that is never empty."""
    active = units["unit"] % 5 > 0
    return units.assign(
        active=1 * active,
        idle=1 * (active & (units["y"] < 14)),
        band=np.array(list("klm"))[units["unit"] % 3],
    )
