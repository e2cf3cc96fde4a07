"""Unit-level fits against lme4, nlme and survey."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pysae_bridge as sb
from pysae_validation.suite import MIXED_MODEL, R_SEARCH, ROUNDING, Case

_FORMULA = "y ~ x + z + kind"
_TIGHT_LMER = 'control = lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))'
_TIGHT_GLMER = (
    'control = lme4::glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)'
)


def households(seed: int = 1, areas: int = 24) -> dict[str, pd.DataFrame]:
    """A shuffled survey in clusters of 1 to 7 units. `z` describes whole areas; `k` scales a variance."""
    random = np.random.RandomState(seed)
    cluster_area = np.repeat(np.arange(areas), random.randint(2, 5, areas))
    cluster = np.repeat(np.arange(cluster_area.size), random.randint(1, 8, cluster_area.size))
    area, n = cluster_area[cluster], cluster.size
    x, z, kind = random.normal(size=n), random.normal(size=areas)[area], random.randint(0, 3, n)
    effect, other_effect = random.normal(size=(2, areas))[:, area]
    k, error = random.uniform(0.5, 2, n), random.normal(size=n)
    y = 10 + x - 0.5 * z + 0.4 * kind + effect + 0.7 * random.normal(size=n)[cluster] + np.sqrt(k) * error
    table = {
        "area": [f"a{code:02d}" for code in area],
        "cluster": [f"c{code:03d}" for code in cluster],
        "stratum": area % 4,
        "x": x,
        "z": z,
        "kind": np.array(["farm", "shop", "wage"])[kind],
        "k": k,
        "w": random.uniform(20, 90, n),
        "clusters_in_stratum": 60 + 10 * (area % 4),
        "y": y,
        "income": (0.3 * y + 1) ** (1 / 0.3),
        "second": 3 - 0.6 * x + 0.6 * effect + 0.8 * other_effect + 0.5 * error + random.normal(size=n),
        "poor": (random.uniform(size=n) < expit(-0.6 - 0.8 * x + 0.4 * kind + effect)).astype(int),
    }
    return {"survey": pd.DataFrame(table).iloc[random.permutation(n)].reset_index(drop=True)}


def _linear(survey: pd.DataFrame, **options: Any) -> dict[str, Any]:
    model = sb.nested_error(_FORMULA, survey, domain="area", **options)
    found = {
        "beta": model.coefficients["estimate"],
        "covariance": model.covariance.ravel(),
        "variances": list(model.variance_components.values()),
        "loglikelihood": model.diagnostics["log_likelihood"],
        "area_effects": model.effects["effect"],
    }
    return found | ({"cluster_effects": model.cluster_effects["effect"]} if "cluster" in options else {})


def _lme4(name: str, **options: Any) -> Case:
    two_fold = "cluster" in options
    arguments = [
        f"{_FORMULA} + (1 | area){' + (1 | cluster)' * two_fold}, survey",
        f"REML = {'FALSE' if options.get('method') == 'ml' else 'TRUE'}",
        *(["weights = 1 / k"] if "variance_factor" in options else []),
        _TIGHT_LMER,
    ]
    return Case(
        name=f"lme4-{name}",
        packages=["lme4"],
        data=households,
        r=f"""fit <- lme4::lmer({", ".join(arguments)})
        parts <- lme4::VarCorr(fit)
        list(beta = unname(lme4::fixef(fit)), covariance = as.vector(vcov(fit)),
             variances = c(parts$area[1], parts$cluster[1], sigma(fit)^2),
             loglikelihood = as.numeric(logLik(fit)), area_effects = lme4::ranef(fit)$area[[1]]
             {", cluster_effects = lme4::ranef(fit)$cluster[[1]]" * two_fold})""",
        ours=partial(_linear, **options),
        tolerance=MIXED_MODEL,
    )


def _nlme(method: str) -> Case:
    return Case(
        name=f"nlme-nested-error-{method}",
        packages=["nlme"],
        data=partial(households, 2),
        r=f"""fit <- nlme::lme({_FORMULA}, survey, random = ~ 1 | area, method = "{method.upper()}")
        list(beta = unname(nlme::fixef(fit)), covariance = as.vector(fit$varFix),
             variances = c(nlme::getVarCov(fit)[1], fit$sigma^2),
             loglikelihood = fit$logLik, area_effects = nlme::ranef(fit)[[1]])""",
        ours=partial(_linear, method=method),
        tolerance=MIXED_MODEL,
    )


def _parameter(survey: pd.DataFrame, transform: str) -> dict[str, Any]:
    model = sb.nested_error("income ~ x + z + kind", survey, domain="area", transform=transform)
    return {
        "parameter": model.facts["shift" if transform == "shifted_log" else "power"],
        "loglikelihood": model.diagnostics["log_likelihood"],
    }


def _transformation(transform: str, value: str, slope: str, interval: str) -> Case:
    """R profiles lme4's restricted likelihood of the response, transformed and scaled to Jacobian 1."""
    return Case(
        name=f"lme4-nested-error-{transform.replace('_', '-')}",
        packages=["lme4"],
        data=households,
        r=f"""v <- survey$income
        profile <- function(a) {{
          survey$scaled <- ({value}) / exp(mean(log({slope})))
          as.numeric(logLik(lme4::lmer(scaled ~ x + z + kind + (1 | area), survey, {_TIGHT_LMER})))
        }}
        best <- optimize(profile, {interval}, maximum = TRUE, tol = 1e-8)
        list(parameter = best$maximum, loglikelihood = best$objective)""",
        ours=partial(_parameter, transform=transform),
        tolerance={"parameter": R_SEARCH, "loglikelihood": ROUNDING},
    )


