"""sae's `ebBHF` and `pbmseebBHF`, and emdi's `ebp` with its companions, on R's random stream."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysae_validation.suite import MIXED_MODEL, ROUNDING, Call, Function, data, same_call

_LINE = 6000.0
_GAP = Function(
    "function(y) mean((y < 6000) * (6000 - y) / 6000)", lambda y: np.mean(np.maximum(1 - y / _LINE, 0))
)
_MEDIAN = Function("function(y) median(y)", np.median)


def _population() -> pd.DataFrame:
    """Shuffled, with household sizes, and with zones that cut across the domains."""
    table = data.population()
    random = np.random.RandomState(7)
    table = table.assign(
        members=random.randint(1, 6, len(table)) * 1.0, zone=random.choice(list("cab"), len(table))
    )
    return table.iloc[random.permutation(len(table))].reset_index(drop=True)


def _with_losses() -> pd.DataFrame:
    return data.sample().assign(income=lambda table: table["income"] - 3500)


def _rest() -> pd.DataFrame:
    return _population()[["domain", "x1", "x2"]]


def _no_area_effects() -> pd.DataFrame:
    """A sample whose area variance is estimated as 0, which changes the number of draws."""
    table = data.sample()
    noise = pd.Series(np.random.RandomState(3).normal(0, 0.4, len(table)))
    return table.assign(
        income=np.exp(9 + 0.3 * table["x1"] + noise - noise.groupby(table["domain"]).transform("mean"))
    )


_EB = {"formula": "income ~ x1 + x2", "dom": "domain", "Xnonsample": _rest, "data": data.sample, "MC": 4}
_SELECTED = ["d07", "d12", "d02"]
_EB_OUTPUT = {
    "eb": MIXED_MODEL,
    "fit$fixed": MIXED_MODEL,
    "fit$errorvar": MIXED_MODEL,
    "fit$refvar": MIXED_MODEL,
}
_BOOTSTRAP_OUTPUT = {"est$eb": MIXED_MODEL, "mse": MIXED_MODEL}


def _eb(name: str, function: str, output: Any, **options: Any) -> Any:
    return same_call(f"sae-{function}-{name}", f"sae::{function}", output, set_seed=11, **(_EB | options))


_EBP: dict[str, Any] = {
    "fixed": "income ~ x1 + x2 + group",
    "pop_data": _population,
    "pop_domains": "domain",
    "smp_data": data.sample,
    "smp_domains": "domain",
    "L": 4,
    "seed": 5,
}
_POINT = {"ind": MIXED_MODEL, "transform_param": MIXED_MODEL, "model$coefficients": MIXED_MODEL}
_WITH_MSE = {"ind": MIXED_MODEL, "MSE": MIXED_MODEL}
_TOP_SHARE = Function(
    "function(y, pop_weights, threshold) sum(pop_weights[y > 2 * threshold]) / sum(pop_weights)",
    lambda y, pop_weights, threshold: pop_weights[y > 2 * threshold].sum() / pop_weights.sum(),
)
_HALF_MEAN = Function("function(y) 0.5 * mean(y)", lambda y: 0.5 * np.mean(y))
_LOG_FIT = Call("emdi::ebp", **_EBP, transformation="log", MSE=True, B=2)
_DIRECT = Call("emdi::direct", y="income", smp_data=data.sample, smp_domains="domain", var=True, B=3)
_SIZES = dict.fromkeys(["in_smp", "size_smp", "size_dom"], ROUNDING)


def _ebp(name: str, output: Any, **options: Any) -> Any:
    return same_call(f"emdi-ebp-{name}", "emdi::ebp", output, **(_EBP | options))


CASES = [
    _eb("log", "ebBHF", _EB_OUTPUT, indicator=_GAP),
    _eb(
        "power", "ebBHF", _EB_OUTPUT, indicator=_MEDIAN, transform="power", lambda_=-0.5, selectdom=_SELECTED
    ),
    _eb("mirrored-values", "ebBHF", _EB_OUTPUT, indicator=_GAP, lambda_=1, constant=100, selectdom=_SELECTED),
    _eb("zero-area-variance", "ebBHF", {"eb": MIXED_MODEL}, indicator=_GAP, data=_no_area_effects),
    _eb("log", "pbmseebBHF", _BOOTSTRAP_OUTPUT, indicator=_MEDIAN, B=3, selectdom=_SELECTED),
    _eb(
        "mirrored-values",
        "pbmseebBHF",
        _BOOTSTRAP_OUTPUT,
        indicator=_GAP,
        B=3,
        lambda_=1,
        selectdom=_SELECTED,
    ),
    _ebp("no", {"ind": MIXED_MODEL}, transformation="no"),
    *(_ebp(name, _POINT, transformation=name) for name in ("log", "box.cox", "dual")),
    _ebp("log.shift", {"ind": MIXED_MODEL}, transformation="log.shift", smp_data=_with_losses),
    _ebp("mse-shifted-box.cox", _WITH_MSE, smp_data=_with_losses, MSE=True, B=2),
    # With few domains, nlme stops further from the optimum in the refits.
    _ebp(
        "mse-no",
        _WITH_MSE,
        fixed="y ~ x1 + x2 + group",
        pop_data=lambda: data.population(domains=30),
        smp_data=lambda: data.sample(domains=30),
        transformation="no",
        threshold=9.0,
        MSE=True,
        B=3,
    ),
    # No refit under this seed has an area variance of 0. nlme cannot reach that value, and the root
    # of what it leaves there moves R's MSE by up to 3e-4.
    _ebp("mse-wild-dual", _WITH_MSE, transformation="dual", MSE=True, B=2, boot_type="wild", seed=7),
    _ebp(
        "mse-weights",
        _WITH_MSE | {"model$coefficients_weighted": MIXED_MODEL},
        transformation="log",
        weights="w",
        MSE=True,
        B=3,
    ),
    _ebp(
        "mse-zones-custom",
        _WITH_MSE,
        transformation="log",
        pop_weights="members",
        aggregate_to="zone",
        threshold=_HALF_MEAN,
        custom_indicator={"top": _TOP_SHARE},
        MSE=True,
        B=3,
    ),
    same_call(
        "emdi-estimators-ebp",
        "emdi::estimators",
        MIXED_MODEL,
        object=_LOG_FIT,
        indicator=["Gini", "Median", "Mean"],
        MSE=True,
        CV=True,
    ),
    same_call(
        "emdi-estimators-direct",
        "emdi::estimators",
        ROUNDING,
        object=_DIRECT,
        indicator="quantiles",
        MSE=True,
    ),
    same_call(
        "emdi-summary-ebp",
        "emdi::summary",
        _SIZES
        | dict.fromkeys(
            ["out_of_smp", "size_pop", "transform", "normality", "icc", "coeff_determ"], MIXED_MODEL
        ),
        object=Call("emdi::ebp", **_EBP),
    ),
    same_call("emdi-summary-direct", "emdi::summary", _SIZES | {"smp_size_tab": ROUNDING}, object=_DIRECT),
    *(
        same_call(
            f"emdi-data_transformation-{name}",
            "emdi::data_transformation",
            {"transformed_data$income": ROUNDING} | ({} if name == "log.shift" else {"shift": ROUNDING}),
            fixed="income ~ x1",
            smp_data=_with_losses,
            transformation=name,
            lambda_=value,
        )
        for name, value in {"box.cox": 0.3, "dual": 0.7, "log.shift": 5000}.items()
    ),
]
