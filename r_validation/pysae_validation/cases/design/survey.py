"""Direct estimates, calibration and regression estimators against survey, sampling and laeken."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

import pysae_bridge as sb
from pysae_validation.cases._design_data import population, sample, sample_with_gaps
from pysae_validation.suite import ROUNDING, Case, Tolerance

CALIBRATED = Tolerance(1e-8, "both sides iterate until the totals are met to about 1e-11")
TWO_STAGE: dict[str, Any] = {"weights": "w", "strata": "stratum", "cluster": "psu"}
R_TWO_STAGE = "ids = ~psu, strata = ~stratum, weights = ~w, nest = TRUE"
PREAMBLE = """
by_domain <- function(formula, design, f, ...) {
  found <- survey::svyby(formula, ~domain, design, f, ...)
  list(estimate = unname(coef(found)), variance = as.vector(as.matrix(survey::SE(found)))^2)
}
pair <- function(found) list(estimate = as.vector(coef(found)), variance = as.vector(survey::SE(found))^2)
each <- function(f) {
  rows <- lapply(sort(unique(s$domain)), f)
  list(estimate = sapply(rows, `[[`, "estimate"), variance = sapply(rows, `[[`, "variance"))
}
"""


def _pair(result: Any, indicator: str | None = None) -> dict[str, pl.Series]:
    rows = (
        result.estimates if indicator is None else result.estimates.filter(pl.col("indicator") == indicator)
    )
    return {"estimate": rows["estimate"], "variance": rows["mse"]}


def _case(
    name: str,
    r: str,
    ours: Callable[..., Any],
    *,
    design: str = R_TWO_STAGE,
    data: Callable[[], pd.DataFrame] = sample,
    tolerance: Tolerance = ROUNDING,
) -> Case:
    return Case(
        name=name,
        packages=list(dict.fromkeys(["survey", name.split("-")[0]])),
        data=lambda: {"s": data(), "p": population()},
        r=f"{PREAMBLE}\nd <- survey::svydesign({design}, data = s)\n{r}",
        ours=ours,
        tolerance=tolerance,
    )


def _direct(
    name: str, design: str, data: Callable[[], pd.DataFrame] = sample, lonely: str = "fail", **options: Any
) -> Case:
    def ours(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
        result = sb.direct("y", s, domain="domain", indicators=["mean", "total"], **options)
        return {name: _pair(result, name) for name in ("mean", "total")}

    r = f"""
    before <- options(survey.lonely.psu = "{lonely}")
    found <- list(mean = by_domain(~y, d, survey::svymean, na.rm = TRUE),
                  total = by_domain(~y, d, survey::svytotal, na.rm = TRUE))
    options(before)
    found"""
    return _case(f"survey-direct-{name}", r, ours, design=design, data=data)


def _lonely(remedy: str) -> Case:
    return _direct(
        f"single-cluster-{remedy}",
        R_TWO_STAGE,
        lambda: sample((4, 1, 5, 6)),
        remedy,
        single_cluster=remedy,
        **TWO_STAGE,
    )


def _calibration(method: str, bounds: tuple[float, float] | None = None) -> Case:
    def ours(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
        weights = sb.calibrate("~ group + x", s, weights="w", population=p, method=method, bounds=bounds)
        options = {**TWO_STAGE, "weights": weights, "indicators": ["mean", "total"]}
        result = sb.direct("y", s, domain="domain", **options)
        return {"weights": weights.weights, **{name: _pair(result, name) for name in ("mean", "total")}}

    r = f"""
    d <- survey::calibrate(d, ~group + x, colSums(model.matrix(~group + x, p)), calfun = "{method}",
                           bounds = c{bounds or "(-Inf, Inf)"}, epsilon = 1e-12)
    list(weights = unname(weights(d)), mean = by_domain(~y, d, survey::svymean),
         total = by_domain(~y, d, survey::svytotal))"""
    return _case(f"survey-calibrate-{method}", r, ours, tolerance=CALIBRATED)


def _greg(name: str, r: str, formula: str, **options: Any) -> Case:
    def ours(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
        return _pair(
            sb.greg(formula, s, domain="domain", population=p, indicators="total", **TWO_STAGE, **options)
        )

    return _case(f"survey-greg-{name}", r, ours)


def _by_region(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    weights = sb.calibrate("~ x", s, weights="w", domain="region", population=p)
    design = {**TWO_STAGE, "weights": weights}
    return {
        "nested": _pair(sb.direct("y", s, domain="domain", **design)),
        "crossed": _pair(sb.direct("y", s.assign(domain=s["group"]), domain="domain", **design)),
    }


def _synthetic(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    result = sb.synthetic("y ~ x + group", s, domain="domain", population=p, indicators="total", **TWO_STAGE)
    return {"estimate": result.estimates["estimate"], "variance": result.details["variance"]}


def _sampling(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    def ratio(method: str, bounds: tuple[float, float] | None = None) -> np.ndarray:
        found = sb.calibrate("~ group + x", s, weights="w", population=p, method=method, bounds=bounds)
        return found.weights.to_numpy() / s["w"].to_numpy()

    return {"linear": ratio("linear"), "raking": ratio("raking"), "logit": ratio("logit", (0.6, 1.5))}


def _sampling_estimators(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    def total(formula: str, **options: Any) -> pl.Series:
        result = sb.greg(
            formula, s, population=p, weights="w", method="domain", indicators="total", **options
        )
        return result.estimates["estimate"]

    return {
        "ratio": total("y ~ x", ratio=True),
        "post_stratified": total("y ~ group"),
        "greg": total("y ~ group + x", variance_factor="x"),
    }


def _laeken(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    names = ["head_count", "gini", "quintile_share", "median"]
    table = sb.direct("y", s, domain="domain", weights="w", indicators=names).estimates
    return {name: table.filter(pl.col("indicator") == name)["estimate"] for name in names}


CASES = [
    _direct("weights", "ids = ~1, weights = ~w", weights="w"),
    _direct("stratified", "ids = ~1, strata = ~stratum, weights = ~w", weights="w", strata="stratum"),
    _direct("clusters", "ids = ~psu, weights = ~w", weights="w", cluster="psu"),
    _direct("strata-clusters", R_TWO_STAGE, **TWO_STAGE),
    _direct("fpc-counts", R_TWO_STAGE + ", fpc = ~psus", fpc="psus", **TWO_STAGE),
    _direct("fpc-fractions", R_TWO_STAGE + ", fpc = ~fraction", fpc="fraction", **TWO_STAGE),
    _direct(
        "two-stages",
        "ids = ~psu + unit, strata = ~stratum, fpc = ~psus + units, nest = TRUE",
        strata="stratum",
        cluster="psu",
        fpc=["psus", "units"],
    ),
    _direct("missing-outcomes", R_TWO_STAGE, sample_with_gaps, missing="drop", **TWO_STAGE),
    *map(_lonely, ("average", "certainty")),
    _case(
        "survey-direct-proportions",
        "by_domain(~group, d, survey::svymean)",
        lambda s, p: {
            key: np.reshape(values, (6, 3)).T.ravel()
            for key, values in _pair(
                sb.direct("group", s, domain="domain", indicators="proportion", **TWO_STAGE)
            ).items()
        },
    ),
    _case(
        "survey-direct-poverty-gap",
        "by_domain(~pmax(1 - y / 15, 0), d, survey::svymean)",
        lambda s, p: _pair(
            sb.direct("y", s, domain="domain", indicators="poverty_gap", threshold=15, **TWO_STAGE)
        ),
    ),
    _case(
        "survey-direct-median",
        """each(function(k) {
          pair(survey::svyquantile(~y, subset(d, domain == k), 0.5, qrule = "math", df = Inf))
        })""",
        lambda s, p: _pair(sb.direct("y", s, domain="domain", indicators="median", weights="v")),
        design="ids = ~1, weights = ~v",
        data=lambda: sample().assign(v=lambda s: s["w"] + s["x"] / 10),
    ),
    _case(
        "survey-direct-theil",
        """each(function(k) {
          means <- survey::svymean(~y + t, subset(update(d, t = y * log(y)), domain == k))
          pair(survey::svycontrast(means, quote(t / y - log(y))))
        })""",
        lambda s, p: _pair(sb.direct("y", s, domain="domain", indicators="theil", **TWO_STAGE)),
    ),
    _calibration("linear"),
    _calibration("raking"),
    _calibration("logit", (0.6, 1.5)),
    _case(
        "survey-calibrate-by-region",
        """d <- survey::calibrate(d, ~region * x, colSums(model.matrix(~region * x, p)))
        list(nested = by_domain(~y, d, survey::svymean),
             crossed = by_domain(~y, update(d, domain = group), survey::svymean))""",
        _by_region,
    ),
    _greg(
        "domain",
        """model <- ~domain * x
        by_domain(~y, survey::calibrate(d, model, colSums(model.matrix(model, p))), survey::svytotal)""",
        "y ~ x",
        method="domain",
    ),
    _greg(
        "post-stratified",
        """d <- survey::postStratify(d, ~domain + group, xtabs(~domain + group, p))
        by_domain(~y, d, survey::svytotal)""",
        "y ~ group",
        method="domain",
    ),
    _greg(
        "ratio",
        """each(function(k) {
          found <- predict(survey::svyratio(~y, ~x, subset(d, domain == k)), total = sum(p$x[p$domain == k]))
          list(estimate = c(found$total), variance = c(found$se)^2)
        })""",
        "y ~ x",
        method="domain",
        ratio=True,
    ),
    _greg(
        "calibrated",
        """d <- survey::calibrate(d, ~group + x, colSums(model.matrix(~group + x, p)))
        by_domain(~y, d, survey::svytotal)""",
        "y ~ group + x",
        method="calibrated",
    ),
    _greg(
        "modified",
        """fit <- lm(y ~ group + x, s, weights = w)
        found <- by_domain(~e, update(d, e = residuals(fit)), survey::svytotal)
        list(estimate = found$estimate + as.vector(tapply(predict(fit, p), p$domain, sum)),
             variance = found$variance)""",
        "y ~ group + x",
    ),
    _greg(
        "mre",
        """fit <- lm(y ~ group + x, s, weights = w)
        found <- by_domain(~e, update(d, e = residuals(fit)), survey::svymean)
        N <- as.vector(table(p$domain))
        list(estimate = N * found$estimate + as.vector(tapply(predict(fit, p), p$domain, sum)),
             variance = N^2 * found$variance)""",
        "y ~ group + x",
        method="mre",
    ),
    _case(
        "survey-synthetic-regression",
        """fit <- survey::svyglm(y ~ x + group, d)
        totals <- unname(rowsum(model.matrix(~x + group, p), p$domain))
        list(estimate = c(totals %*% coef(fit)), variance = diag(totals %*% vcov(fit) %*% t(totals)))""",
        _synthetic,
    ),
    _case(
        "sampling-calibrate",
        """X <- model.matrix(~group + x, s); totals <- colSums(model.matrix(~group + x, p))
        g <- function(...) as.vector(sampling::calib(X, s$w, totals, ...))
        list(linear = g(method = "linear"), raking = g(method = "raking"),
             logit = g(method = "logit", bounds = c(low = 0.6, upp = 1.5)))""",
        _sampling,
        tolerance=Tolerance(1e-5, "sampling stops once the totals are met to 1e-6"),
    ),
    _case(
        "sampling-regression-estimators",
        """X <- model.matrix(~group + x, s); totals <- colSums(model.matrix(~group + x, p))
        groups <- model.matrix(~group - 1, s)
        calibrated <- function(...) sum(s$y * s$w * sampling::calib(..., method = "linear"))
        list(ratio = c(sampling::ratioest(s$y, s$x, sum(p$x), 1 / s$w)),
             post_stratified = calibrated(groups, s$w, as.vector(table(p$group))),
             greg = calibrated(X, s$w, totals, q = 1 / s$x))""",
        _sampling_estimators,
    ),
    _case(
        "laeken-direct-indicators",
        """of <- function(f) f("y", weights = "w", breakdown = "domain", data = s)$valueByStratum$value
        list(head_count = of(laeken::arpr) / 100, gini = of(laeken::gini) / 100,
             quintile_share = of(laeken::qsr),
             median = unname(sapply(split(s, s$domain), function(k) laeken::weightedMedian(k$y, k$w))))""",
        _laeken,
        data=lambda: sample().assign(w=lambda s: s["w"] + s["x"] / 10),
    ),
]
