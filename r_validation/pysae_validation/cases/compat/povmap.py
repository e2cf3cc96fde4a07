"""What povmap adds to emdi: weights, transformations, benchmarks, direct variances and reports."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from pysae_bridge.compat import povmap
from pysae_validation.suite import (
    MIXED_MODEL,
    ROUNDING,
    SAME_STEPS,
    Call,
    Case,
    Code,
    Function,
    data,
    same_call,
)

_DOMAINS = 20


def _with_regions(table: pd.DataFrame) -> pd.DataFrame:
    """The regions are not in alphabetical order, so the order of first appearance is another."""
    number = table["domain"].str[1:].astype(int)
    return table.assign(
        region=number.map(lambda d: ["west", "east", "north", "centre"][d % 4]),
        members=1.0 + (table["x2"] * 1000).astype(int) % 5,
        z=number**0.5,
        share=table["income"] / (table["income"] + 8000),
    )


def _population() -> pd.DataFrame:
    return _with_regions(data.population(_DOMAINS, seed=2))


def _sample() -> pd.DataFrame:
    return _with_regions(data.sample(_DOMAINS, seed=2))


def _targets() -> pd.DataFrame:
    """One region is absent."""
    return pd.DataFrame({"region": ["north", "west", "east"], "Head_Count": [0.25, 0.3, 0.35]})


_EBP: dict[str, Any] = {
    "fixed": "income ~ x1 + z + group",
    "pop_data": _population,
    "pop_domains": "domain",
    "smp_data": _sample,
    "smp_domains": "domain",
    "L": 2,
    "seed": 5,
    "transformation": "log",
}
# With its default optimiser, nlme stops up to 1e-4 short in weighted fits.
_TIGHT: dict[str, Any] = {"nlme_opt": "optim", "nlme_mstol": 1e-15}
_MSE: dict[str, Any] = {"MSE": True, "B": 2}
# ebp_compute_cv reads the name of the weights from the text of the call.
_WEIGHTED = {"weights": Code('"w"', "w"), "weights_type": "nlme", **_TIGHT}
_FIT = Call("povmap::ebp", **_EBP, **_WEIGHTED, **_MSE, pop_weights="members")
_ML_FIT = Call("povmap::ebp", **_EBP, **_TIGHT, nlme_method="ML")
_DIRECT: dict[str, Any] = {
    "y": "income",
    "smp_data": _sample,
    "smp_domains": "domain",
    "weights": "w",
    "var": True,
}
_CENSUS: dict[str, Any] = {"pop_data": _population, "pop_domains": "domain", "pop_weights": "members"}
_DESCRIBED = {
    "model": _FIT,
    "direct": Call("povmap::direct", **_DIRECT, HT=True),
    "smp_data": _sample,
    **_CENSUS,
}
_TOP = Function("function(y, threshold) max(y)", lambda y, threshold: y.max())


def _ebp(name: str, **options: Any) -> Case:
    paths = ["ind", "model_par", *(["MSE"] if options.get("MSE") else [])]
    return same_call(
        f"povmap-ebp-{name}", "povmap::ebp", dict.fromkeys(paths, MIXED_MODEL), **(_EBP | options)
    )


def _dumped(census: pd.DataFrame, survey: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        povmap.ebp("income ~ x1", census, "domain", survey, "domain", L=2, Ydump=Path(folder, "y.csv"))
        return pd.read_csv(Path(folder, "y.csv"))[::100]


CASES = [
    _ebp("guadarrama-rescaled-ml", weights="w", rescale_weights=True, nlme_method="ML", **_MSE, **_TIGHT),
    _ebp("nlme-box.cox", transformation="box.cox", **_WEIGHTED, **_MSE),
    _ebp("nlme_lambda-dual", transformation="dual", **(_WEIGHTED | {"weights_type": "nlme_lambda"})),
    _ebp("arcsin", fixed="share ~ x1 + x2", transformation="arcsin", threshold=0.45, **_WEIGHTED, **_MSE),
    _ebp("ordernorm-weights", transformation="ordernorm", weights="w", **_MSE, **_TIGHT),
    _ebp("ordernorm-wild", transformation="ordernorm", boot_type="wild", **_MSE, **_TIGHT),
    _ebp(
        "benchmark-fixed-aggregated",
        benchmark=Code("c(Head_Count = 0.3, Mean = 9000)", {"Head_Count": 0.3, "Mean": 9000}),
        aggregate_to="region",
        custom_indicator={"top": _TOP},
        **_MSE,
    ),
    _ebp("benchmark-table", benchmark=_targets, benchmark_level="region", benchmark_type="ratio_complement"),
    _ebp(
        "benchmark-sample", weights="w", rescale_weights=True, benchmark="Mean", pop_weights="members", **_MSE
    ),
    _ebp(
        "benchmark-sample-regions",
        weights="w",
        benchmark=["Head_Count", "Mean"],
        benchmark_type="raking",
        benchmark_level="region",
        benchmark_weights="members",
        pop_weights="members",
        **_MSE,
    ),
    Case(
        name="povmap-ebp-Ydump",
        packages=["povmap"],
        data=lambda: {"census": _population(), "survey": _sample()},
        r="""file <- tempfile(fileext = ".csv")
            povmap::ebp(income ~ x1, census, "domain", survey, "domain", L = 2, Ydump = file)
            dumped <- read.csv(file)
            as.list(dumped[seq(1, nrow(dumped), 100), ])""",
        ours=_dumped,
        tolerance=MIXED_MODEL,
    ),
    same_call("povmap-direct-HT", "povmap::direct", {"ind": ROUNDING, "MSE": ROUNDING}, **_DIRECT, HT=True),
    same_call(
        "povmap-direct-bootstrap",
        "povmap::direct",
        {"ind": ROUNDING, "MSE": ROUNDING},
        **_DIRECT,
        B=4,
        threshold=Function("function(y, weights) 0.7 * mean(y)", lambda y, weights: 0.7 * y.mean()),
    ),
    same_call(
        "povmap-wtd.quantile",
        "povmap::wtd.quantile",
        ROUNDING,
        x=[3.0, 5.0, 1.0, 2.0, 8.0],
        weights=[1.0, 0.0, 0.0, 1.0, 2.0],
        probs=[0.0, 0.25, 0.3, 0.5, 0.9, 1.0],
    ),
    same_call(
        "povmap-summary-weighted",
        "povmap::summary",
        dict.fromkeys(["transform", "normality", "icc", "coeff_determ"], MIXED_MODEL),
        object=_FIT,
    ),
    same_call("povmap-report-normality", "povmap::ebp_normalityfit", MIXED_MODEL, model=_FIT),
    same_call(
        "povmap-report-coefficients", "povmap::ebp_reportcoef_table", ROUNDING, model=_ML_FIT, decimals=4
    ),
    same_call(
        "povmap-report-byrank",
        "povmap::ebp_report_byrank",
        MIXED_MODEL,
        model=_FIT,
        **_CENSUS,
        byrank_indicator="rate",
        number_to_list=7,
        head=False,
    ),
    same_call("povmap-report-cv", "povmap::ebp_compute_cv", MIXED_MODEL, model=_FIT, calibvar="group", B=5),
    same_call(
        "povmap-report-descriptives",
        "povmap::ebp_reportdescriptives",
        MIXED_MODEL,
        **_DESCRIBED,
        weights="w",
        CV_level="region",
    ),
    same_call(
        "povmap-report-means",
        "povmap::ebp_test_means",
        SAME_STEPS,
        varlist=["x2", "group", "x1"],
        smp_data=_sample,
        pop_data=_population,
        weights="w",
    ),
]
