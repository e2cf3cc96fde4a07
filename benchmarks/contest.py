"""Running one contestant in a process of its own, and comparing its answers with ours."""

from __future__ import annotations

import json
import re
import shutil
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

PEERS = Path(__file__).parent / "peers"


@dataclass(frozen=True)
class Timing:
    """Seconds for the first call and the median warm one, and the process's peak memory in MB."""

    first: float
    warm: float
    memory: float
    answers: pl.DataFrame


@dataclass(frozen=True)
class Contestant:
    """A command that runs jobs; `version` is None if it is not installed."""

    name: str
    version: str | None
    command: tuple[str, ...]

    def run(self, job: str, folder: Path, warm_calls: int, **options: int | str) -> Timing:
        output = folder / self.name
        extra = [json.dumps(options)] if options else []
        with output.with_suffix(".log").open("w+") as log:
            command = [*self.command, job, str(folder), str(output), str(warm_calls), *extra]
            if subprocess.run(command, stdout=log, stderr=log, check=False).returncode:
                log.seek(0)
                raise SystemExit(f"{self.name} failed on {job}:\n{log.read()[-2000:]}")
        first, *warm = map(float, Path(f"{output}.times").read_text().split())
        # Each process reports its own peak: the figure that `wait4` gives starts from the parent's.
        peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"{output}.status").read_text())
        megabytes = int(peak[1]) * 1024 / 1e6 if peak else float("nan")
        return Timing(
            first, statistics.median(warm), megabytes, pl.read_csv(f"{output}.answers").sort("area")
        )


def _version(*command: str) -> str | None:
    if shutil.which(command[0]) is None:
        return None
    probe = subprocess.run(command, capture_output=True, text=True, check=False)
    return probe.stdout.strip() if probe.returncode == 0 else None


def in_python(name: str, python: str, script: str = "ours") -> Contestant:
    """A package as this Python has it installed."""
    version = _version(python, "-c", f"from importlib.metadata import version; print(version('{name}'))")
    return Contestant(name, version, (python, str(PEERS / f"{script}.py")))


def contestants(svy_python: str) -> dict[str, Contestant]:
    """We and every peer, installed or not."""
    found = [in_python("pysae-bridge", sys.executable), in_python("svy-sae", svy_python, "with_svy_sae")]
    for name in ("sae", "emdi", "fastsae"):
        version = _version("Rscript", "-e", f"cat(format(packageVersion('{name}')))")
        found.append(Contestant(name, version, ("Rscript", str(PEERS / "with_r.R"), name)))
    return {contestant.name: contestant for contestant in found}


def r_platform() -> str:
    """R's version and its BLAS library."""
    code = "cat(R.version.string, 'on', basename(dirname(sessionInfo()$BLAS)))"
    return _version("Rscript", "-e", code) or "R is missing"


def difference(ours: pl.DataFrame, theirs: pl.DataFrame) -> float:
    """The root mean square difference over areas, as a share of the peer's mean; of the worst column."""
    if not ours["area"].equals(theirs["area"]):
        return float("inf")
    a, b = (table.select(theirs.columns[1:]).to_numpy() for table in (ours, theirs))
    return float(np.max(np.sqrt(np.mean((a - b) ** 2, axis=0)) / np.abs(b).mean(axis=0)))
