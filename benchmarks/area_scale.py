"""Fit the largest area-level models, each in its own process under a memory cap, and print a Markdown table.

    python benchmarks/area_scale.py

The time runs from the Parquet file to the result, with the imports. The exit code is 1 if a job fails.
"""

from __future__ import annotations

import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from capped import Run, report, run_capped
from inputs import write_areas

import pysae_bridge as sb

FORMULA = "y ~ x1 + x2 + x3"


def write_panel(folder: Path, areas: int, periods: int) -> None:
    """Area effects of variance 1, and an AR(1) with innovations of variance 0.5 and correlation 0.6."""
    random = np.random.default_rng(3)
    drift = random.normal(0, 0.5**0.5, (areas, periods))
    drift[:, 0] /= np.sqrt(1 - 0.6**2)
    for period in range(1, periods):
        drift[:, period] += 0.6 * drift[:, period - 1]
    effects = (drift + random.normal(size=(areas, 1))).ravel()
    covariates, variance = random.normal(size=(effects.size, 3)), random.uniform(0.5, 2, effects.size)
    y = 10 + covariates @ [1, -0.5, 0.25] + effects + random.normal(0, np.sqrt(variance))
    area, period = np.divmod(np.arange(effects.size), periods)
    table = pl.DataFrame(covariates, schema=["x1", "x2", "x3"])
    table.with_columns(area=area, period=period, y=y, v=variance).write_parquet(folder / "areas.parquet")


def fay_herriot(folder: Path) -> str:
    pairs = folder / "pairs.parquet"
    neighbours = pairs if pairs.exists() else None
    return describe(
        sb.fay_herriot(FORMULA, folder / "areas.parquet", domain="area", variance="v", neighbours=neighbours)
    )


def rao_yu(folder: Path) -> str:
    return describe(
        sb.rao_yu(FORMULA, folder / "areas.parquet", domain="area", period="period", variance="v")
    )


def describe(fit: sb.FitResult) -> str:
    """The fitted parameters, of a fit that converged and has an MSE in every row."""
    if not (fit.converged and (fit.estimates["mse"].to_numpy() > 0).all()):
        raise RuntimeError("The fit did not converge, or lacks an MSE.")
    return ", ".join(f"{name} {value:.2f}" for name, value in fit.variance_components.items())


JOBS = [
    ("Fay-Herriot with MSE, 1 million areas", partial(write_areas, count=1_000_000), fay_herriot, 1000),
    (
        "Spatial Fay-Herriot with MSE, 10,000 areas",
        partial(write_areas, count=10_000, spatial=True),
        fay_herriot,
        2000,
    ),
    (
        "Rao-Yu with MSE, 3,000 areas by 12 periods",
        partial(write_panel, areas=3000, periods=12),
        rao_yu,
        2000,
    ),
]


def growth() -> str:
    """The Fay-Herriot fit of a table in memory, from 1 to 3 million areas: the least CPU time of three."""
    times = []
    for count in (1_000_000, 3_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            write_areas(Path(scratch), count)
            fit = partial(sb.fay_herriot, FORMULA, pl.read_parquet(Path(scratch, "areas.parquet")))
        timer = timeit.Timer(partial(fit, domain="area", variance="v"), timer=time.process_time)
        times.append(min(timer.repeat(3, 1)))
    return f"{times[0]:.2f} to {times[1]:.2f} s of CPU: {times[1] / times[0]:.1f}× for 3× the areas"


def runs() -> Iterator[tuple[str, Run]]:
    for title, write, job, cap in JOBS:
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch))
            yield title, run_capped(job, Path(scratch), cap=cap)
    yield "Fay-Herriot from 1 to 3 million areas", run_capped(growth, cap=2000)


if __name__ == "__main__":
    sys.exit(report(runs()))
