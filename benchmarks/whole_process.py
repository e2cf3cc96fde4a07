"""`pysae fay-herriot` on 43 areas as a whole process, beside `Rscript` with `sae`.

    python benchmarks/whole_process.py [--runs 9]

Each program starts, reads a CSV file, fits by REML with the MSE, and writes a CSV file. They take turns, and
the medians are printed. Python may keep bytecode, as it does for an installed package. Needs R with `sae`.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from clocks import seconds

R_SCRIPT = """
suppressMessages(library(sae))
areas <- read.csv("areas.csv")
fit <- mseFH(y ~ factor(region), v, data = areas)
write.csv(data.frame(estimate = fit$est$eblup, mse = fit$mse), "r.csv")
"""
OURS = "fay-herriot y~factor(region) areas.csv --domain area --variance v --output ours.csv"


def write_areas(folder: Path, count: int = 43) -> None:
    generator = np.random.default_rng(1)
    region, variance = np.arange(count) % 4, generator.uniform(0.005, 0.06, count)
    y = 1 + 0.1 * region + generator.normal(0, np.sqrt(0.03 + variance))
    pl.DataFrame({"area": np.arange(count), "region": region, "y": y, "v": variance}).write_csv(
        folder / "areas.csv"
    )


def timed(command: list[str], folder: Path) -> np.ndarray:
    """The seconds that a command takes on the clock, and of processor time."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
    run = partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
    return seconds(run, in_children=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=9)
    runs = parser.parse_args().runs
    commands = {
        "pysae fay-herriot": [str(Path(sys.executable).with_name("pysae")), *OURS.split()],
        "Rscript with sae": ["Rscript", "fit.R"],
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_areas(folder)
        (folder / "fit.R").write_text(R_SCRIPT)
        turns = [[timed(command, folder) for command in commands.values()] for _ in range(runs + 1)]
        ours, theirs = (pl.read_csv(folder / file)["estimate"].to_numpy() for file in ("ours.csv", "r.csv"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)  # sae stops at a relative change of 1e-4.
    medians = np.median(turns[1:], axis=0)  # The first turn fills the caches.
    print("| program | clock | processor |\n|---|---|---|")
    for title, (clock, processor) in zip(commands, medians, strict=True):
        print(f"| {title} | {clock:.2f} s | {processor:.2f} s |")
    print("| ratio | {:.2f}× | {:.2f}× |".format(*medians[0] / medians[1]))


if __name__ == "__main__":
    main()
