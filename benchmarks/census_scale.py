"""A census of 25 million households, from Parquet files in random row order, under a 2 GB memory cap.

    python benchmarks/census_scale.py [--households 25000000] [--cap 2000] [--threads N]

Each job runs in a process of its own and reports 2,000 municipalities, 40 provinces and the nation.
The exit code is 1 if a job fails or passes the cap. The temporary folder needs 3 GB. Linux only.
"""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from capped import Run, report, run_capped

import pysae_bridge as sb

MUNICIPALITIES, PROVINCES, SURVEY_SIZE, FILES = 2_000, 40, 20_000, 10
FORMULA = "income ~ x1 + x2 + x3 + x4 + x5 + x6"
POVERTY = ["mean", "head_count", "poverty_gap"]
RANKED = [
    *POVERTY,
    "gini",
    "quintile_share",
    "quantile_10",
    "quantile_25",
    "median",
    "quantile_75",
    "quantile_90",
]


def households(count: int, seed: int) -> pl.DataFrame:
    """Households in no order, with three continuous and three binary covariates."""
    level, effect = np.random.default_rng(0).normal(0, [[0.4], [0.15]], (2, MUNICIPALITIES))
    random = np.random.default_rng(seed)
    area = random.integers(0, MUNICIPALITIES, count)
    covariates = {f"x{j}": random.normal(level[area], 1) for j in (1, 2, 3)}
    covariates |= {f"x{j}": (random.logistic(level[area]) > 0).astype(np.int8) for j in (4, 5, 6)}
    expected = 9.5 + sum(
        b * x for b, x in zip([0.2, 0.1, -0.1, 0.2, 0.1, -0.15], covariates.values(), strict=True)
    )
    return pl.DataFrame(
        {
            "municipality": area,
            "province": area % PROVINCES,
            "members": random.integers(1, 8, count, dtype=np.int8),
            **covariates,
            "income": np.exp(expected + effect[area] + random.normal(0, 0.5, count)),
        }
    )


def job(files: list[Path], options: dict[str, Any]) -> str:
    survey = households(SURVEY_SIZE, 1).filter(pl.col("municipality") % 5 > 0)
    model = sb.nested_error(FORMULA, survey, domain="municipality", transform="log")
    result = model.predict(
        pl.scan_parquet(files),
        levels=["municipality", "province", "national"],
        household_size="members",
        threshold=9000,
        absent_domains="fit_only",
        seed=1,
        progress=False,
        **options,
    )
    rate = result.estimates.filter(level="national", indicator="head_count")["estimate"].item()
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return f"head count {rate:.4f}; {usage.ru_utime + usage.ru_stime:.1f} s of CPU"


def runs(folder: Path, count: int, cap: float, threads: int | None) -> Iterator[tuple[str, Run]]:
    files = [folder / f"part-{part}.parquet" for part in range(FILES)]
    for part, path in enumerate(files):
        households(count // FILES, 2 + part).drop("income").write_parquet(path)
    # Loops are compiled at their first use after installation, which is no part of any job's time.
    households(SURVEY_SIZE, 1).write_parquet(folder / "small.parquet")
    with warnings.catch_warnings(action="ignore"):
        job([folder / "small.parquet"], {"indicators": RANKED, "draws": 2, "replicates": 2})

    ten = {"indicators": RANKED, "replicates": 0}
    for parts, title, options in [
        (1, "ten indicators, 10 draws", ten | {"draws": 10}),
        (4, "ten indicators, 10 draws", ten | {"draws": 10}),
        (FILES, "ten indicators, 10 draws", ten | {"draws": 10}),
        (FILES, "ten indicators, 100 draws", ten | {"draws": 100}),
        (FILES, "three exact indicators", {"indicators": POVERTY, "replicates": 0}),
        (FILES, "the same, 20 replicates", {"indicators": POVERTY, "replicates": 20}),
        (FILES, "the same, 200 replicates", {"indicators": POVERTY, "replicates": 200}),
    ]:
        run = run_capped(job, files[:parts], options | {"threads": threads}, cap=cap)
        yield f"{count // FILES * parts:,} households: {title}", run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--households", type=int, default=25_000_000)
    parser.add_argument("--cap", type=float, default=2_000, help="in MB")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="pysae-scale-") as folder:
        return report(runs(Path(folder), options.households, options.cap, options.threads))


if __name__ == "__main__":
    sys.exit(main())
