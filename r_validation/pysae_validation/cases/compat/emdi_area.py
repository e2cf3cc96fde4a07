"""emdi's `fh` in each combination that it allows, and its companions."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pysae_bridge.compat import emdi
from pysae_validation.cases import _area_data as tables
from pysae_validation.suite import R_SEARCH, ROUNDING, SAME_STEPS, Call, Case, Tolerance, data, same_call

_QUADRATURE = Tolerance(1e-4, "R integrates the back-transformation to a tolerance of 1.2e-4.")
_BASE: dict[str, Any] = {
    "fixed": "y ~ x1 + x2",
    "vardir": "v",
    "combined_data": tables.areas,
    "domains": "area",
    "MSE": True,
}
_RATES = {"fixed": "rate ~ x1", "vardir": "rate_v", "B": [4, 0]}
_SPATIAL = {"combined_data": tables.clustered, "correlation": "spatial", "corMatrix": data.grid_neighbours}
_MODEL = ("variance", "coefficients", "random_effects", "fitted", "std_real_residuals", "beta_vcov")


def _fh(name: str, tolerance: Tolerance, **arguments: Any) -> Case:
    paths = [
        "ind",
        "MSE",
        "method",
        "framework$direct",
        "framework$vardir",
        *(f"model${key}" for key in _MODEL),
    ]
    if not arguments.get("method", "").startswith("reblup"):
        paths += ["model$model_select"] + ([] if "corMatrix" in arguments else ["model$gamma"])
    return same_call(f"emdi-fh-{name}", "emdi::fh", dict.fromkeys(paths, tolerance), **_BASE | arguments)


def _fit(**arguments: Any) -> Call:
    return Call("emdi::fh", **_BASE | arguments)


def _step(name: str, start: str, scope: str | None, criterion: str) -> Case:
    def ours(areas: pd.DataFrame) -> Any:
        fit = emdi.step(emdi.fh(start, "v", areas, "area", "ml", MSE=True), scope, criterion, trace=False)
        return {"terms": list(fit.model.coefficients.index), "ind": fit.ind, "MSE": fit.MSE}

    limits = f"scope = {scope}, " if scope else ""
    return Case(
        name=f"emdi-step-{name}",
        packages=["emdi"],
        data=lambda: {"areas": tables.areas()},
        r=f"""start <- do.call(emdi::fh, list({start}, "v", areas, "area", "ml", MSE = TRUE))
        fit <- emdi::step(start, {limits}criteria = "{criterion}", trace = FALSE)
        list(terms = rownames(fit$model$coefficients), ind = fit$ind, MSE = fit$MSE)""",
        ours=ours,
        tolerance={"*": R_SEARCH},
    )


def _population() -> pd.DataFrame:
    codes = ["b", "Ab", "a", "É", "C", "a b"]
    return pd.DataFrame({"code": codes, "x": range(6), "n": [10, 20, 30, 40, 50, 60]})


def _sample() -> pd.DataFrame:
    return pd.DataFrame({"area": ["C", "a", "É"], "y": [1.5, 2.5, 3.5], "n": [1, 2, 3]})


def _factor_sample() -> pd.DataFrame:
    return _sample().astype({"area": pd.CategoricalDtype(["É", "C", "a"])})


def _factor_population() -> pd.DataFrame:
    table = _population()
    return table.astype({"code": pd.CategoricalDtype(table["code"][::-1].tolist())})


CASES = [
    *(
        _fh(method, R_SEARCH, method=method)
        for method in ("reml", "ml", "amrl", "ampl", "amrl_yl", "ampl_yl")
    ),
    _fh("interval", R_SEARCH, fixed="y ~ x1 + region", interval=[0.2, 9.0]),
    _fh("bootstrap-criteria", R_SEARCH, method="ml", B=[0, 4], seed=9),
    _fh("log-crude-reml", R_SEARCH, transformation="log", backtransformation="bc_crude"),
    _fh("log-crude-ml", R_SEARCH, method="ml", transformation="log", backtransformation="bc_crude"),
    _fh("log-slud-maiti", R_SEARCH, method="ml", transformation="log", backtransformation="bc_sm"),
    *(
        _fh(
            f"arcsin-{back}-{mse}",
            _QUADRATURE if back == "bc" else R_SEARCH,
            transformation="arcsin",
            backtransformation=back,
            eff_smpsize="n",
            mse_type=mse,
            **_RATES,
        )
        for back, mse in [
            ("naive", "boot"),
            ("naive", "jackknife"),
            ("naive", "weighted_jackknife"),
            ("bc", "boot"),
        ]
    ),
    *(
        _fh(
            f"logit-{back}",
            tolerance,
            transformation="logit",
            backtransformation=back,
            mse_type="boot",
            **_RATES,
        )
        for back, tolerance in [("naive", R_SEARCH), ("bc", _QUADRATURE)]
    ),
    *(
        _fh(f"spatial-{method}-{mse}", SAME_STEPS, method=method, mse_type=mse, B=3, **_SPATIAL)
        for method, mse in [
            ("reml", "analytical"),
            ("ml", "analytical"),
            ("ml", "spatialparboot"),
            ("reml", "spatialparbootbc"),
            ("reml", "spatialnonparboot"),
            ("reml", "spatialnonparbootbc"),
        ]
    ),
    _fh(
        "measurement-error",
        SAME_STEPS,
        fixed="y ~ noisy + x2",
        combined_data=tables.unsampled_last,
        method="me",
        Ci=tables.error_covariances,
        mse_type="jackknife",
    ),
    *(
        _fh(f"{method}-{mse}", SAME_STEPS, fixed="wild ~ x1 + x2", method=method, mse_type=mse, B=3)
        for method in ("reblup", "reblupbc")
        for mse in ("pseudo", "boot")
    ),
    *(
        _fh(f"spatial-{method}", SAME_STEPS, method=method, mse_type="pseudo", **_SPATIAL)
        for method in ("reblup", "reblupbc")
    ),
    *(
        same_call(
            f"emdi-benchmark-{kind}",
            "emdi::benchmark",
            R_SEARCH,
            object=_fit(),
            benchmark=8.5,
            share=tables.shares,
            type=kind,
        )
        for kind in ("raking", "ratio", "MSE_adj")
    ),
    same_call("emdi-compare", "emdi::compare", R_SEARCH, object=_fit()),
    same_call("emdi-compare-spatial", "emdi::compare", SAME_STEPS, object=_fit(**_SPATIAL)),
    same_call("emdi-estimators-fh", "emdi::estimators", R_SEARCH, object=_fit(), MSE=True, CV=True),
    _step("backward", "y ~ x1 * idle + x2 + region", None, "BIC"),
    _step("both", "y ~ idle", "~ . + x2 * x1 + region", "AIC"),
    *(
        same_call(
            f"emdi-combine_data-{name}",
            "emdi::combine_data",
            ROUNDING,
            pop_data=population,
            pop_domains="code",
            smp_data=sample,
            smp_domains="area",
        )
        for name, population, sample in [
            ("text", _population, _sample),
            ("factor", _factor_population, _factor_sample),
        ]
    ),
    Case(
        name="emdi-summary-fh",
        packages=["emdi"],
        data=lambda: {"areas": tables.areas()},
        r='summary(emdi::fh(y ~ x1 + x2, "v", areas, "area"))[c("out_of_smp", "in_smp", "normality")]',
        ours=lambda areas: emdi.summary(emdi.fh("y ~ x1 + x2", "v", areas, "area")),
        tolerance={"*": R_SEARCH},
    ),
]
