"""Time one unchanged R script under `Rscript` and under `pysae-validate accelerate`, and compare its output.

    python benchmarks/accelerate.py [--replicates 50]

It needs R, emdi and the `r` extra. Each time is that of the whole process, with R's start and
`library(emdi)`. The exit code is 1 if the written figures differ by more than the tolerance. Not for Windows.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from clocks import seconds

from pysae_validation._comparison import differences
from pysae_validation.suite import MIXED_MODEL

SCRIPT = Path(__file__).resolve().parent / "peers" / "production.R"
RSCRIPT = ["Rscript", str(SCRIPT)]
ACCELERATE = [sys.executable, "-m", "pysae_validation.cli", "accelerate", str(SCRIPT), "--"]


def timed(command: list[str], replicates: int, folder: Path) -> np.ndarray:
    """The seconds on the clock, and those of CPU time."""

    def run() -> None:
        done = subprocess.run([*command, str(replicates)], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{command[0]} failed:\n{done.stderr}")

    folder.mkdir(exist_ok=True)
    return seconds(run, in_children=True)


def largest_difference(ours: Path, theirs: Path) -> float:
    first, second = (
        pl.read_csv(folder / "map.csv", null_values="NA").drop("Domain") for folder in (ours, theirs)
    )
    return max(
        float(differences(first[name].to_numpy(), second[name].to_numpy()).max()) for name in second.columns
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=50)
    replicates = parser.parse_args().replicates
    with tempfile.TemporaryDirectory() as scratch:
        ours, theirs = Path(scratch, "accelerate"), Path(scratch, "Rscript")
        timed(ACCELERATE, 2, ours)  # The first run after an installation compiles the kernels.
        fast, slow = timed(ACCELERATE, replicates, ours), timed(RSCRIPT, replicates, theirs)
        difference = largest_difference(ours, theirs)
    print("| time | `Rscript` | `accelerate` | ratio |\n|---|---|---|---|")
    for title, in_r, natively in zip(("on the clock", "of the CPU"), slow, fast, strict=True):
        print(f"| {title} | {in_r:.1f} s | {natively:.1f} s | **{in_r / natively:.1f}×** |")
    print(
        f"\nLargest difference in the written figures: {difference:.0e} (allowed {MIXED_MODEL.relative:.0e})"
    )
    return int(not difference <= MIXED_MODEL.relative)


if __name__ == "__main__":
    sys.exit(main())
