"""Time replicate weights against `survey` and `svy`, and run the largest surveys under a memory cap.

    python benchmarks/survey_scale.py [--svy-python PATH] [--rows N] [peers] [memory]

Each time against a peer runs from the table in memory to the estimates, with the design. A peer that is not
installed is shown as missing. We and `svy` take the least of seven calls. The exit code is 1 if answers
disagree or a job fails.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from capped import Run, report, run_capped
from scipy.linalg import hadamard

import pysae_bridge as sb

PEERS = Path(__file__).with_name("peers")
FAY = sb.ReplicateWeights("^r[0-9]+$", "fay", rho=0.5)
MARGINS = {"area": 500, "age_sex": 200, "industry": 302}


def replicated_survey(rows: int, replicates: int) -> pl.DataFrame:
    """500 areas, which cut across 90 strata of two clusters, in no order."""
    random = np.random.default_rng(1)
    area, stratum, half = (random.integers(0, count, rows) for count in (500, 90, 2))
    weights = random.uniform(20, 200, rows)
    signs = hadamard(1024)[:replicates, 1:91]
    columns = {f"r{r + 1}": weights * (1 + (half - 0.5) * row[stratum]) for r, row in enumerate(signs)}
    return pl.DataFrame({"area": area, "y": random.lognormal(3, 0.6, rows), "w": weights, **columns})


def against_peers(folder: Path, rows: int, svy_python: str, patience: float) -> bool:
    table = replicated_survey(rows, 96)
    seconds = []
    for _ in range(7):
        started = time.perf_counter(), time.process_time()
        ours = sb.direct("y", table, domain="area", weights="w", replicate_weights=FAY).estimates
        seconds.append((time.perf_counter() - started[0], time.process_time() - started[1]))
    warm = np.array(min(seconds))
    table.write_parquet(folder / "survey.parquet", compression="uncompressed")
    with (folder / "survey.bin").open("wb") as file:
        for column in table:
            column.cast(pl.Float64).to_numpy().tofile(file)
    del table
    print(f"96 replicate weights, {rows:,} rows, 500 domains\n")
    print("| program | time | processor time | relative difference |\n| --- | --- | --- | --- |")
    print(f"| ours | {warm[0]:.2f} s | {warm[1]:.2f} s | |", flush=True)
    commands = {
        "svy": [svy_python, PEERS / "replicates_with_svy.py", folder],
        "survey": ["Rscript", PEERS / "replicates_with_survey.R", folder, str(rows)],
    }
    agree = True
    for name, command in commands.items():
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=patience)  # type: ignore[call-overload]
        except subprocess.TimeoutExpired:
            print(
                f"| `{name}` | stopped after {patience:.0f} s, with its reading of the table | | |",
                flush=True,
            )
            continue
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"| `{name}` | missing | | | {str(getattr(error, 'stderr', error)).strip()[-80:]!r} |")
            continue
        theirs, taken = (
            pl.read_csv(folder / f"{name}.csv").sort("area"),
            np.array(done.stdout.split()[-2:], float),
        )
        ratios = (
            theirs.select("estimate", "se").to_numpy()
            / ours.select("estimate", pl.col("mse").sqrt()).to_numpy()
        )
        agree &= (difference := np.abs(ratios - 1).max()) < 1e-8
        times = " | ".join(f"{its:.1f} s ({its / our:.1f}x)" for its, our in zip(taken, warm, strict=True))
        print(f"| `{name}` | {times} | {difference:.0e} |", flush=True)
    return agree


def calibration(folder: Path) -> str:
    survey = pl.read_parquet(folder / "margins.parquet")
    totals = {name: dict(survey.group_by(name).agg(pl.col("true").sum()).iter_rows()) for name in MARGINS}
    formula = "~ " + " + ".join(f"factor({name})" for name in MARGINS)
    raked = sb.calibrate(formula, survey, weights="w", totals=totals, method="raking")
    result = sb.direct("y", survey, domain="area", weights=raked, cluster="psu")
    gap = (raked.totals["after"] / raked.totals["target"] - 1).abs().max()
    return f"{raked.totals.height:,} totals met to {gap:.0e}; {(result.estimates['mse'] > 0).sum()} variances"  # type: ignore[str-bytes-safe]


def many_replicates(folder: Path) -> str:
    table, taken = replicated_survey(100_000, 1000), {}
    for indicator in ("mean", "median", "gini"):
        started = time.perf_counter()
        sb.direct("y", table, domain="area", weights="w", replicate_weights=FAY, indicators=indicator)
        taken[indicator] = time.perf_counter() - started
    return ", ".join(f"{name} {seconds:.1f} s" for name, seconds in taken.items())


def capped_runs(folder: Path) -> Iterator[tuple[str, Run]]:
    random, rows = np.random.default_rng(2), 1_000_000
    weights = random.uniform(20, 200, rows)
    table = pl.DataFrame({name: random.integers(0, count, rows) for name, count in MARGINS.items()})
    table = table.with_columns(
        w=weights, true=weights * random.uniform(0.5, 1.7, rows), y=random.normal(size=rows)
    )
    table.with_columns(psu=np.arange(rows) // 20).write_parquet(folder / "margins.parquet")
    yield "Raking a million rows to 1,000 totals, then 500 domains", run_capped(calibration, folder, cap=1000)
    yield "1,000 replicate weights of 100,000 rows", run_capped(many_replicates, folder, cap=2000)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["peers", "memory"])
    parser.add_argument("--svy-python", default=sys.executable, help="the Python that has svy")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--patience", type=float, default=600, help="seconds after which a peer is stopped")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        failed = "peers" in options.parts and not against_peers(
            Path(name), options.rows, options.svy_python, options.patience
        )
        return int(("memory" in options.parts and report(capped_runs(Path(name)))) or failed)


if __name__ == "__main__":
    sys.exit(main())
