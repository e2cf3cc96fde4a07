"""The benchmark's jobs in svy-sae, for that package's own Python environment."""

from __future__ import annotations

import sys
from typing import Any

import polars as pl
from contestant import COVARIATES, POVERTY_LINE, compete
from svy_sae.models import UnitLevel

BOOTSTRAP = sys.argv[1] == "poverty_mse"


def poverty(tables: dict[str, pl.DataFrame]) -> Any:
    return UnitLevel(tables["survey"]).ebp(
        y="income",
        x=COVARIATES,
        area="area",
        pop_data=tables["census"],
        transformation="log",
        threshold=POVERTY_LINE,
        n_mc=50,
        n_reps=200 if BOOTSTRAP else 0,
        rstate=1,
    )


def answers(result: Any) -> pl.DataFrame:
    rows = [
        (
            int(p.area),
            "poverty_gap" if "gap" in str(p.indicator).lower() else "head_count",
            p.mse if BOOTSTRAP else p.pred,
        )
        for p in result.prediction
    ]
    return pl.DataFrame(rows, schema=["area", "indicator", "value"], orient="row").pivot(
        "indicator", index="area"
    )


if __name__ == "__main__":
    compete(poverty, answers)
