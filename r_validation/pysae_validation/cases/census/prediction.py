"""The indicators against laeken, and the exact Census EB against R's own fit and quadrature."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

import pysae_bridge as sb
from pysae_native.indicators.definitions import QUANTILES, Indicator
from pysae_validation.suite import MIXED_MODEL, ROUNDING, Case, Tolerance, data


def _households() -> dict[str, pd.DataFrame]:
    """Incomes have ties, but no running weight falls exactly on a quantile.

    There laeken takes the next value, and we take the midpoint, as Eurostat and emdi do.
    """
    table = data.population(domains=6)
    random = np.random.RandomState(2)
    return {"d": table.assign(w=random.uniform(1, 4, len(table)), income=table["income"].round(-2))}


def _indicators(d: pd.DataFrame) -> dict[str, np.ndarray]:
    from pysae_native.indicators.evaluation import evaluate, weighted_median

    y, w, codes = d["income"].to_numpy(), d["w"].to_numpy(), pd.factorize(d["domain"])[0]
    names = ["gini", "quintile_share", "head_count", *QUANTILES]
    found = evaluate(y, codes, 6, [*map(Indicator, names)], weights=w, threshold=0.6 * weighted_median(y, w))
    return {"gini": found[:, 0], "share": found[:, 1], "poor": found[:, 2], "quantiles": found[:, 3:].ravel()}


_LAEKEN = """
by_domain <- function(f) f(d$income, weights = d$w, breakdown = factor(d$domain))$valueByStratum$value
quantiles <- lapply(split(d, d$domain), function(part)
  laeken::weightedQuantile(part$income, part$w, probs = c(0.1, 0.25, 0.5, 0.75, 0.9)))
list(gini = by_domain(laeken::gini) / 100, share = by_domain(laeken::qsr),
     poor = by_domain(laeken::arpr) / 100, quantiles = unname(unlist(quantiles)))
"""

_EXACT = ["mean", "head_count", "poverty_gap", "poverty_severity"]
_QUADRATURE = """
forward <- function(y) if (lambda == 0) log(y) else (y^lambda - 1) / lambda
back <- function(t) if (lambda == 0) exp(t) else pmax(1 + lambda * t, 0)^(1 / lambda)
survey$t <- forward(survey$income)
fit <- lme4::lmer(t ~ x1 + x2 + (1 | domain), survey)
unit <- sigma(fit)^2
area <- lme4::VarCorr(fit)$domain[1]
n <- sapply(census$domain, function(d) sum(survey$domain == d))
centre <- predict(fit, census, allow.new.levels = TRUE)
spread <- sqrt(unit + area * unit / (unit + n * area))
expected <- function(h, to) unname(tapply(mapply(function(m, s)
  integrate(function(z) h(back(m + s * z)) * dnorm(z), -12, min((to - m) / s, 12), rel.tol = 1e-10)$value,
  centre, spread), census$domain, mean))
gap <- function(alpha) expected(function(y) (1 - y / 6000)^alpha, forward(6000))
list(mean = expected(identity, Inf), head_count = gap(0), poverty_gap = gap(1), poverty_severity = gap(2))
"""

_LONG_RUN = """
indicators <- c("Mean", "Head_Count", "Poverty_Gap", "Gini", "Median")
result <- emdi::ebp(income ~ x1 + x2, census, "domain", survey, "domain", L = 4000, threshold = 6000,
                    transformation = "log")
setNames(as.list(result$ind[indicators]), tolower(indicators))
"""


def _tables() -> dict[str, pd.DataFrame]:
    return {"survey": data.sample(), "census": data.population()}


def _predicted(survey: pd.DataFrame, census: pd.DataFrame, names: list[str], **fit: Any) -> dict[str, Any]:
    model = sb.nested_error("income ~ x1 + x2", survey, domain="domain", **fit)
    assert isinstance(model, sb.NestedErrorModel)
    table = model.predict(
        census, indicators=names, threshold=6000, draws=4000, replicates=0, seed=1
    ).estimates
    return {name: table.filter(pl.col("indicator") == name)["estimate"] for name in names}


def _exact_case(name: str, power: float) -> Case:
    return Case(
        name=f"lme4-census-eb-{name}",
        packages=["lme4"],
        data=_tables,
        r=f"lambda <- {power}\n{_QUADRATURE}",
        ours=lambda survey, census: _predicted(survey, census, _EXACT, transform="box_cox", power=power),
        tolerance={"*": MIXED_MODEL},
    )


_NOISE = "four standard errors of emdi's Monte Carlo mean over 4,000 draws"

CASES = [
    Case(
        name="laeken-census-indicators",
        packages=["laeken"],
        data=_households,
        r=_LAEKEN,
        ours=_indicators,
        tolerance={"*": ROUNDING},
    ),
    _exact_case("log", 0),
    _exact_case("box-cox", 0.4),
    Case(
        name="emdi-census-eb-long-run",
        packages=["emdi"],
        data=_tables,
        r=_LONG_RUN,
        ours=lambda survey, census: _predicted(
            survey, census, [*_EXACT[:3], "gini", "median"], transform="log"
        ),
        tolerance={
            "mean": Tolerance(0.016, _NOISE),
            "median": Tolerance(0.016, _NOISE),
            "*": Tolerance(0.06, _NOISE),
            "gini": Tolerance(0.008, "four standard errors of the difference of two Monte Carlo means"),
        },
    ),
]
