"""Simulation-based calibration of `bayes_area` (Talts and others 2018).

    python examples/calibration_study.py [SIMULATIONS]

Parameters are drawn from the prior, and data from the model. If the posterior is computed correctly, the true
value is equally likely to take any rank among the posterior draws. The exit code is 1 if a family fails.
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit
from scipy.stats import chisquare, kstest

import pysae_bridge as sb

AREAS, DRAWS = 12, 200
PRIORS = {"(Intercept)": "normal(-1, 0.7)", "x": "normal(0, 0.5)", "area": "gamma(2, 0.25)"}
FAMILIES = ("normal", "log", "student_t", "binomial", "finite", "bym2", "beta", "poisson", "multinomial")
# The last area is unsampled.
X = np.append(np.linspace(-1.5, 1.5, AREAS - 1), 0.5)
N = np.array([2, 3, 5, 8, 12, 20, 30, 4, 6, 15, 40, 10])
RING = {"area": np.arange(AREAS), "neighbour": np.roll(np.arange(AREAS), 1)}


def on_ring(rng: np.random.Generator) -> np.ndarray:
    """The scaled intrinsic autoregression on a ring: a random walk that returns to its start."""
    steps = rng.normal(size=AREAS)
    walk = np.cumsum(steps - steps.mean())
    return (walk - walk.mean()) / np.sqrt((AREAS**2 - 1) / (12 * AREAS))


def simulate(family: str, rng: np.random.Generator) -> tuple[str, dict, dict[str, Any], np.ndarray, float]:
    """The formula, the outcomes and the options of a call; then the true values and standard deviation."""
    deviation, variance = rng.gamma(2, 0.25), 1 / N
    effects = rng.standard_t(4, AREAS) if family == "student_t" else rng.normal(size=AREAS)
    if family == "bym2":
        effects = np.sqrt(1 - (mixing := rng.random())) * effects + np.sqrt(mixing) * on_ring(rng)
    eta = rng.normal(-1, 0.7) + rng.normal(0, 0.5) * X + deviation * effects
    share, options = expit(eta), {"family": "binomial"}
    if family in ("normal", "student_t"):
        options = {"variance": "v", "student_t": 4 if family == "student_t" else None}
        return "y ~ x", {"y": rng.normal(eta, variance**0.5), "v": variance}, options, eta, deviation
    if family == "log":
        y = np.exp(rng.normal(eta - variance / 2, variance**0.5))
        options = {"variance": "v", "transform": "log"}
        return "y ~ x", {"y": y, "v": y**2 * np.expm1(variance)}, options, np.exp(eta), deviation
    if family == "poisson":
        outcomes = {"y": rng.poisson(N * np.exp(eta))}
        return "y ~ x + offset(log(n))", outcomes, {"family": family}, np.exp(eta), deviation
    if family == "beta":
        none, every, chance = (1 - share) ** N, share**N, rng.random(AREAS)
        mean = (share - every) / (1 - none - every)
        inside = np.clip(rng.beta(mean * (N - 1), (1 - mean) * (N - 1)), 1e-12, 1 - 1e-12)
        y = np.where(chance < none, 0.0, np.where(chance > 1 - every, 1.0, inside))
        return "y ~ x", {"y": y}, {"family": family, "sample_size": "n"}, share, deviation
    cases = rng.binomial(N, share)
    if family == "multinomial":
        # The steps go from the most common category to the rarest, so the prior must make that order certain.
        first, second = (
            expit(eta + 3),
            expit(rng.normal(2, 0.7) + rng.normal(0, 0.5) * X + rng.gamma(2, 0.25) * rng.normal(size=AREAS)),
        )
        shares = np.column_stack([first, (1 - first) * second, (1 - first) * (1 - second)])
        counts = rng.multinomial(4 * N, shares)
        options = {"family": family, "priors": PRIORS | {"(Intercept)": "normal(2, 0.7)"}}
        return (
            "cbind(a, b, c) ~ x",
            dict(zip("abc", counts.T, strict=True)),
            options,
            shares.ravel(),
            deviation,
        )
    if family == "finite":
        seen = np.arange(AREAS) < AREAS - 1
        share = (np.where(seen, cases, rng.binomial(N, share)) + rng.binomial(2 * N, share)) / (3 * N)
        options |= {"size": "size"}
    if family == "bym2":
        options |= {"neighbours": RING}
    return "cbind(y, n - y) ~ x", {"y": cases}, options, share, deviation


def calibrate(family: str, simulations: int, seed: int = 1) -> dict[str, float]:
    """P-values for uniform ranks of a sampled and an unsampled area, and of the area effects' spread."""
    rng, ranks, thirds = np.random.default_rng([seed, FAMILIES.index(family)]), [], np.zeros(3)
    for run in range(simulations):
        formula, outcomes, options, truth, deviation = simulate(family, rng)
        seen = {name: np.append(values[:-1], np.nan) for name, values in outcomes.items()}
        table = pl.DataFrame({"area": np.arange(AREAS), "x": X, "n": N, "size": 3 * N, **seen})
        settings = {"priors": PRIORS, "confidence": 1 / 3, "draws": DRAWS, "seed": run, **options}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SaeWarning)
            fit = sb.bayes_area(formula, table, domain="area", **settings)
        drawn = fit.draws(DRAWS, seed=run).sort("domain", "indicator", "draw")["value"].to_numpy()
        gaps = drawn.reshape(-1, DRAWS) - truth[:, None]
        # Ties, which a finite population has, are broken at random.
        rank = (gaps < -1e-9).sum(axis=1) + rng.random(truth.size) * (1 + (np.abs(gaps) <= 1e-9).sum(axis=1))
        ranks.append(rank[[rng.integers(truth.size * (AREAS - 1) // AREAS), -1]] / (DRAWS + 1))
        spread = fit.hyperparameters.row(0, named=True)
        thirds[int(deviation > spread["lower"]) + int(deviation > spread["upper"])] += 1
    found = {}
    for name, own in zip(("sampled", "unsampled"), np.transpose(ranks), strict=True):
        # Folded ranks show a posterior that is too wide or too narrow.
        found[name], found[f"{name}, folded"] = (
            kstest(u, "uniform").pvalue for u in (own, np.abs(2 * own - 1))
        )
    return found | {"spread": chisquare(thirds).pvalue}


def main() -> int:
    simulations = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    lowest = 1.0
    for family in FAMILIES:
        found = calibrate(family, simulations)
        print(f"{family:12}", ", ".join(f"{name} {value:.3f}" for name, value in found.items()), flush=True)
        lowest = min(lowest, *found.values())
    # A level of 5% for all the tests together.
    return int(lowest < 0.05 / (5 * len(FAMILIES)))


if __name__ == "__main__":
    sys.exit(main())
