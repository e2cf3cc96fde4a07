"""`bayes_area` against the same models written out in JAGS, which shares none of its approximations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases.bayes import _data
from pysae_validation.suite import Case, Tolerance

_TOLERANCES = {
    "mean": Tolerance(0.04, "Both sides simulate. The least certain mean has a standard error of about 1%."),
    "sd": Tolerance(0.1, "A standard deviation from skewed draws has a standard error of up to 3%."),
    "hyper": Tolerance(0.1, "JAGS moves slowly through the variances: their standard errors reach 3%."),
}
_NORMAL = _TOLERANCES | {"mean": Tolerance(0.01, "Both sides simulate; the standard error is about 0.2%.")}
_PRIORS = {"(Intercept)": "normal(0, 10)", "x": "normal(0, 1)", "area": "gamma(2, 0.5)"}
_RUN = """
text <- "model {{
  a ~ dnorm(0, 0.01); b ~ dnorm(0, 1); s ~ dgamma(2, 2)
  {model}
}}"
known <- c(as.list(areas), list(m = nrow(areas), seen = which(!is.na(areas$y))))
{prepare}
known <- known[vapply(names(known), function(name) grepl(paste0("\\\\b", name, "\\\\b"), text), TRUE)]
rjags::load.module("glm", quiet = TRUE)
start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1, s = 0.5)
chain <- rjags::jags.model(textConnection(text), known, inits = start, n.adapt = 1000, quiet = TRUE)
drawn <- rjags::jags.samples(chain, c("value", "hyper"), {iterations}, progress.bar = "none")
rows <- function(draws) matrix(draws, ncol = {iterations})
list(mean = rowMeans(rows(drawn$value)), sd = apply(rows(drawn$value), 1, sd),
     hyper = rowMeans(rows(drawn$hyper)))
"""
# A matrix whose product with standard normal values has the scaled intrinsic law of a precision matrix.
_ROOT = """
root <- function(precision) {
  found <- eigen(precision, symmetric = TRUE); kept <- found$values > 1e-9
  half <- found$vectors[, kept] %*% diag(found$values[kept]^-0.5)
  half / sqrt(exp(mean(log(rowSums(half^2)))))
}
"""
_MAP = """
links <- matrix(0, 25, 25); links[as.matrix(pairs)] <- 1; links <- links + t(links)
known$H <- rbind(cbind(root(diag(rowSums(links)) - links), 0), c(rep(0, 24), 1))
"""
_OWN = "for (i in 1:m) { e[i] ~ dnorm(0, 1 / s^2); eta[i] <- a + b * x[i] + e[i] }\nhyper <- s\n"
_PANEL = """
  st ~ dexp(2); sw ~ dexp(2); sc ~ dexp(2)
  for (d in 1:10) { u[d] ~ dnorm(0, 1 / s^2) }
  for (i in 1:m) {
    e[i] ~ dnorm(0, 1)
    value[i] <- exp(a + b * x[i] + u[area[i]] + st * g[year[i]] + sw * w[area[i], year[i]] + sc * e[i])
  }
  for (i in seen) { cases[i] ~ dpois(n[i] * value[i]) }
