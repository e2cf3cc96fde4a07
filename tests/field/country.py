"""A small country whose tables can be changed in the ways that users' tables differ."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

LABELS = ("area", "neighbour")
GROUPS = ("a", "b", "c")
PERIODS = 5
# The power of the outcome's unit in each column that has it.
POWERS = {"y": 1, "y2": 1, "v": 2, "v2": 2, "c12": 2}
_CLUSTERS, _CLUSTER_SIZE = 4, 5


@dataclass(frozen=True, eq=False)
class Country:
    """Tables under plain column names, and how they are handed to an estimator.

    `survey` and `census` have units; `areas` has direct estimates, an area's own `x` and `group`, and the
    shares `groupa`...; `clusters` has the means of each cluster; `panel` and `neighbours` are by area.
    """

    tables: dict[str, pl.DataFrame]
    covariates: tuple[str, ...] = ("x", "group")
    line: float = 17.0
    missing: str = "error"
    suffix: str = ""
    carrier: Callable = lambda table: table

    def __call__(self, table, *columns):
        """A table, or these columns of it, as the user would pass it."""
        frame = self.tables[table]
        return self.hand_over(frame.select(columns) if columns else frame)

    def hand_over(self, frame):
        return self.carrier(frame.rename(self.name))

    def name(self, column):
        if column[:-1] == "group":
            return self.term("group") + column[-1]
        return column + self.suffix

    def term(self, column):
        return f"`{column}{self.suffix}`" if " " in self.suffix else column + self.suffix

    def columns(self, **options):
        return {option: self.name(column) for option, column in options.items()}

    def formula(self, outcome="y"):
        covariates = " + ".join(map(self.term, self.covariates)) or "1"
        return f"{self.term(outcome) if outcome else ''} ~ {covariates}"

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def with_tables(self, change, only=None):
        """The country after `change(table)` on every table, or on those named."""
        changed = {name: change(self.tables[name]) for name in only or self.tables}
        return self.but(tables=self.tables | changed)

    def with_columns(self, columns, change, only=None):
        """The country after `change(column)` on each of these columns, wherever it occurs."""
        return self.with_tables(
            lambda table: table.with_columns(change(table[name]) for name in columns if name in table), only
        )

    def in_unit(self, unit):
        scaled = self.with_columns(POWERS, lambda column: column * unit ** POWERS[column.name])
        return scaled.but(line=self.line * unit)

    def relabelled(self, labels, only=None):
        """Area i is called `labels[i]`."""
        return self.with_columns(LABELS, lambda column: labels.gather(column).alias(column.name), only)

    def shuffled(self, seed):
        random = np.random.RandomState(seed)
        return self.with_tables(lambda table: table[random.permutation(table.height)])


@functools.cache
def country(n_areas=24):
    """Areas 0, 1, ... on a ring. The last has no sample; the others have 3 of 4 clusters, 3 units in each."""
    random = np.random.RandomState(8)
    area = np.repeat(np.arange(n_areas), _CLUSTERS * _CLUSTER_SIZE)
    unit = np.arange(area.size)
    cluster = unit // _CLUSTER_SIZE
    x = random.uniform(1, 5, n_areas)[area] + random.uniform(0, 4, area.size)
    group = random.randint(0, 3, area.size)
    shared = random.normal(0, 2, n_areas)[area] + random.normal(0, 1.2, cluster.max() + 1)[cluster]
    y = 20 * np.exp((shared + random.normal(0, 3, area.size) + x + group - 6) / 20)
    y2 = 30 + 0.5 * y + random.normal(0, 2, n_areas)[area] + random.normal(0, 2, area.size)
    population = pl.DataFrame(
        {"id": unit, "area": area, "cluster": cluster, "x": x, "group": np.array(GROUPS)[group]}
        | {"k": random.uniform(1, 2, area.size), "y": y, "y2": y2, "poor": (y < Country.line).astype(int)}
    )
    drawn = (area < n_areas - 1) & (cluster % _CLUSTERS > 0) & (unit % _CLUSTER_SIZE < 3)
    survey = population.filter(drawn).with_columns(w=random.uniform(1.8, 2.6, drawn.sum()))
    census = population.drop("y", "y2", "poor")
    areas, panel = _direct_estimates(random, means(census, "area"))
    ring = np.arange(n_areas)
    neighbours = pl.DataFrame(
        {"area": np.tile(ring, 2), "neighbour": np.append(np.roll(ring, 1), np.roll(ring, -1))}
    )
    tables = {"survey": survey, "census": census, "areas": areas, "panel": panel, "neighbours": neighbours}
    return Country(tables | {"clusters": means(census, "area", "cluster")})


def means(census, *keys):
    shares = ((pl.col("group") == level).mean().alias(f"group{level}") for level in GROUPS)
    return census.group_by(*keys, maintain_order=True).agg(pl.col("x", "k").mean(), *shares, size=pl.len())


def _direct_estimates(random, areas):
    m = areas.height
    group = np.arange(m) % 3
    noise = random.normal(0, 1.6, m)
    mean = 14 + areas["x"].to_numpy() + group + noise + 0.4 * (np.roll(noise, 1) + np.roll(noise, -1))
    n = random.randint(10, 40, m)
    v, v2 = random.uniform(15, 25, (2, m)) / n
    y = mean + np.sqrt(v) * random.normal(size=m)
    rate = 1 / (1 + np.exp((y - 18) / 3))
    areas = areas.with_columns(
        group=np.array(GROUPS)[group],
        east=np.cos(2 * np.pi * np.arange(m) / m),
        north=np.sin(2 * np.pi * np.arange(m) / m),
        x_variance=random.uniform(0.01, 0.05, m),
        n=n,
    )
    direct = {"y": y, "v": v, "y2": 30 + 0.5 * mean + random.normal(0, 2, m), "v2": v2}
    direct |= {"c12": 0.3 * np.sqrt(v * v2), "rate": rate, "rate_variance": rate * (1 - rate) / (3 * n)}
    drift = random.normal(0, 1.5, (m, PERIODS))
    drift[:, 1:] += 0.4 * drift[:, :-1]
    rows = np.repeat(np.arange(m), PERIODS)
    change = random.normal(0, 0.5, rows.size)
    panel = areas["area", "group"][rows].with_columns(
        year=np.tile(np.arange(2020, 2020 + PERIODS), m),
        x=areas["x"].to_numpy()[rows] + change,
        y=mean[rows] + change + drift.ravel() + np.sqrt(v[rows]) * random.normal(size=rows.size),
        v=v[rows],
    )
    unsampled = np.where(np.arange(m) == m - 1, np.nan, 1)
    columns = (pl.Series(name, values * unsampled, nan_to_null=True) for name, values in direct.items())
    return areas.with_columns(columns), panel
