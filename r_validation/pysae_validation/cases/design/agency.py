"""Surveys as agencies hold them, against survey: replicate weights, ratios, subpopulations, covariances."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases._design_data import population, replicated_sample, sample, with_rates
from pysae_validation.cases.design.survey import CALIBRATED, R_TWO_STAGE, TWO_STAGE
from pysae_validation.suite import ROUNDING, Case, Tolerance

# survey lists the domains within each variable, and we list the variables within each domain.
_PREAMBLE = """
joint <- function(formula, by, design, f, ...) {
  found <- survey::svyby(formula, by, design, f, ..., covmat = TRUE)
  order <- as.vector(t(matrix(seq_along(coef(found)), nrow(found))))
  list(estimate = unname(coef(found))[order], covariance = as.vector(vcov(found)[order, order]))
}
each <- function(design, f) {
  rows <- lapply(c("k", "l", "m"), function(k) f(design[design$variables$band == k, ]))
  lapply(stats::setNames(nm = names(rows[[1]])), function(name) as.vector(sapply(rows, `[[`, name)))
}
pair <- function(found) list(estimate = coef(found), variance = survey::SE(found)^2)
totals <- colSums(model.matrix(~group + x, p))
"""
_DESIGN = f"d <- survey::svydesign({R_TWO_STAGE}, data = s)\n"
_COVARIANCE = Tolerance(1e-8, "a covariance near 0 is the difference of two larger sums")


def _joint(result: sb.Result) -> dict[str, Any]:
    return {"estimate": result.estimates["estimate"], "covariance": result.covariance().ravel()}


def _pair(result: sb.Result) -> dict[str, Any]:
    return {"estimate": result.estimates["estimate"], "variance": result.estimates["mse"]}


def _case(
    name: str,
    r: str,
    ours: Callable[..., Any],
    data: Callable[[], pd.DataFrame] = lambda: with_rates(sample()),
    tolerance: Tolerance = _COVARIANCE,
) -> Case:
    return Case(
        name=f"survey-{name}",
        packages=["survey"],
        data=lambda: {"s": data(), "p": with_rates(population())},
        r=_PREAMBLE + r,
        ours=ours,
        tolerance=tolerance,
    )


def _replicate_design(arguments: str, mse: str = "TRUE") -> str:
    return f"""d <- suppressWarnings(survey::svrepdesign(
      data = s, weights = ~w, repweights = "^r[0-9]+", combined.weights = TRUE, mse = {mse}, {arguments}))
    """


def _replicates(kind: str, arguments: str, **options: Any) -> Case:
    def ours(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
        def run(y: Any, centre: str = "estimate", **more: Any) -> sb.Result:
            replicates = sb.ReplicateWeights("^r[0-9]+", kind, centre=centre, **options)
            return sb.direct(y, s, domain="band", weights="w", replicate_weights=replicates, **more)

        return {
            "means": _joint(run(["y", "x"])),
            "total": _joint(run("y", indicators="total", where="x > 4")),
            "ratio": _joint(run("idle", denominator="active")),
            "centred": _joint(run("y", "mean")),
        }

    r = f"""{_replicate_design(arguments)}
    found <- list(means = joint(~y + x, ~band, d, survey::svymean),
                  total = joint(~y, ~band, subset(d, x > 4), survey::svytotal),
                  ratio = joint(~idle, ~band, d, survey::svyratio, denominator = ~active))
    {_replicate_design(arguments, "FALSE")}
    c(found, list(centred = joint(~y, ~band, d, survey::svymean)))"""
    return _case(f"replicates-{kind}", r, ours, lambda: replicated_sample(kind))


_FAY = sb.ReplicateWeights("^r[0-9]+", "fay", rho=0.3)
_R_FAY = _replicate_design('type = "Fay", rho = 0.3')


def _recalibrated(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    raked = sb.calibrate("~ group + x", s, weights="w", population=p, method="raking", replicate_weights=_FAY)
    assert raked.replicate_weights is not None
    return {
        "weights": raked.replicate_weights["r7"],
        **_joint(sb.direct("y", s, domain="band", weights=raked)),
    }


def _replicated_estimators(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    design: dict[str, Any] = {"domain": "band", "weights": "w", "replicate_weights": _FAY}
    known = {**design, "population": p, "indicators": "total"}
    synthetic = sb.synthetic("y ~ group + x", s, **known)
    whole = sb.direct("y", s, weights="w", replicate_weights=_FAY)
    return {
        "modified": _joint(sb.greg("y ~ group + x", s, **known)),
        "calibrated": _joint(sb.greg("y ~ group + x", s, method="calibrated", **known)),
        "synthetic": synthetic.details["variance"],
        "theil": _pair(sb.direct("y", s, indicators="theil", **design)),
        "quantile": _pair(sb.direct("y", s, indicators="quantile_35", **design)),
        "freedom": whole.details["degrees_of_freedom"],
    }


def _covariances(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    design: dict[str, Any] = {**TWO_STAGE, "domain": "domain"}
    stages: dict[str, Any] = {**design, "weights": None, "fpc": ["psus", "units"]}
    return {
        "means": _joint(sb.direct(["y", "x"], s, **design)),
        "categories": _joint(sb.direct("group", s, indicators="proportion", **design)),
        "counts": _joint(sb.direct("group", s, indicators="count", **design)),
        "stages": _joint(sb.direct(["y", "x"], s, indicators="total", **stages)),
    }


def _calibrated(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    weights = sb.calibrate("~ group + x", s, weights="w", population=p, method="raking")
    return _joint(sb.direct("y", s, domain="domain", **{**TWO_STAGE, "weights": weights}))


def _intervals(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    design: dict[str, Any] = {"weights": "v", "cluster": [["stratum", "psu"]], "domain": "band"}
    share = sb.direct("high", s, indicators="proportion", intervals="korn_graubard", **design)
    quantile = sb.direct("y", s, indicators="quantile_62.5", intervals="woodruff", **design)
    return {
        "share": share.estimates.select("lower", "upper"),
        "quantile": quantile.estimates.select("estimate", "lower", "upper"),
        "design": share.details.select("design_effect", "degrees_of_freedom"),
    }


def _lone(s: pd.DataFrame, p: pd.DataFrame) -> dict[str, Any]:
    def run(rule: str) -> dict[str, Any]:
        design: dict[str, Any] = {**TWO_STAGE, "single_cluster": rule}
        weights = sb.calibrate("~ group + x", s, weights="w", population=p)
        by_domain: dict[str, Any] = {"domain": "domain", "indicators": "total"}
        return {
            "whole": sb.direct("y", s, indicators="total", **design).estimates["mse"],
            "means": sb.direct("y", s, domain="domain", **design).estimates["mse"],
            "totals": sb.direct("y", s, **by_domain, **design).estimates["mse"],
            "calibrated": sb.direct("y", s, **by_domain, **{**design, "weights": weights}).estimates["mse"],
        }

    return {rule: run(rule) for rule in ("adjust", "adjust_zero")}


def _lone_case(name: str) -> Case:
    """Compares the rule that the installed survey has. The two recordings come from a version with each."""
    r = f"""before <- options(survey.lonely.psu = "adjust")
    {_DESIGN}
    equal <- survey::svydesign(~1, strata = ~h, weights = ~y, data = data.frame(y = 2, h = 1:2))
    rule <- if (survey::SE(survey::svytotal(~y, equal)) == 0) "adjust" else "adjust_zero"
    by <- function(design, f) survey::SE(survey::svyby(~y, ~domain, design, f))^2
    found <- list(whole = c(vcov(survey::svytotal(~y, d))), means = by(d, survey::svymean),
                  totals = by(d, survey::svytotal),
                  calibrated = by(survey::calibrate(d, ~group + x, totals), survey::svytotal))
    options(before)
    stats::setNames(list(found), rule)"""
    return _case(f"direct-single-cluster-{name}", r, _lone, lambda: sample((4, 1, 5, 1)), ROUNDING)


def _unequal() -> dict[str, Any]:
    """Midzuno's design: one unit with probability proportional to x, and 59 more at random."""
    units = with_rates(population()).iloc[:240]
    share = (units["x"] ** 3 / (units["x"] ** 3).sum()).to_numpy()[::4]
    pairs = 59 / 239 * (180 * (share[:, None] + share) + 58) / 238
    np.fill_diagonal(pairs, (180 * share + 59) / 239)
    return {"s": units.iloc[::4].assign(pi=np.diag(pairs)).reset_index(drop=True), "p": units, "pairs": pairs}


