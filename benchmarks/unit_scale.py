"""Large unit-level fits under a memory cap: `python benchmarks/unit_scale.py`. Linux only.

The logistic fit is timed at two sizes in one run, so that its growth shows. No two of its rows are alike.
"""

from __future__ import annotations

import sys
import time

import numpy as np
import polars as pl
from capped import report, run_capped

import pysae_bridge as sb


def logistic(rows: int) -> str:
    random = np.random.default_rng(1)
    area = random.integers(0, rows // 1000, rows)
    survey = pl.DataFrame({"area": area, **{name: random.normal(size=rows) for name in "abcd"}})
    log_odds = -1 + 0.5 * survey["a"] - 0.3 * survey["b"] + 0.5 * random.normal(size=rows // 1000)[area]
    survey = survey.with_columns(y=random.logistic(size=rows) < log_odds.to_numpy())
    del area, log_odds
    started = time.process_time()
    model = sb.logistic_mixed("y ~ a + b + c + d", survey, domain="area")
    seconds = time.process_time() - started
    variance = model.variance_components["area"]
    return f"{seconds:.1f} CPU s, {1e6 * seconds / rows:.1f} µs a row; σu² {variance:.3f}"


def selection(rows: int, candidates: int) -> str:
    """Twenty of the candidates matter, and all share a common factor."""
    random = np.random.default_rng(1)
    area, x = (
        random.integers(0, 200, rows),
        random.normal(size=(rows, candidates)) + random.normal(size=(rows, 1)),
    )
    y = (
        x[:, :20] @ np.resize([0.1, -0.08], 20)
        + 0.2 * random.normal(size=200)[area]
        + random.normal(0, 0.5, rows)
    )
    survey = pl.DataFrame(x).with_columns(area=area, income=np.exp(y), weight=random.uniform(1, 5, rows))
    started = time.process_time()
    chosen = sb.select_covariates(
        "income ~ .", survey, domain="area", weights="weight", transform="log", seed=1
    )
    true = chosen.terms["term"].is_in([f"column_{j}" for j in range(20)])
    seconds = time.process_time() - started
    return f"{seconds:.1f} CPU s; {true.sum()} of the 20 true terms, and {(~true).sum()} others"


if __name__ == "__main__":
    jobs = [
        ("`logistic_mixed`, 250,000 rows", logistic, 250_000),
        ("`logistic_mixed`, 2 million rows", logistic, 2_000_000),
        ("`select_covariates`, 500 candidates by 20,000 households", selection, 20_000, 500),
    ]
    sys.exit(report((title, run_capped(job, *sizes, cap=1000)) for title, job, *sizes in jobs))
