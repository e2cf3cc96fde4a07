"""The flexible poverty map: against our nested bootstrap, and on 25 million households under 2 GB.

    python benchmarks/flexible_map.py speed [--replicates 200]
    python benchmarks/flexible_map.py scale [--households 25000000] [--cap 2000] [--draws 400]

Both give all thirteen indicators with intervals, and include the fit. `speed` is on 250,000 households; its
peer is the log model with 50 draws in each of 200 replicates, whose time is scaled up if it runs fewer.
They take turns, and each time is the median of three. The exit code is 1 if a target is missed.
`scale` needs Linux, and 3 GB in the temporary folder.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from capped import Run, report, run_capped
from census_scale import FILES, FORMULA, SURVEY_SIZE, households
from clocks import seconds
from inputs import write_census

import pysae_bridge as sb

TARGET = 8
OPTIONS = {"indicators": "all", "threshold": 9000, "seed": 1, "progress": False}


def speed(folder: Path, replicates: int) -> int:
    write_census(folder, 250_000)
    survey, census = (pl.read_parquet(folder / f"{name}.parquet") for name in ("survey", "census"))

    def flexible(draws: int | None = None) -> None:
        model = sb.nested_error(FORMULA, survey, domain="area", errors="flexible", draws=draws, seed=1)
        model.predict(census, **OPTIONS)

    def nested(count: int) -> None:
        model = sb.nested_error(FORMULA, survey, domain="area", transform="log")
        model.predict(census, draws=50, replicates=count, **OPTIONS)

    with warnings.catch_warnings(action="ignore"):  # the first calls compile the loops
        flexible(20)
        nested(1)
    calls = [
        lambda: sb.nested_error(FORMULA, survey, domain="area", errors="flexible", seed=1),
        flexible,
        lambda: nested(0),
        lambda: nested(replicates),
    ]
    fit, ours, point, whole = np.median([[seconds(call) for call in calls] for _ in range(3)], axis=0)
    peer = point + (whole - point) * 200 / replicates
    print("| time | flexible map | of which the fit | nested bootstrap | ratio |\n|---|---|---|---|---|")
    for name, own, part, other in zip(("clock", "processor"), ours, fit, peer, strict=True):
        print(f"| {name} | {own:.1f} s | {part:.1f} s | {other:.1f} s | {other / own:.1f}× |")
    return int(peer[0] / ours[0] < TARGET)


def large_map(files: list[Path], draws: int) -> str:
    survey = households(SURVEY_SIZE, 1).filter(pl.col("municipality") % 5 > 0)
    model = sb.nested_error(FORMULA, survey, domain="municipality", errors="flexible", draws=draws, seed=1)
    fitted, levels = time.process_time(), ["municipality", "province", "national"]
    result = model.predict(
        pl.scan_parquet(files), levels=levels, household_size="members", absent_domains="fit_only", **OPTIONS
    )
    rate = result.estimates.filter(level="national", indicator="head_count")["estimate"].item()
    return f"head count {rate:.4f}; {time.process_time() - fitted:.1f} s of CPU after the fit"


def scale(folder: Path, count: int, cap: float, draws: int) -> Iterator[tuple[str, Run]]:
    files = [folder / f"part-{part}.parquet" for part in range(FILES)]
    for part, path in enumerate(files):
        households(count // FILES, 2 + part).drop("income").write_parquet(path)
    households(SURVEY_SIZE, 1).write_parquet(folder / "small.parquet")
    with warnings.catch_warnings(action="ignore"):
        large_map([folder / "small.parquet"], 20)
    for parts in (1, FILES):
        run = run_capped(large_map, files[:parts], draws, cap=cap)
        yield f"{count // FILES * parts:,} households, {draws} draws", run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["speed", "scale"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--households", type=int, default=25_000_000)
    parser.add_argument("--cap", type=float, default=2_000, help="in MB")
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="pysae-flexible-") as folder:
        if options.job == "speed":
            return speed(Path(folder), options.replicates)
        return report(scale(Path(folder), options.households, options.cap, options.draws))


if __name__ == "__main__":
    sys.exit(main())
