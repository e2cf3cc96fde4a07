"""Reading large files: a census as CSV, gzip and Stata under a memory cap, and an .rds file beside R.

    python benchmarks/reading.py [--households 5000000] [--cap 1000] [--rds-rows 378000]

Each census job maps poverty from the file in a process of its own. Its peer is pandas reading the same
columns, which is only the first step of such a job. The .rds file is written and timed by R. The exit code
is 1 if a census job passes the cap, or if the .rds file takes more than five times R's time. Linux only.
"""

from __future__ import annotations

import argparse
import gzip
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import polars as pl
from capped import report, run_capped
from census_scale import FORMULA, POVERTY, SURVEY_SIZE, households

import pysae_bridge as sb

USED = ["municipality", *(f"x{j}" for j in range(1, 7))]
PART = 500_000
R_SCRIPT = """
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
set.seed(1)
table <- data.frame(
  household = sprintf("H%09d", sample(n)), district = sprintf("%05d", sample(2000, n, TRUE)),
  town = sample(c("Bogot\\u00e1", "Cali", "Medell\\u00edn", NA), n, TRUE),
  education = factor(sample(c("none", "primary", "secondary"), n, TRUE)), urban = runif(n) < 0.6,
  age = sample(99L, n, TRUE), members = sample(8L, n, TRUE), income = rlnorm(n, 9), weight = runif(n, 1, 90)
)
saveRDS(table, arguments[1])
rm(table)
cat(min(replicate(3, { gc(); sum(system.time(readRDS(arguments[1]))[1:2]) })))
"""


def write_census(folder: Path, count: int) -> list[Path]:
    """The same households in each format, with columns that the model does not use."""
    text, packed, stata = (folder / name for name in ("census.csv", "census.csv.gz", "census.dta"))
    parts = (households(min(PART, count - start), start + 1) for start in range(0, count, PART))
    table = pl.concat(part.with_columns(pl.col(pl.Float64).round(5)) for part in parts)
    table.write_csv(text)
    with text.open("rb") as source, gzip.open(packed, "wb", 1) as target:
        shutil.copyfileobj(source, target)
    table.to_pandas().to_stata(stata, write_index=False, version=118)
    return [text, packed, stata]


def poverty_map(path: Path) -> str:
    warnings.simplefilter("ignore", sb.SaeWarning)
    model = sb.nested_error(FORMULA, households(SURVEY_SIZE, 0), domain="municipality", transform="log")
    result = model.predict(path, indicators=POVERTY, threshold=9000, replicates=0)
    return f"{result.facts['households']:,} households, mean {result.estimates['estimate'].mean():.4f}"


def read_with_pandas(path: Path) -> str:
    import pandas as pd

    table = pd.read_stata(path, columns=USED) if path.suffix == ".dta" else pd.read_csv(path, usecols=USED)
    return f"{len(table):,} rows"


def time_rds(folder: Path, rows: int) -> int:
    if shutil.which("Rscript") is None:
        print("The .rds row needs R, which is not installed.")
        return 0
    path, script = folder / "table.rds", folder / "write.R"
    script.write_text(R_SCRIPT)
    theirs = float(
        subprocess.run(["Rscript", script, path, str(rows)], capture_output=True, check=True).stdout
    )
    times = []
    for _ in range(3):
        started = time.process_time()
        height = sb.read_table(path).height
        times.append(time.process_time() - started)
    ratio = min(times) / theirs
    print("\n| job | our CPU time | R's | ratio |\n| --- | --- | --- | --- |")
    print(f"| .rds of {height:,} rows | {min(times):.2f} s | {theirs:.2f} s | {ratio:.1f} |")
    return int(ratio > 5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--households", type=int, default=5_000_000, help="0 leaves the census out")
    parser.add_argument("--cap", type=float, default=1000, help="in MB")
    parser.add_argument("--rds-rows", type=int, default=378_000, help="0 leaves the .rds file out")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        jobs = [
            (f"{path.name}, {path.stat().st_size / 1e6:,.0f} MB: {title}", job, path, cap)
            for path in (write_census(Path(name), options.households) if options.households else [])
            for title, job, cap in (
                ("our whole map", poverty_map, options.cap),
                ("pandas, reading only", read_with_pandas, 8 * options.cap),
            )
        ]
        failed = report((title, run_capped(job, path, cap=cap)) for title, job, path, cap in jobs)
        return failed | (time_rds(Path(name), options.rds_rows) if options.rds_rows else 0)


if __name__ == "__main__":
    sys.exit(main())
