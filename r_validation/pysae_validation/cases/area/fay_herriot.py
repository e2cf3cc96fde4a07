"""`fay_herriot` and its production steps, against metafor, and against sae and emdi run to convergence."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases import _area_data as tables
from pysae_validation.suite import R_SEARCH, ROUNDING, Case, Tolerance

_CONVERGED = Tolerance(1e-8, "R is told to iterate to 1e-10 or less, and we solve the same equations.")
_OPTIMISER = Tolerance(1e-5, "rma.mv's general optimiser stops on the change in a flat likelihood.")
_COARSE = Tolerance(
    3e-3, "emdi finds a variance of about 0.02 only to 6e-5, and on this scale the unit cannot be changed."
)
_METAFOR = """
rows <- !is.na(areas$y)
fit <- metafor::rma(y, v, mods = ~ x1 + x2, data = areas[rows, ], method = "{method}",
                    control = list(threshold = 1e-12, tol = 1e-12))
outside <- predict(fit, newmods = as.matrix(areas[!rows, c("x1", "x2")]))
list(area = fit$tau2, beta = unname(coef(fit)), std_error = fit$se, sampled = metafor::blup(fit)$pred,
     unsampled = outside$pred, studentised = unname(rstandard(fit)$z), test = c(fit$QE, fit$QEp){more})
