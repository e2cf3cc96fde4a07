"""What a Python contestant does: `script JOB FOLDER OUTPUT WARM_CALLS`.

It reads the tables, times the first call and the warm ones, and writes the times, its memory and its answers.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

COVARIATES = [f"x{j}" for j in range(1, 7)]
POVERTY_LINE = 9000.0


def compete(job: Callable[[dict[str, pl.DataFrame]], Any], answers: Callable[[Any], pl.DataFrame]) -> None:
    _, _, folder, output, warm_calls = sys.argv[:5]
    tables = {path.stem: pl.read_parquet(path) for path in Path(folder).glob("*.parquet")}
    times = []
    for _ in range(1 + int(warm_calls)):
        result = None  # the last call's result is no part of this call's memory
        started = time.perf_counter()
        result = job(tables)
        times.append(time.perf_counter() - started)
    Path(f"{output}.times").write_text("\n".join(map(str, times)))
    status = Path("/proc/self/status")
    Path(f"{output}.status").write_text(status.read_text() if status.exists() else "")
    answers(result).write_csv(f"{output}.answers")