"""


def _ours(formula: str, **options: Any) -> Callable[..., Any]:
    def run(areas: pd.DataFrame, pairs: pd.DataFrame | None = None) -> Any:
        settings = {"priors": _PRIORS, "neighbours": pairs, "draws": 20_000, "seed": 1, **options}
        return _data.figures(sb.bayes_area(formula, areas, domain="area", **settings))

    return run


def _case(
    name: str,
    model: str,
    ours: Callable[..., Any],
    data: Callable[[], dict[str, Any]] = lambda: {"areas": _data.areas()},
    prepare: str = "",
    tolerance: dict[str, Tolerance] = _TOLERANCES,
    iterations: int = 15_000,
) -> Case:
    r = _RUN.format(model=model, prepare=prepare, iterations=iterations)
    return Case(name=f"jags-{name}", packages=["rjags"], data=data, r=r, ours=ours, tolerance=tolerance)


def _pooled() -> dict[str, Any]:
    """JAGS is given the pooled variances and their degrees of freedom, and integrates over the true ones."""
    areas = _data.areas()
    found = sb.bayes_area(
        "y ~ x", areas, domain="area", variance="v", sample_size="n", draws=100, seed=1
    ).details
    # Rounded, so that the inputs are the same on every machine.
    pooled = {"psi": found["sampling_variance"], "nu": found["variance_freedom"]}
    return {"areas": areas.assign(**{name: values.round(6).to_numpy() for name, values in pooled.items()})}


def _panel() -> dict[str, Any]:
    return {"areas": _data.areas(side=3, periods=4)}


def _multinomial(areas: pd.DataFrame) -> Any:
    return _ours("cbind(most, second, cases) ~ x", family="multinomial")(areas)


_FIRM = dict.fromkeys(["time", "space_time", "cell"], "gamma(4, 0.05)") | {"time_correlation": "beta(3, 2)"}
_RATES = "cases ~ x + offset(log(n))"
CASES = [
    _case(
        "modelled-variances-t-effects-groups",
        """sr ~ dexp(1); hyper <- c(s, sr)
        for (r in 1:4) { g[r] ~ dnorm(0, 1 / sr^2) }
        for (i in 1:m) {
          k[i] ~ dgamma(3, 3); e[i] ~ dnorm(0, k[i] / s^2); value[i] <- a + b * x[i] + g[region[i]] + e[i]
        }
        for (i in seen) { f[i] ~ dgamma(nu[i] / 2, nu[i] / 2); y[i] ~ dnorm(value[i], f[i] / psi[i]) }""",
        _ours(
            "y ~ x + (1 | region)",
            variance="v",
            sample_size="n",
            student_t=6,
            priors=_PRIORS | {"region": "exponential(1)"},
        ),
        _pooled,
        tolerance=_NORMAL,
    ),
    _case(
        "log-scale",
        _OWN
        + """for (i in 1:m) { value[i] <- exp(eta[i]) }
        for (i in seen) { z[i] ~ dnorm(eta[i], 1 / psi[i]) }""",
        _ours("y ~ x", variance="v", transform="log"),
        prepare="known$psi <- log1p(areas$v / areas$y^2); known$z <- log(areas$y) + known$psi / 2",
        tolerance=_NORMAL,
    ),
    _case(
        "binomial-bym2-island",
        """phi ~ dunif(0, 1); hyper <- c(s, phi)
        for (j in 1:25) { z[j] ~ dnorm(0, 1 / (phi * s^2)) }
        for (i in 1:m) {
          e[i] ~ dnorm(0, 1 / ((1 - phi) * s^2)); logit(value[i]) <- a + b * x[i] + inprod(H[i, ], z) + e[i]
        }
        for (i in seen) { cases[i] ~ dbin(value[i], n[i]) }""",
        _ours("cbind(cases, n - cases) ~ x", family="binomial"),
        lambda: {"areas": _data.areas(), "pairs": _data.neighbours()},
        _ROOT + _MAP,
        iterations=60_000,  # With 15,000, JAGS's mean of one area varies by 5% between seeds.
    ),
    _case(
        "beta",
        _OWN
        + """for (i in 1:m) { logit(value[i]) <- eta[i] }
        for (i in seen) {
          between[i] <- 1 - (1 - value[i])^n[i] - value[i]^n[i]
          mu[i] <- (value[i] - value[i]^n[i]) / between[i]
          inside[i] ~ dbern(ifelse(share[i] > 0, between[i], 1 - (1 - value[i])^n[i]))
        }
        for (i in some) { copy[i] ~ dbeta(mu[i] * (n[i] - 1), (1 - mu[i]) * (n[i] - 1)) }""",
        _ours("share ~ x", family="beta", sample_size="n"),
        prepare="known <- c(known, list(inside = 1 * (areas$share > 0), some = which(areas$share > 0), "
        "copy = areas$share))",
        iterations=8_000,
    ),
    _case(
        "poisson-random-walk",
        _PANEL
        + """hyper <- c(s, st, sw, sc); g <- H %*% zg
        for (j in 1:3) { zg[j] ~ dnorm(0, 1); for (d in 1:10) { zw[d, j] ~ dnorm(0, 1) } }
        for (d in 1:10) { w[d, 1:4] <- H %*% zw[d, ] }""",
        _ours(_RATES, family="poisson", period="year"),
        _panel,
        _ROOT + "known$H <- root(crossprod(diff(diag(4))))",
        iterations=6_000,
    ),
    # Four periods say little about an AR(1). Without firm priors, JAGS needs minutes for its long tails.
    _case(
        "poisson-ar1",
        _PANEL.replace("dexp(2)", "dgamma(4, 20)")
        + """rho ~ dbeta(3, 2); hyper <- c(s, st, sw, sc, rho); g[1] ~ dnorm(0, 1)
        for (j in 2:4) { g[j] ~ dnorm(rho * g[j - 1], 1 / (1 - rho^2)) }
        for (d in 1:10) {
          w[d, 1] ~ dnorm(0, 1)
          for (j in 2:4) { w[d, j] ~ dnorm(rho * w[d, j - 1], 1 / (1 - rho^2)) }
        }""",
        _ours(_RATES, family="poisson", period="year", time="ar1", priors=_PRIORS | _FIRM),
        _panel,
        iterations=6_000,
    ),
    _case(
        "multinomial",
        """a2 ~ dnorm(0, 0.01); b2 ~ dnorm(0, 1); s2 ~ dgamma(2, 2); hyper <- c(s, s2)
        for (i in 1:m) {
          e[i] ~ dnorm(0, 1 / s^2); e2[i] ~ dnorm(0, 1 / s2^2)
          value[1, i] <- ilogit(a + b * x[i] + e[i])
          value[2, i] <- (1 - value[1, i]) * ilogit(a2 + b2 * x[i] + e2[i])
          value[3, i] <- 1 - value[1, i] - value[2, i]
        }
        for (i in seen) { counts[i, ] ~ dmulti(value[, i], n[i]) }""",
        _multinomial,
        prepare="known$counts <- cbind(areas$most, areas$second, areas$cases)",
    ),
]