"""


def _fit(areas: pd.DataFrame, formula: str = "y ~ x1 + x2", **options: Any) -> Any:
    return sb.fay_herriot(formula, areas, **{"domain": "area", "variance": "v", **options})


def _parts(areas: pd.DataFrame, formula: str = "y ~ x1 + x2", **options: Any) -> dict[str, Any]:
    fit = _fit(areas, formula, **options)
    inside, outside = fit.estimates.filter("in_sample"), fit.estimates.filter(~fit.estimates["in_sample"])
    return {
        "area": fit.variance_components["area"],
        "beta": fit.coefficients["estimate"],
        "std_error": fit.coefficients["std_error"],
        "sampled": inside["estimate"],
        "mse": inside["mse"],
        "unsampled": outside["estimate"],
        "unsampled_mse": outside["mse"],
        "studentised": fit.residuals["standardised"],
        "test": [fit.diagnostics.get(name) for name in ("area_effects", "area_effects_p_value")],
        "criteria": [fit.diagnostics.get(name) for name in ("log_likelihood", "aic", "bic")],
    }


def _case(
    name: str,
    r: str,
    ours: Callable[[pd.DataFrame], Any],
    tolerance: Tolerance,
    table: Callable[[], pd.DataFrame] = tables.areas,
) -> Case:
    package = name.partition("-")[0]
    return Case(
        name=name,
        packages=[package],
        data=lambda: {"areas": table()},
        r=r,
        ours=ours,
        tolerance={"*": tolerance},
    )


def _by(formula: str = "y ~ x1 + x2", **options: Any) -> Callable[[pd.DataFrame], Any]:
    return lambda areas: _parts(areas, formula, **options)


def _emdi(arguments: str, *, mse: bool = True) -> str:
    return (
        f'fit <- emdi::fh({arguments}, combined_data = areas, domains = "area")\n'
        "rows <- fit$ind$Out == 0\n"
        "list(area = fit$model$variance, beta = fit$model$coefficients[[1]], sampled = fit$ind$FH[rows]"
        + (", mse = fit$MSE$FH[rows])" if mse else ")")
    )


def _quiet() -> pd.DataFrame:
    """Sampling variances so large that the test for area effects does not reject, though REML is positive."""
    table = tables.sampled()
    residuals = table["y"] - np.column_stack([np.ones(30), table["x1"], table["x2"]]) @ [10, 2, -1]
    return table.assign(v=np.full(30, 0.88 * residuals.var()) * np.linspace(0.95, 1.05, 30))


def _with_errors(areas: pd.DataFrame) -> dict[str, Any]:
    areas = areas.assign(x2_v=0.5 * areas["noisy_v"], both=0.2 * areas["noisy_v"])
    errors = sb.MeasurementError({"noisy": "noisy_v", "x2": "x2_v"}, covariances={("x2", "noisy"): "both"})
    return _parts(areas, "y ~ noisy + x2", method=errors)


def _benchmarked(areas: pd.DataFrame) -> dict[str, Any]:
    fit = _fit(areas)
    return {
        method: sb.benchmark(fit, 850, population=areas, size="share", method=method).estimates["estimate"]
        for method in ("difference", "ratio", "mse_weighted")
    }


def _smoothed(areas: pd.DataFrame) -> dict[str, Any]:
    columns: dict[str, Any] = {"domain": "area", "estimate": "y", "variance": "v", "sample_size": "n"}
    return {"smoothed": sb.smooth_variances(areas, formula="~ log(n) + x2", **columns).estimates["mse"]}


def _selected(areas: pd.DataFrame) -> dict[str, Any]:
    fit = sb.stepwise("y ~ x1 * idle + x2 + region", areas, domain="area", variance="v", method="ml")
    return {"terms": fit.coefficients["term"], "aic": fit.diagnostics["aic"]}


def _brown(areas: pd.DataFrame) -> dict[str, Any]:
    tests = _fit(areas).diagnose()
    return {"brown": list(tests.row(tests["test"].index_of("brown_goodness_of_fit"))[1:])}


_ML_CRITERIA = ", criteria = c(logLik(fit), AIC(fit), BIC(fit))"
_REML_UNSAMPLED = ", unsampled_mse = fit$tau2 + outside$se^2"

CASES = [
    *(
        _case(
            f"metafor-fay_herriot-{ours}",
            _METAFOR.format(method=theirs, more=more),
            _by(method=ours),
            _CONVERGED,
        )
        for ours, theirs, more in [
            ("reml", "REML", _REML_UNSAMPLED),
            ("ml", "ML", _ML_CRITERIA),
            ("fay_herriot", "PM", ""),
            ("prasad_rao", "HE", _REML_UNSAMPLED),
        ]
    ),
    _case(
        "metafor-fay_herriot-scale",
        """shape <- diag(areas$b^2); dimnames(shape) <- list(areas$area, areas$area)
        fit <- metafor::rma.mv(y, v, mods = ~ x1 + x2, random = ~ 1 | area, R = list(area = shape),
                               Rscale = "none", data = areas)
        list(area = fit$sigma2, beta = unname(coef(fit)),
             sampled = unname(fitted(fit)) + metafor::ranef(fit)$area$intrcpt)""",
        _by(scale="b"),
        _OPTIMISER,
        tables.sampled,
    ),
    _case(
        "metafor-fay_herriot-pretest",
        """fit <- metafor::rma(y, v, mods = ~ x1 + x2, data = areas, method = "FE")
        stopifnot(fit$QEp > 0.2, metafor::rma(y, v, mods = ~ x1 + x2, data = areas)$tau2 > 0)
        list(sampled = predict(fit)$pred, mse = predict(fit)$se^2)""",
        _by(method="pretest", mse="pretest"),
        ROUNDING,
        _quiet,
    ),
    _case(
        "stats-smooth_variances",
        """fitted <- exp(fitted(lm(log(v) ~ log(n) + x2, areas)))
        list(smoothed = unname(fitted * sum(areas$v) / sum(fitted)))""",
        _smoothed,
        ROUNDING,
        tables.sampled,
    ),
    *(
        _case(
            f"sae-fay_herriot-{ours}",
            f'fit <- sae::mseFH(y ~ x1 + x2, v, "{theirs}", PRECISION = 1e-12, data = areas)\n'
            "list(area = fit$est$fit$refvar, sampled = c(fit$est$eblup), mse = fit$mse)",
            _by(method=ours),
            _CONVERGED,
            tables.sampled,
        )
        for ours, theirs in [("reml", "REML"), ("ml", "ML"), ("fay_herriot", "FH")]
    ),
    *(
        _case(
            f"emdi-fay_herriot-{ours}",
            _emdi(f'y ~ x1 + x2, "v", method = "{theirs}", MSE = TRUE'),
            _by(method=ours),
            R_SEARCH,
            tables.large_units,
        )
        for ours, theirs in [
            ("aml", "ampl"),
            ("areml", "amrl"),
            ("aml_yl", "ampl_yl"),
            ("areml_yl", "amrl_yl"),
        ]
    ),
    _case(
        "emdi-fay_herriot-robust",
        _emdi('wild ~ x1 + x2, "v", method = "reblup", MSE = TRUE, mse_type = "pseudo", tol = 1e-12'),
        _by("wild ~ x1 + x2", method="robust"),
        _CONVERGED,
    ),
    _case(
        "emdi-fay_herriot-robust-limited",
        _emdi('wild ~ x1 + x2, "v", method = "reblupbc", mult_constant = 0.5, tol = 1e-12', mse=False),
        lambda areas: _parts(areas, "wild ~ x1 + x2", method=sb.Robust(limit=0.5)),
        _CONVERGED,
    ),
    _case(
        "emdi-fay_herriot-measurement-error",
        "errors <- array(0, c(3, 3, nrow(areas))); "
        "errors[2:3, 2:3, ] <- outer(matrix(c(1, 0.2, 0.2, 0.5), 2), areas$noisy_v)\n"
        + _emdi(
            'y ~ noisy + x2, "v", method = "me", Ci = errors, MSE = TRUE, mse_type = "jackknife", tol = 1e-12'
        ),
        _with_errors,
        _CONVERGED,
        tables.sampled,
    ),
    _case(
        "emdi-fay_herriot-log",
        _emdi('y ~ x1, "v", method = "ml", transformation = "log", backtransformation = "bc_sm"', mse=False),
        _by("y ~ x1", method="ml", transform="log"),
        _COARSE,
    ),
    _case(
        "emdi-fay_herriot-arcsine",
        _emdi(
            'rate ~ x1, "rate_v", transformation = "arcsin", backtransformation = "bc", eff_smpsize = "n"',
            mse=False,
        ),
        _by("rate ~ x1", variance="rate_v", transform="arcsine"),
        _COARSE,
    ),
    _case(
        "emdi-fay_herriot-logit",
        _emdi('rate ~ x1, "rate_v", transformation = "logit", backtransformation = "bc"', mse=False),
        _by("rate ~ x1", variance="rate_v", transform="logit"),
        Tolerance(1e-3, "emdi finds a variance of about 0.2 only to 1.2e-4."),
    ),
    _case(
        "emdi-main-benchmark",
        """fit <- emdi::fh(y ~ x1 + x2, "v", areas, "area", MSE = TRUE)
        types <- c(difference = "raking", ratio = "ratio", mse_weighted = "MSE_adj")
        lapply(types, function(type) emdi::benchmark(fit, 850, areas$share, type)$FH_Bench)""",
        _benchmarked,
        R_SEARCH,
        tables.large_units,
    ),
    _case(
        "emdi-main-stepwise",
        """start <- do.call(emdi::fh, list(y ~ x1 * idle + x2 + region, "v", areas, "area", method = "ml"))
        model <- emdi::step(start, direction = "both", trace = FALSE)$model
        list(terms = rownames(model$coefficients), aic = model$model_select$AIC)""",
        _selected,
        R_SEARCH,
    ),
    _case(
        "emdi-main-brown-test",
        """fit <- emdi::fh(y ~ x1 + x2, "v", areas, "area", MSE = TRUE)
        list(brown = unname(unlist(emdi::compare(fit)$Brown)))""",
        _brown,
        R_SEARCH,
        tables.large_units,
    ),
]
