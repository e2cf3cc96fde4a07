"""Census jobs, each beside its peer in the same run: power transformations, one pass, and the sort.

    python benchmarks/census_speed.py [--rounds 5] [--only powers|pass|sort]

The settings of a job take turns, and each time is the least of the rounds. A time covers the fit and the
prediction. Ratios are given for the clock and for the processor time of all threads, which other programs
disturb less.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl
from clocks import seconds
from inputs import write_cells
from scipy.special import ndtr

import pysae_bridge as sb
from pysae_native.census import blocks
from pysae_native.indicators import evaluation

FORMULA = "income ~ x1 + x2 + x3 + x4 + x5 + x6"
HOUSEHOLDS = 250_000
Tables = tuple[pl.DataFrame, pl.DataFrame]


def generate(households: int, **cuts: int) -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        write_cells(Path(folder), households, cuts)
        return pl.read_parquet(Path(folder, "survey.parquet")), pl.read_parquet(
            Path(folder, "census.parquet")
        )


def poverty_map(tables: Tables, transform: str = "log", **options: Any) -> sb.Result:
    model = sb.nested_error(FORMULA, tables[0], domain="area", transform=transform)
    return model.predict(tables[1], threshold=9000, seed=1, progress=False, **options)


def compare(title: str, calls: dict[str, Callable[[], object]], rounds: int, households: int) -> None:
    """Time the calls in turn; the first is the peer. A first round, which may compile, is left out."""
    times = np.empty((rounds + 1, len(calls), 2))
    for row in times:
        for entry, call in zip(row, calls.values(), strict=True):
            entry[:] = seconds(call)
    least = times[1:].min(axis=0)
    print(f"\n| {title} | clock | a household | ratio | processor | ratio |\n|---|---|---|---|---|---|")
    for name, (clock, processor), ratio in zip(calls, least, least / least[0], strict=True):
        each = 1e9 * clock / households
        print(
            f"| {name} | {clock:.2f} s | {each:,.0f} ns | {ratio[0]:.2f}× | {processor:.2f} s | "
            f"{ratio[1]:.2f}× |"
        )


def powers(rounds: int) -> None:
    tables = generate(HOUSEHOLDS)
    calls = {name: partial(poverty_map, tables, name, replicates=200) for name in ("log", "box_cox", "dual")}
    compare("three exact indicators, 200 replicates", calls, rounds, HOUSEHOLDS)


def one_pass(rounds: int) -> None:
    tables = generate(10 * HOUSEHOLDS)

    def formulas() -> None:
        """The same sums in plain NumPy, with no checks, no fit and no fixed order."""
        mean = 9.5 + tables[1].select(pl.exclude("area")).to_numpy() @ np.full(6, 0.1)
        distance = (np.log(9000) - mean) / 0.5
        poor = ndtr(distance)
        for term in (poor, poor - np.exp(mean + 0.125) * ndtr(distance - 0.5) / 9000):
            np.bincount(tables[1]["area"].to_numpy(), term)

    ours = partial(poverty_map, tables, indicators=["head_count", "poverty_gap"], replicates=0)
    calls = {"NumPy's formulas alone": formulas, "predict": ours}
    compare("head count and gap, 2.5 million households", calls, rounds, 10 * HOUSEHOLDS)


def numpy_sort(values: np.ndarray, starts: np.ndarray) -> None:
    for first, end in pairwise(starts.tolist()):
        values[:, first:end].sort()


def with_numpy_sort(call: Callable[[], object]) -> None:
    with (
        mock.patch.object(evaluation, "sort_runs", numpy_sort),
        mock.patch.object(blocks, "sort_runs", numpy_sort),
    ):
        call()


def sorts(rounds: int) -> None:
    tables = generate(HOUSEHOLDS, large=20, small=5_000)
    for level, size in (("small", "50"), ("area", "1,250"), ("large", "12,500")):
        ours = partial(
            poverty_map, tables, indicators=["gini", "median"], levels=level, draws=50, replicates=0
        )
        calls = {"NumPy's sort": partial(with_numpy_sort, ours), "ours": ours}
        compare(f"Gini and median, 50 draws, areas of {size}", calls, rounds, HOUSEHOLDS)


def main() -> None:
    jobs = {"powers": powers, "pass": one_pass, "sort": sorts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=jobs)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sb.SaeWarning)
    for name in [options.only] if options.only else jobs:
        jobs[name](options.rounds)


if __name__ == "__main__":
    main()