def _regression(survey: pd.DataFrame, **options: Any) -> dict[str, Any]:
    model = sb.nested_error(
        _FORMULA, survey, domain="area", weights="w", method="survey_regression", **options
    )
    return {"beta": model.coefficients["estimate"], "covariance": model.covariance.ravel()}


def _survey(name: str, design: str, **options: Any) -> Case:
    return Case(
        name=f"survey-regression-fit-{name}",
        packages=["survey"],
        data=households,
        r=f"""fit <- survey::svyglm({_FORMULA}, survey::svydesign({design}, weights = ~w, data = survey))
        list(beta = unname(coef(fit)), covariance = as.vector(vcov(fit)))""",
        ours=partial(_regression, **options),
        tolerance=ROUNDING,
    )


def _logistic_fit(survey: pd.DataFrame, nodes: int) -> dict[str, Any]:
    model = sb.logistic_mixed("poor ~ x + z + kind", survey, domain="area", quadrature=nodes)
    return {
        "beta": model.coefficients["estimate"],
        "errors": model.coefficients["std_error"],
        "variance": model.variance_components["area"],
        "loglikelihood": model.diagnostics["log_likelihood"],
    }


def _logistic(name: str, nodes: int) -> Case:
    return Case(
        name=f"lme4-logistic-mixed-{name}",
        packages=["lme4"],
        data=households,
        r=f"""fit <- lme4::glmer(poor ~ x + z + kind + (1 | area), survey, binomial, nAGQ = {nodes},
                           {_TIGHT_GLMER})
        list(beta = unname(lme4::fixef(fit)), errors = unname(sqrt(diag(as.matrix(vcov(fit))))),
             variance = lme4::VarCorr(fit)$area[1], loglikelihood = as.numeric(logLik(fit)))""",
        ours=partial(_logistic_fit, nodes=nodes),
        tolerance=MIXED_MODEL,
    )


def _multivariate_fit(survey: pd.DataFrame, method: str) -> dict[str, Any]:
    model = sb.multivariate_nested_error(["y ~ x + z", "second ~ x"], survey, domain="area", method=method)
    return {
        "beta": model.coefficients["estimate"],
        "errors": model.coefficients["std_error"],
        "area": model.area_covariance.ravel(),
        "unit": model.unit_covariance.ravel(),
        "effects": model.effects["effect"],
        "loglikelihood": model.diagnostics["log_likelihood"],
    }


def _multivariate(method: str) -> Case:
    return Case(
        name=f"nlme-multivariate-nested-error-{method}",
        packages=["nlme"],
        data=households,
        r=f"""n <- nrow(survey)
        long <- data.frame(value = c(survey$y, survey$second), outcome = rep(1:2, each = n), unit = 1:n,
                           area = survey$area, x = survey$x, z = survey$z)
        long <- transform(long, a = as.numeric(outcome == 1), b = as.numeric(outcome == 2))
        long <- long[order(long$area, long$unit, long$outcome), ]
        fit <- nlme::lme(value ~ 0 + a + I(a * x) + I(a * z) + b + I(b * x), long, ~ 0 + a + b | area,
                         correlation = nlme::corSymm(form = ~ outcome | area / unit),
                         weights = nlme::varIdent(form = ~ 1 | outcome), method = "{method.upper()}",
                         control = nlme::lmeControl(rel.tol = 1e-14, sing.tol = 1e-20, returnObject = TRUE))
        spread <- fit$sigma * c(1, coef(fit$modelStruct$varStruct, unconstrained = FALSE))
        rho <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
        list(beta = unname(nlme::fixef(fit)), errors = unname(sqrt(diag(fit$varFix))),
             area = as.vector(nlme::getVarCov(fit)), unit = as.vector(spread %o% spread) * c(1, rho, rho, 1),
             effects = unlist(nlme::ranef(fit), use.names = FALSE), loglikelihood = fit$logLik)""",
        ours=partial(_multivariate_fit, method=method),
        tolerance=MIXED_MODEL,
    )


CASES = [
    _lme4("nested-error-reml"),
    _lme4("nested-error-ml", method="ml"),
    _lme4("nested-error-variance-factors", variance_factor="k"),
    _lme4("two-fold-reml", cluster="cluster"),
    _lme4("two-fold-ml-variance-factors", cluster="cluster", method="ml", variance_factor="k"),
    _nlme("reml"),
    _nlme("ml"),
    _transformation("box_cox", "(v^a - 1) / a", "v^(a - 1)", "c(0.01, 2)"),
    _transformation("dual", "(v^a - v^-a) / (2 * a)", "(v^(a - 1) + v^(-a - 1)) / 2", "c(0.01, 2)"),
    _transformation("shifted_log", "log(v + a)", "1 / (v + a)", "c(0, 1000)"),
    _survey("areas", "ids = ~area"),
    _survey("clusters", "ids = ~cluster", cluster="cluster"),
    _survey(
        "strata",
        "ids = ~cluster, strata = ~stratum, fpc = ~clusters_in_stratum",
        cluster="cluster",
        strata="stratum",
        fpc="clusters_in_stratum",
    ),
    _logistic("laplace", 1),
    _logistic("quadrature", 15),
    _multivariate("reml"),
    _multivariate("ml"),
]