def _joint_probabilities(kind: str, r_kind: str) -> Case:
    def ours(s: pd.DataFrame, p: pd.DataFrame, pairs: np.ndarray) -> dict[str, Any]:
        design: dict[str, Any] = {"joint_probabilities": sb.JointProbabilities(pairs, kind), "domain": "band"}
        mre = sb.greg("y ~ x", s, population=p, method="mre", **design)
        return {"total": _pair(sb.direct("y", s, indicators="total", **design)), "mre": mre.estimates["mse"]}

    r = f"""
    s$e <- residuals(lm(y ~ x, s, weights = 1 / pi))
    d <- survey::svydesign(~1, probs = ~pi, data = s, variance = "{r_kind}",
                           pps = survey::ppsmat(pairs, tolerance = 0))
    own <- sapply(c("k", "l", "m"), function(k) 1 * (s$band == k))
    total <- survey::svytotal(own * s$y, d)
    ratio <- function(k) survey::svyratio(data.frame(a = own[, k] * s$e), data.frame(b = own[, k]), d)$var
    list(total = list(estimate = unname(coef(total)), variance = unname(diag(vcov(total)))),
         mre = unname(sapply(1:3, ratio)))"""
    name = f"survey-joint-probabilities-{r_kind}"
    return Case(name=name, packages=["survey"], data=_unequal, r=r, ours=ours, tolerance=ROUNDING)


