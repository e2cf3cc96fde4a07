"""Domain means under Fay's replicate weights with `svy`: FOLDER in, `svy.csv` out, seconds printed."""

import sys
import time
from pathlib import Path

import polars as pl
import svy

folder = Path(sys.argv[1])
table = pl.read_parquet(folder / "survey.parquet")
seconds = []
for _ in range(7):
    started = time.perf_counter(), time.process_time()
    design = svy.Design(wgt="w", rep_wgts=svy.RepWeights(method="brr", prefix="r", n_reps=96, fay_coef=0.5))
    found = svy.Sample(table, design).estimation.mean(
        "y", by="area", method="replication", variance_center="estimate"
    )
    seconds.append((time.perf_counter() - started[0], time.process_time() - started[1]))
found.to_polars().select(pl.col("area").cast(pl.Int64), estimate="est", se="se").write_csv(folder / "svy.csv")
print(*min(seconds))
