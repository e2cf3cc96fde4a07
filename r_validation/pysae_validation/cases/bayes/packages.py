"""`bayes_area` against R's Bayesian small area packages, hbsae and mcmcsae, under their priors."""

from __future__ import annotations

from typing import Any

import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases.bayes import _data
from pysae_validation.suite import Case, Tolerance

_INTEGRATED = Tolerance(1e-3, "Both sides integrate numerically; hbsae asks for a relative error of 1%.")
_SIMULATED = {
    "mean": Tolerance(0.05, "mcmcsae simulates. The least certain mean has a standard error of about 1.5%."),
    "sd": Tolerance(0.1, "A standard deviation from its draws has a standard error of up to 3%."),
    "hyper": Tolerance(0.1, "mcmcsae moves slowly through the variances: their standard errors reach 3%."),
}
_MCMCSAE = """
library(mcmcsae); set.seed(1); areas$area <- factor(areas$area)
{sampler}
chain <- MCMCsim(sampler, n.chain = 1, burnin = 300, n.iter = 4000, store.all = TRUE, verbose = FALSE)
values <- {inverse}(as.matrix(fitted(chain, type = "link")))
hyper <- mean(as.matrix(chain$u_sigma))
list(mean = unname(colMeans(values)), sd = unname(apply(values, 2, sd)), hyper = unname(hyper))
"""
# mcmcsae's default prior of a standard deviation, and a flat one for the coefficients.
_PRIORS = {"area": "half_cauchy(1)", "(Intercept)": "flat", "x": "flat"}


def _mainland() -> pd.DataFrame:
    table = _data.areas().iloc[:-1]
    return table.fillna({"y": 9.0, "v": 0.4, "cases": 1.0})


def _hbsae(areas: pd.DataFrame) -> dict[str, Any]:
    fit = sb.bayes_area(
        "y ~ x", areas, domain="area", variance="v", priors={"area": "uniform_variance(1000)"}
    )
    return {"estimate": fit.estimates["estimate"], "mse": fit.estimates["mse"]}


def _ours(formula: str, areas: pd.DataFrame, **options: Any) -> dict[str, Any]:
    fit = sb.bayes_area(formula, areas, domain="area", priors=_PRIORS, draws=20_000, seed=1, **options)
    return _data.figures(fit)


CASES = [
    Case(
        name="hbsae-area",
        packages=["hbsae"],
        data=lambda: {"areas": _data.areas()},
        r="""
seen <- !is.na(areas$y); X <- cbind(one = 1, x = areas$x); rownames(X) <- areas$area
named <- function(values) setNames(values[seen], areas$area[seen])
fit <- hbsae::fSAE.Area(named(areas$y), named(areas$v), X = X, x = X[seen, ], silent = TRUE)
list(estimate = unname(hbsae::EST(fit)[rownames(X)]), mse = unname(hbsae::MSE(fit)[rownames(X)]))
""",
        ours=_hbsae,
        tolerance=_INTEGRATED,
    ),
    Case(
        name="mcmcsae-normal-bym2",
        packages=["mcmcsae"],
        data=lambda: {"areas": _mainland(), "pairs": _data.neighbours()},
        r=_MCMCSAE.format(
            sampler="""
links <- matrix(0, 25, 25); links[as.matrix(pairs)] <- 1; links <- links + t(links)
graph <- structure(lapply(1:25, function(i) which(links[i, ] > 0)), class = "nb",
                   region.id = levels(areas$area))
sampler <- create_sampler(
  y ~ reg(~ x, name = "beta") +
    gen(factor = ~ spatial(area, graph = graph), strucA = GMRF_structure("bym2"), name = "u"),
  sigma.fixed = TRUE, Q0 = 1 / areas$v, data = areas)""",
            inverse="identity",
        ),
        ours=lambda areas, pairs: (
            (found := _ours("y ~ x", areas, variance="v", neighbours=pairs))
            | {"hyper": found["hyper"].head(1)}
        ),
        tolerance=_SIMULATED
        | {"mean": Tolerance(0.01, "mcmcsae simulates; its standard error is about 0.2%.")},
    ),
    Case(
        name="mcmcsae-binomial",
        packages=["mcmcsae"],
        data=lambda: {"areas": _mainland()},
        r=_MCMCSAE.format(
            sampler="""
sampler <- create_sampler(cases ~ reg(~ x, name = "beta") + gen(factor = ~ area, name = "u"),
                          family = "binomial", ny = areas$n, data = areas)""",
            inverse="plogis",
        ),
        ours=lambda areas: _ours("cbind(cases, n - cases) ~ x", areas, family="binomial"),
        tolerance=_SIMULATED,
    ),
]
