"""Hidiroglou's comparison of eight estimators, repeated on a synthetic population.

    python examples/hidiroglou_study.py [--samples 500] [--plots FOLDER]

The design is that of section 3.4 of "Estimation pour les petits domaines : théorie et pratique à
Statistique Canada": 1,678 businesses in 70 domains (4 sectors by 18 regions, less two), simple random
samples of 419, wages as the outcome and gross income as the covariate, with a model for each sector.
His tax records are not public. This population copies their sector sizes and roughly their correlations;
its domain sizes and domain effects are invented, so the ranking can be compared and the figures cannot.
"""

from __future__ import annotations

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import pysae_bridge as sb

# Units, regions, and the correlation of wages with income.
SECTORS = {
    "retail": (515, 18, 0.42),
    "construction": (496, 18, 0.64),
    "accommodation": (114, 16, 0.78),
    "other": (553, 18, 0.61),
}
# His tables 1 and 2, sector by sector: absolute relative bias, and efficiency.
PUBLISHED = {
    "direct": ((0.023, 0.020, 0.036, 0.027), (1.00, 1.00, 1.00, 1.00)),
    "POS/C": ((0.085, 0.054, 0.265, 0.032), (1.34, 1.35, 1.29, 1.18)),
    "POS/R": ((0.108, 0.050, 0.270, 0.050), (1.24, 1.86, 1.86, 1.64)),
    "SYN/C": ((0.207, 0.173, 0.584, 0.337), (1.88, 1.46, 2.07, 1.71)),
    "SYN/R": ((0.324, 0.157, 0.414, 0.264), (2.27, 2.92, 3.26, 2.04)),
    "ARE/R": ((0.091, 0.047, 0.243, 0.078), (1.80, 2.10, 2.38, 1.78)),
    "N/R": ((0.203, 0.084, 0.263, 0.147), (2.08, 2.38, 2.56, 2.39)),
    "EB/R": ((0.176, 0.116, 0.380, 0.212), (1.95, 1.97, 2.55, 1.54)),
}


def make_population(seed: int = 1) -> pl.DataFrame:
    """Wages are gamma, with mean and variance proportional to income, and a factor for each domain."""
    random = np.random.RandomState(seed)
    shares = random.lognormal(0, 0.7, 18)
    sectors = []
    for sector, (size, regions, correlation) in SECTORS.items():
        extra = random.choice(regions, size - regions, p=shares[:regions] / shares[:regions].sum())
        region = np.append(np.arange(regions), extra)
        income = random.lognormal(4, 0.8, size)
        mean = 0.15 * income * random.lognormal(0, 0.1, regions)[region]
        scale = mean.var() * (1 / correlation**2 - 1) / mean.mean()
        domain = [f"{sector} {number + 1:02d}" for number in region]
        wages = random.gamma(mean / scale, scale)
        sectors.append(pl.DataFrame({"sector": sector, "domain": domain, "income": income, "wages": wages}))
    # Divided by the root of income, the ratio model has a constant variance.
    return pl.concat(sectors).with_columns(
        x=pl.col("income").sqrt(), y=pl.col("wages") / pl.col("income").sqrt()
    )


def design_based(
    estimator: Callable[..., Any], formula: str, domains: pl.DataFrame, sample: pl.DataFrame, **options: Any
) -> pl.DataFrame:
    known = {"domain": "domain", "population": domains, "size": "size", "indicators": "total"}
    result = estimator(formula, sample, weights="weight", fpc="stratum_size", **known, **options)
    # A post-stratified estimator has nothing to say of an unsampled domain; like the direct one it counts 0.
    return result.estimates.with_columns(pl.col("estimate").fill_null(0.0))


def nested_error(sample: pl.DataFrame, domains: pl.DataFrame) -> Any:
    return sb.nested_error("y ~ x - 1", sample, domain="domain", method="henderson")


