"""The correlated area models of the main API, against sae, sae2, msae, metafor, nlme and spdep."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases import _correlated_data as maps
from pysae_validation.suite import MIXED_MODEL, ROUNDING, Case, Tolerance

_CONVERGED = Tolerance(1e-7, "R iterates to a relative change of 1e-10, at a linear rate")
_OPTIMISER = Tolerance(2e-5, "R's optimiser has no derivatives, and stops when the likelihood is flat")
_TIGHT = "control = list(optimizer = 'nlminb', rel.tol = 1e-10)"
# With six parameters the likelihood is so flat that `_TIGHT` stops 1e-9 below its top, where the variances
# are still 2e-5 off. How far depends on the versions of R and metafor.
_TIGHTER = "control = list(optimizer = 'nlminb', rel.tol = 1e-13, sing.tol = 1e-20)"
_FORMULAS = ["y1 ~ x1", "y2 ~ x1 + x2", "y3 ~ x2"]


def _answers(fit: Any, *components: str) -> dict[str, Any]:
    return {
        "components": [fit.variance_components[name] for name in components or fit.variance_components],
        "beta": fit.coefficients["estimate"],
        "se": fit.coefficients["std_error"],
        "estimate": fit.estimates["estimate"],
        "mse": fit.estimates["mse"],
    }


def _spatial(areas: pd.DataFrame, W: np.ndarray, method: str) -> dict[str, Any]:
    neighbours = maps.labelled(W, areas["area"])
    return _answers(
        sb.fay_herriot(
            "y ~ x1 + x2", areas, domain="area", variance="v", neighbours=neighbours, method=method
        )
    )


def _distance(areas: pd.DataFrame) -> dict[str, Any]:
    return _answers(
        sb.fay_herriot("y ~ x1 + x2", areas, domain="area", variance="v", coordinates=("east", "north"))
    )


def _rao_yu(panel: pd.DataFrame, W: np.ndarray | None = None, **options: Any) -> dict[str, Any]:
    neighbours = None if W is None else maps.labelled(W, panel["area"])
    return _answers(
        sb.rao_yu(
            "y ~ x", panel, domain="area", period="year", variance="v", neighbours=neighbours, **options
        )
    )


def _multivariate(areas: pd.DataFrame, **options: Any) -> dict[str, Any]:
    columns: dict[Any, str] = {f"y{j}": f"v{j}" for j in "123"}
    columns |= {(f"y{i}", f"y{j}"): f"c{i}{j}" for i, j in ("12", "13", "23")}
    return _answers(
        sb.multivariate_fay_herriot(_FORMULAS, areas, domain="area", covariance=columns, **options)
    )


def _regression(panel: pd.DataFrame, **options: Any) -> dict[str, Any]:
    fit = sb.choudhry_hidiroglou("y ~ x", panel, domain="area", period="year", **options)
    return {
        "rho": fit.variance_components["time_correlation"],
        "variances": fit.effects["innovation_variance"],
        "beta": fit.coefficients["estimate"],
        "se": fit.coefficients["std_error"],
        "fitted": fit.details["synthetic"],
    }


def _tests(areas: pd.DataFrame, W: np.ndarray) -> dict[str, Any]:
    found = sb.spatial_tests("y", areas, domain="area", neighbours=maps.labelled(W, areas["area"]))
    return {name: found[name] for name in ("statistic", "expectation", "variance", "p_value")}


def _map(weights: Any) -> dict[str, Any]:
    return {"areas": maps.spatial_areas(weights()), "W": weights()}


_SAMPLING_COVARIANCE = """
    V <- outer(sqrt(panel$v), sqrt(panel$v)) * 0.4^abs(outer(panel$year, panel$year, "-")) *
        outer(panel$area, panel$area, "==")