def _without_interviews() -> pd.DataFrame:
    drawn = sample()
    refused = ((drawn["stratum"] == 2) & (drawn["psu"] == drawn["psu"][drawn["stratum"] == 2].min())) | (
        drawn["unit"] % 7 == 0
    )
    return drawn.assign(w=drawn["w"].mask(refused, 0.0), y=drawn["y"].mask(refused))


CASES = [
    _replicates("brr", 'type = "BRR"'),
    _replicates("fay", 'type = "Fay", rho = 0.3', rho=0.3),
    _replicates("jk1", 'type = "JK1", scale = 31 / 32'),
    _replicates("jk2", 'type = "other", scale = 1, rscales = rep(1, 16)'),
    _replicates("jkn", 'type = "JKn", scale = 1, rscales = rep(7 / 8, 32)', replicate_scales=[7 / 8] * 32),
    _replicates("bootstrap", 'type = "bootstrap"'),
    _replicates("successive_differences", 'type = "successive-difference"'),
    _case(
        "replicates-calibrate",
        _R_FAY
        + """d <- survey::calibrate(d, ~group + x, totals, calfun = "raking", epsilon = 1e-12,
                                    compress = FALSE)
        c(list(weights = unname(weights(d, "analysis")[, 7])), joint(~y, ~band, d, survey::svymean))""",
        _recalibrated,
        lambda: replicated_sample("fay"),
        CALIBRATED,
    ),
    _case(
        "replicates-estimators",
        _R_FAY
        + """again <- function(f) {
          found <- survey::withReplicates(d, function(w, data) unname(f(w)))
          list(estimate = as.vector(found), covariance = as.vector(attr(found, "var")))
        }
        X <- model.matrix(~group + x, s); known <- rowsum(model.matrix(~group + x, p), p$band)
        by <- function(values) c(rowsum(values, s$band))
        fit <- function(w) lm.wfit(X, s$y, w)
        theil <- again(function(w) by(w * s$y * log(s$y)) / by(w * s$y) - log(by(w * s$y) / by(w)))
        linear <- survey::calibrate(d, ~group + x, totals, compress = FALSE)
        list(modified = again(function(w) c(known %*% coef(fit(w))) + by(w * residuals(fit(w)))),
             calibrated = joint(~y, ~band, linear, survey::svytotal),
             synthetic = again(function(w) c(known %*% coef(fit(w))))$covariance[c(1, 5, 9)],
             theil = list(estimate = theil$estimate, variance = theil$covariance[c(1, 5, 9)]),
             quantile = each(d, function(k) pair(survey::svyquantile(~y, k, 0.35, qrule = "math", df = Inf))),
             freedom = survey::degf(d))""",
        _replicated_estimators,
        lambda: replicated_sample("fay"),
    ),
    _case(
        "covariances",
        _DESIGN
        + """two <- survey::svydesign(~psu + unit, strata = ~stratum, fpc = ~psus + units, nest = TRUE,
                                      data = s)
        list(means = joint(~y + x, ~domain, d, survey::svymean),
             categories = joint(~group, ~domain, d, survey::svymean),
             counts = joint(~group, ~domain, d, survey::svytotal),
             stages = joint(~y + x, ~domain, two, survey::svytotal))""",
        _covariances,
    ),
    _case(
        "covariances-calibrated",
        _DESIGN
        + """d <- survey::calibrate(d, ~group + x, totals, calfun = "raking", epsilon = 1e-12)
        own <- model.matrix(~domain - 1, s)
        sums <- survey::svytotal(cbind(own * s$y, own), d)
        slope <- cbind(diag(1 / coef(sums)[7:12]), -diag(coef(sums)[1:6] / coef(sums)[7:12]^2))
        list(estimate = unname(coef(sums)[1:6] / coef(sums)[7:12]),
             covariance = c(slope %*% vcov(sums) %*% t(slope)))""",
        _calibrated,
        tolerance=CALIBRATED,
    ),
    _case(
        "ratio-subpopulation-crossed",
        _DESIGN
        + """found <- survey::svyby(~idle, ~band + region, subset(d, x > 4 & group != "b"), survey::svyratio,
                                    denominator = ~active)
        list(region = as.character(found$region), band = as.character(found$band),
             estimate = unname(coef(found)), mse = unname(survey::SE(found))^2)""",
        lambda s, p: (
            sb.direct(
                "idle",
                s,
                domain=["region", "band"],
                denominator="active",
                where="x > 4 & group != 'b'",
                **TWO_STAGE,
            ).estimates
        ),
        tolerance=ROUNDING,
    ),
    _case(
        "zero-weights",
        "s$y[s$w == 0] <- 0\n" + _DESIGN + "joint(~y, ~domain, d, survey::svymean)",
        lambda s, p: _joint(sb.direct("y", s, domain="domain", **TWO_STAGE)),
        _without_interviews,
    ),
    _case(
        "intervals",
        """d <- survey::svydesign(~interaction(stratum, psu), weights = ~v, data = s)
        ends <- function(found) list(lower = confint(found)[1], upper = confint(found)[2])
        list(share = each(d, function(k) ends(survey::svyciprop(~high, k, method = "beta"))),
             quantile = each(d, function(k) {
               found <- survey::svyquantile(~y, k, 0.625, qrule = "math")
               c(list(estimate = coef(found)), ends(found))
             }),
             design = each(d, function(k) list(
               design_effect = survey::deff(survey::svymean(~high, k, deff = "replace")),
               degrees_of_freedom = survey::degf(k))))""",
        _intervals,
        lambda: with_rates(sample()).assign(
            v=lambda s: s["w"] + s["x"] / 10, high=lambda s: 1 * (s["y"] > 22)
        ),
        ROUNDING,
    ),
    _lone_case("adjust"),
    _lone_case("adjust-zero"),
    _joint_probabilities("sen_yates_grundy", "YG"),
    _joint_probabilities("horvitz_thompson", "HT"),
]