def empirical_bayes(sample: pl.DataFrame, domains: pl.DataFrame) -> Any:
    means = sample.group_by("domain").agg(pl.mean("y"), n=pl.len(), squares=pl.var("y", ddof=0) * pl.len())
    pooled = means["squares"].sum() / (sample.height - means.height)
    areas = means.join(domains, on="domain").with_columns(variance=pooled / pl.col("n"))
    return sb.fay_herriot("y ~ x - 1", areas, domain="domain", variance="variance", method="fay_herriot")


def model_based(fit: Callable[..., Any], domains: pl.DataFrame, sample: pl.DataFrame) -> pl.DataFrame:
    """Fit y = slope x + effect in each sector. Then wages are slope income + effect x, summed by domain."""
    totals = []
    for (sector,), own in domains.group_by("sector"):
        model = fit(sample.filter(sector=sector), own)
        slope, effect = model.coefficients["estimate"][0], pl.col("effect").fill_null(0.0)
        total = pl.col("size") * (slope * pl.col("income") + effect * pl.col("x"))
        totals.append(own.join(model.effects, on="domain", how="left").select("domain", estimate=total))
    return pl.concat(totals)


def run_study(samples: int = 500, executor: Executor | None = None) -> Any:
    population = make_population()
    domains = population.group_by("sector", "domain").agg(pl.mean("income", "x"), size=pl.len())
    greg, synthetic = (partial(design_based, estimator) for estimator in (sb.greg, sb.synthetic))
    estimators = {
        "POS/C": partial(greg, "wages ~ 1", domains, method="domain"),
        "POS/R": partial(greg, "wages ~ income", domains, method="domain", ratio=True),
        "SYN/C": partial(synthetic, "wages ~ 1", domains, region="sector"),
        "SYN/R": partial(synthetic, "wages ~ income", domains, region="sector", ratio=True),
        "ARE/R": partial(greg, "wages ~ income", domains, region="sector", ratio=True, method="are"),
        "N/R": partial(model_based, nested_error, domains),
        "EB/R": partial(model_based, empirical_bayes, domains),
    }
    options = {"indicator": "total", "by": "sector", "samples": samples, "seed": 1, "executor": executor}
    return sb.evaluate("wages", population, domain="domain", estimators=estimators, n=419, **options)


def compare(table: pl.DataFrame) -> str:
    """Both rankings, by the mean over the four sectors, and the pairs that they order differently."""
    lines = []
    for position, (score, sign) in enumerate({"absolute_relative_bias": 1, "efficiency": -1}.items()):
        his = {name: float(np.mean(figures[position])) for name, figures in PUBLISHED.items()}
        ours = dict(table.group_by("estimator").agg(pl.mean(score)).iter_rows())
        order = sorted(his, key=lambda name: sign * his[name])
        pairs = list(combinations(order, 2))
        turned = [
            f"{second} beats {first}" for first, second in pairs if sign * ours[second] < sign * ours[first]
        ]
        lines += [f"\n{score.replace('_', ' ').capitalize()}, best first", f"{'':8}Hidiroglou   here"]
        lines += [f"{name:8}{his[name]:10.3f}{ours[name]:7.3f}" for name in order]
        lines.append(f"{len(pairs) - len(turned)} of {len(pairs)} pairs are in his order.")
        lines += [f"Unlike in his study: {'; '.join(turned)}."] * bool(turned)
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Hidiroglou's comparison of eight estimators.")
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--plots", type=Path, help="a folder for the two plots")
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        study = run_study(options.samples, pool)
    with pl.Config(tbl_rows=-1, tbl_cols=-1, float_precision=3, tbl_width_chars=160):
        print(study.table.drop("warned", "missing_intervals"))
    print(compare(study.table))
    if options.plots:
        # His figures show a retail domain of 23 units.
        retail = study.domains.filter(pl.col("domain").str.starts_with("retail"))
        domain = retail.sort((pl.col("n") - 23 / 4).abs())["domain"][0]
        study.plot(path=options.plots / "overall.png")
        shown = ["direct", "POS/R", "SYN/R", "ARE/R", "N/R"]
        study.plot("conditional", domain=domain, estimators=shown, path=options.plots / "conditional.png")


if __name__ == "__main__":
    main()