"""
# metafor has no predictor for rma.mv that includes the effects; this is fitted + G V^-1 residuals.
_BLUP = "as.vector(fitted(fit) + (fit$M - fit$V) %*% solve(fit$M, resid(fit)))"
_GLS = """
    panel$area <- factor(panel$area)
    contrasts(panel$area) <- contr.sum(nlevels(panel$area))
    fit <- nlme::gls(y ~ x + area, panel, correlation = nlme::corAR1(form = ~ year | area),
                     weights = {weights}, method = "{method}",
                     control = nlme::glsControl(msTol = 1e-12, tolerance = 1e-12))
    rho <- unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
    spread <- as.vector(tapply(attr(resid(fit), "std"), panel$area, mean))
    # With ML, nlme scales its standard errors by n / (n - p).
    se <- sqrt(diag(vcov(fit))[1:2] * if ("{method}" == "ML") 1 - length(coef(fit)) / nrow(panel) else 1)
    list(rho = rho, variances = spread^2 * (1 - rho^2), beta = unname(coef(fit)[1:2]), se = unname(se),
         fitted = as.vector(fitted(fit)))
"""

CASES = [
    *(
        Case(
            name=f"sae-spatial-optimum-{method}",
            packages=["sae"],
            data=partial(_map, weights),
            r=f"""
                out <- sae::mseSFH(y ~ x1 + x2, v, W, "{method.upper()}", 1000, 1e-10, areas)
                fit <- out$est$fit
                list(components = c(fit$refvar, fit$spatialcorr), beta = fit$estcoef$beta,
                     se = fit$estcoef$std.error, estimate = as.vector(out$est$eblup), mse = out$mse)
            """,
            ours=partial(_spatial, method=method),
            tolerance=_CONVERGED,
        )
        for method, weights in (("reml", maps.nearest), ("ml", maps.with_island))
    ),
    *(
        Case(
            name=f"sae-space-time-optimum-{effects}",
            packages=["sae"],
            data=lambda: {"panel": maps.panel(42, 6, weights=maps.grid()), "W": maps.grid()},
            r=f"""
                out <- sae::eblupSTFH(y ~ x, 42, 6, v, W, "{model}", 1000, 1e-10, data = panel)
                list(components = out$fit$estvarcomp$estimate, beta = out$fit$estcoef$beta,
                     estimate = as.vector(out$eblup))
            """,
            ours=partial(_rao_yu, time_effects=effects),
            tolerance=_CONVERGED,
        )
        for model, effects in (("ST", "autoregressive"), ("S", "independent"))
    ),
    Case(
        name="sae2-rao-yu",
        packages=["sae2"],
        data=lambda: {"panel": maps.panel()},
        r=_SAMPLING_COVARIANCE
        + """
            out <- sae2::eblupRY(y ~ x, 20, 5, V, PRECISION = 1e-13, data = panel)
            list(components = unname(out$delta[c(2, 1, 3)]), beta = out$fit$estcoef$beta,
                 se = out$fit$estcoef$std.error, estimate = as.vector(out$eblup),
                 mse = as.vector(out$eblup.mse))
        """,
        ours=partial(_rao_yu, sampling_correlation=0.4),
        tolerance=_CONVERGED,
    ),
    *(
        Case(
            name=f"metafor-rao-yu-gaps-{method}",
            packages=["metafor"],
            data=lambda: {"panel": maps.panel(gaps=True)},
            r=_SAMPLING_COVARIANCE
            + f"""
                fit <- metafor::rma.mv(y, V, mods = ~ x, random = list(~ 1 | area, ~ year | area),
                                       struct = "AR", data = panel, method = "{method.upper()}", {_TIGHT})
                list(components = c(fit$sigma2, fit$tau2 * (1 - fit$rho^2), fit$rho),
                     beta = as.vector(fit$beta), se = fit$se, estimate = {_BLUP})
            """,
            ours=partial(_rao_yu, sampling_correlation=0.4, method=method),
            tolerance=_OPTIMISER,
        )
        for method in ("reml", "ml")
    ),
    Case(
        name="metafor-distance",
        packages=["metafor"],
        data=lambda: {"areas": maps.spatial_areas()},
        r=f"""
            areas$all <- 1
            fit <- metafor::rma.mv(y, v, mods = ~ x1 + x2, random = ~ east + north | all, struct = "SPEXP",
                                   data = areas, {_TIGHT})
            list(components = c(fit$tau2, fit$rho), beta = as.vector(fit$beta), se = fit$se,
                 estimate = {_BLUP})
        """,
        ours=_distance,
        tolerance=_OPTIMISER,
    ),
    Case(
        name="metafor-multivariate",
        packages=["metafor"],
        data=lambda: {"areas": maps.outcomes()},
        r=f"""
            long <- data.frame(area = rep(areas$area, each = 3), outcome = factor(1:3),
                               y = as.vector(t(areas[c("y1", "y2", "y3")])))
            V <- metafor::bldiag(lapply(areas$area, function(i)
                with(areas[i, ], matrix(c(v1, c12, c13, c12, v2, c23, c13, c23, v3), 3))))
            X <- with(areas, cbind(cbind(1, x1) %x% c(1, 0, 0), cbind(1, x1, x2) %x% c(0, 1, 0),
                                   cbind(1, x2) %x% c(0, 0, 1)))
            fit <- metafor::rma.mv(y, V, mods = X, intercept = FALSE, random = ~ outcome | area,
                                   struct = "UN", data = long, {_TIGHTER})
            list(components = unname(c(diag(fit$G), fit$G[lower.tri(fit$G)])), beta = as.vector(fit$beta),
                 se = fit$se, estimate = {_BLUP})
        """,
        ours=_multivariate,
        tolerance=_OPTIMISER,
    ),
    Case(
        name="msae-multivariate",
        packages=["msae"],
        data=lambda: {"areas": maps.outcomes()},
        r="""
            out <- msae::eblupMFH1(list(f1 = y1 ~ x1, f2 = y2 ~ x1 + x2, f3 = y3 ~ x2),
                                   c("v1", "v2", "v3", "c12", "c13", "c23"), PRECISION = 1e-10, data = areas)
            list(components = unname(unlist(out$fit$refvar)), beta = unname(out$fit$estcoef[, 1]),
                 estimate = as.vector(t(out$eblup)), mse = as.vector(t(out$MSE)))
        """,
        ours=partial(_multivariate, effects="independent"),
        tolerance=Tolerance(5e-5, "msae rounds its results to five significant digits"),
    ),
    *(
        Case(
            name=f"nlme-choudhry-hidiroglou-{method}{'-equal' * equal}",
            packages=["nlme"],
            data=lambda: {"panel": maps.panel(5, 24, gaps=True)},
            r=_GLS.format(
                method=method.upper(), weights="NULL" if equal else "nlme::varIdent(form = ~ 1 | area)"
            ),
            ours=partial(_regression, method=method, equal_variances=equal),
            tolerance=MIXED_MODEL,
        )
        for method, equal in (("reml", False), ("ml", False), ("reml", True))
    ),
    *(
        Case(
            name=f"spdep-moran-geary-{weights.__name__.replace('_', '-')}",
            packages=["spdep"],
            data=partial(_map, weights),
            r="""
                links <- suppressWarnings(spdep::mat2listw(W))
                tests <- lapply(c(spdep::moran.test, spdep::geary.test), function(test)
                    test(areas$y, links, zero.policy = TRUE, adjust.n = FALSE))
                moments <- unname(sapply(tests, `[[`, "estimate"))
                list(statistic = moments[1, ], expectation = moments[2, ], variance = moments[3, ],
                     p_value = unname(sapply(tests, `[[`, "p.value")))
            """,
            ours=_tests,
            tolerance=ROUNDING,
        )
        for weights in (maps.nearest, maps.with_island)
    ),
]
