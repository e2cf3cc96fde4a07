"""The benchmark's jobs in pysae-bridge. A fifth argument holds options of `predict`, as JSON."""

from __future__ import annotations

import json
import sys
from typing import Any

import polars as pl
from contestant import COVARIATES, POVERTY_LINE, compete

import pysae_bridge as sb
from pysae_bridge import compat

Tables = dict[str, pl.DataFrame]
OPTIONS = json.loads(sys.argv[5]) if len(sys.argv) > 5 else {}
RIGHT_SIDE = " + ".join(COVARIATES)
TEN = "mean head_count poverty_gap gini quintile_share quantile_10 quantile_25 median quantile_75 quantile_90"


def fay_herriot(tables: Tables) -> sb.Result:
    return sb.fay_herriot(
        "y ~ x1 + x2 + x3", tables["areas"], domain="area", variance="v", neighbours=tables.get("pairs")
    )


def nested_bootstrap(tables: Tables) -> pl.DataFrame:
    means = tables["means"]
    result = compat.sae.pbmseBHF(
        f"y ~ {RIGHT_SIDE}",
        "area",
        meanxpop=means.drop("size"),
        popnsize=means.select("area", "size"),
        B=200,
        data=tables["survey"],
        seed=1,
    )
    columns = {"area": result.mse["domain"], "estimate": result.est.eblup["eblup"], "mse": result.mse["mse"]}
    return pl.DataFrame({name: values.to_numpy() for name, values in columns.items()})


def poverty_map(tables: Tables, indicators: str, replicates: int = 0) -> sb.Result:
    model = sb.nested_error(f"income ~ {RIGHT_SIDE}", tables["survey"], domain="area", transform="log")
    options = {"draws": 50, "replicates": replicates, "seed": 1, "progress": False, **OPTIONS}
    return model.predict(tables["census"], indicators=indicators.split(), threshold=POVERTY_LINE, **options)


def ebp(tables: Tables) -> pl.DataFrame:
    arguments = (f"income ~ {RIGHT_SIDE}", tables["census"], "area", tables["survey"], "area")
    table = compat.emdi.ebp(*arguments, L=50, threshold=POVERTY_LINE, transformation="log").ind
    return pl.from_pandas(table).rename(str.lower).rename({"domain": "area"})


def answers(result: Any) -> pl.DataFrame:
    if isinstance(result, pl.DataFrame):
        return result
    table = result.estimates.rename({"domain": "area"})
    if table["indicator"].n_unique() == 1:
        return table.select("area", "estimate", "mse")
    return table.pivot("indicator", index="area", values="mse" if table["mse"].count() else "estimate")


JOBS = {
    "fay_herriot": fay_herriot,
    "spatial": fay_herriot,
    "nested_bootstrap": nested_bootstrap,
    "ten_indicators": lambda tables: poverty_map(tables, TEN),
    "ebp": ebp,
    "poverty": lambda tables: poverty_map(tables, "head_count poverty_gap"),
    "poverty_mse": lambda tables: poverty_map(tables, "head_count poverty_gap", replicates=200),
}

if __name__ == "__main__":
    compete(JOBS[sys.argv[1]], answers)
