"""Time unchanged R scripts under `Rscript` and under `pysae-validate accelerate`, and compare their output.

    python benchmarks/accelerate.py [--seconds 120] [SCRIPT ...]

The scripts are those in benchmarks/scripts. Two short runs tell how many replicates keep `Rscript` busy
for `--seconds`. Each time is that of the whole process, on the clock. It needs R, the scripts' packages
and the `r` extra. The exit code is 1 if the written figures differ by more than the tolerance.
"""

from __future__ import annotations

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from pysae_validation._comparison import differences
from pysae_validation.suite import MIXED_MODEL

SCRIPTS = Path(__file__).resolve().parent / "scripts"
#: For each script, a number of replicates that takes R a few seconds.
SHORT_RUNS = {
    "ebp": 4, "povmap": 4, "direct": 40, "fh": 40, "pbmseBHF": 100, "pbmseebBHF": 10, "pbmseSFH": 100,
    "pbmseSFH_625": 10,
}  # fmt: skip
ACCELERATE = [sys.executable, "-m", "pysae_validation.cli", "accelerate"]


def timed(folder: Path, script: str, replicates: int, *, natively: bool = False) -> float:
    command = [*ACCELERATE, f"{script}.R", "--"] if natively else ["Rscript", f"{script}.R"]
    started = time.perf_counter()
    done = subprocess.run([*command, str(replicates)], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{script}.R failed:\n{done.stderr[-2000:]}")
    return time.perf_counter() - started


def replicates_for(seconds: float, folder: Path, script: str) -> int:
    more = SHORT_RUNS[script]
    shortest, short = timed(folder, script, 2), timed(folder, script, 2 + more)
    return 2 + math.ceil((seconds - shortest) / (short - shortest) * more)


def figures(folder: Path) -> pl.DataFrame:
    return pl.read_csv(folder / "figures.csv", null_values="NA", infer_schema_length=None)


def race(script: str, seconds: float) -> bool:
    """Print the script's row, and return whether the figures agree."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(SCRIPTS, Path(scratch, "scripts"))
        replicates = replicates_for(seconds, folder, script)
        # The first run after an installation compiles the kernels.
        timed(folder, script, replicates, natively=True)
        fast, ours = timed(folder, script, replicates, natively=True), figures(folder)
        slow, theirs = timed(folder, script, replicates), figures(folder)
    difference = differences(ours.to_numpy().ravel(), theirs.to_numpy().ravel()).max()
    agree = bool(difference <= MIXED_MODEL.relative)
    print(
        f"| `{script}.R` | {replicates:,} | {slow:.0f} s | {fast:.1f} s | **{slow / fast:.0f}×** | "
        f"{difference:.0e}{'' if agree else ', DISAGREE'} |",
        flush=True,
    )
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scripts", nargs="*", metavar="SCRIPT", help=", ".join(SHORT_RUNS))
    parser.add_argument("--seconds", type=float, default=120)
    options = parser.parse_args()
    if unknown := set(options.scripts) - set(SHORT_RUNS):
        parser.error(f"unknown scripts: {', '.join(unknown)}")
    print("| script | replicates | `Rscript` | `accelerate` | ratio | difference |")
    print("|---" * 6 + "|")
    agreements = [race(script, options.seconds) for script in options.scripts or SHORT_RUNS]
    return int(not all(agreements))


if __name__ == "__main__":
    sys.exit(main())
