"""How often do the poverty map's 95% intervals cover the truth?

    python examples/coverage_study.py [--runs 200] [--design plain two-fold ...]

Each run generates a population from a nested-error model, draws a survey from it, and compares the
intervals of `model.predict` with that population's own indicators.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

import pysae_bridge as sb

EXACT = ("mean", "head_count", "poverty_gap")
AREAS, SAMPLED, VILLAGES, HOUSEHOLDS = 120, 60, 10, 20  # villages an area, households a village


@dataclass(frozen=True)
class Scenario:
    """How the population is generated, and the options of the fit and the prediction."""

    village_sd: float = 0.0
    heavy_tails: bool = False
    indicators: tuple[str, ...] = EXACT
    fit: dict[str, Any] = field(default_factory=dict)
    predict: dict[str, Any] = field(default_factory=dict)


DESIGNS = {
    "plain": Scenario(),
    "simulated": Scenario(indicators=("gini", "median")),
    "weighted": Scenario(fit={"weights": "weight"}),
    "linked": Scenario(predict={"household_id": "household"}),
    "median-line": Scenario(predict={"threshold": sb.MedianShare(0.6)}),
    "two-fold": Scenario(village_sd=0.15, fit={"cluster": "village"}),
    "box-cox": Scenario(fit={"transform": "box_cox"}),
    "heavy-tails-wild": Scenario(heavy_tails=True, predict={"mse": "wild"}),
}


def generate(design: Scenario, rng: np.random.Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A population with its incomes, and a survey of 5 households in 4 villages of each sampled area."""
    household = np.arange(AREAS * VILLAGES * HOUSEHOLDS)
    village = household // HOUSEHOLDS
    area = village // VILLAGES
    x = rng.normal(0, 0.5, AREAS)[area] + rng.normal(size=area.size)
    employed = rng.random(area.size) < 0.6
    errors = rng.standard_t(8, area.size) * 0.75**0.5 if design.heavy_tails else rng.normal(size=area.size)
    effects = rng.normal(0, 0.2, AREAS)[area] + rng.normal(0, design.village_sd, AREAS * VILLAGES)[village]
    income = np.exp(9 + 0.3 * x + 0.2 * employed + effects + 0.5 * errors)
    columns = {"household": household, "village": village, "area": area, "province": area % 8}
    population = pl.DataFrame({**columns, "x": x, "employed": employed, "income": income})
    survey = population.filter((area < SAMPLED) & (village % VILLAGES < 4) & (household % HOUSEHOLDS < 5))
    return population, survey.with_columns(weight=rng.uniform(5, 15, survey.height))


def truth(population: pl.DataFrame, level: str, line: float) -> pl.DataFrame:
    y = pl.col("income")
    values = population.group_by(domain=level).agg(
        mean=y.mean(),
        head_count=(y < line).mean(),
        poverty_gap=(1 - y / line).clip(0).mean(),
        gini=(y * (2 * y.rank("ordinal") - 1)).sum() / (pl.len() * y.sum()) - 1,
        median=y.median(),
    )
    return values.unpivot(index="domain", variable_name="indicator", value_name="truth").with_columns(
        level=pl.lit(level)
    )


def study(design: Scenario, runs: int, *, draws: int = 10, replicates: int = 100) -> pl.DataFrame:
    """By kind of area and indicator: coverage, its standard error, and estimated over true MSE."""
    found = []
    for run in range(runs):
        population, survey = generate(design, np.random.default_rng(run))
        options = {
            "threshold": 6000.0,
            "draws": draws,
            "replicates": replicates,
            "seed": run,
            **design.predict,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SaeWarning)
            model = sb.nested_error(
                "income ~ x + employed", survey, domain="area", **{"transform": "log", **design.fit}
            )
            result = model.predict(
                population,
                indicators=design.indicators,
                levels=["area", "province"],
                progress=False,
                **options,
            )
        line = options["threshold"]
        if isinstance(line, sb.MedianShare):
            line = line.share * population["income"].median()
        true = pl.concat([truth(population, level, line) for level in ("area", "province")])
        found.append(result.estimates.join(true, on=["domain", "indicator", "level"]).with_columns(run=run))
    kind = pl.when(pl.col("level") == "province").then(pl.lit("provinces"))
    kind = kind.when("in_sample").then(pl.lit("sampled areas")).otherwise(pl.lit("unsampled areas"))
    by_run = (
        pl.concat(found)
        .group_by(kind.alias("kind"), "indicator", "run")
        .agg(
            covered=pl.col("truth").is_between("lower", "upper").mean(),
            estimated=pl.col("mse").mean(),
            true=((pl.col("estimate") - pl.col("truth")) ** 2).mean(),
        )
    )
    summary = by_run.group_by("kind", "indicator").agg(
        coverage=pl.col("covered").mean(),
        standard_error=pl.col("covered").std() / runs**0.5,
        mse_ratio=pl.col("estimated").mean() / pl.col("true").mean(),
    )
    return summary.sort("kind", "indicator")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--design", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    print("Coverage in percent ± its standard error, and (estimated MSE / true MSE)\n")
    print("| design | indicator | provinces | sampled areas | unsampled areas |\n|---|---|---|---|---|")
    for name in options.design:
        table = study(DESIGNS[name], options.runs)
        for indicator in DESIGNS[name].indicators:
            rows = table.filter(indicator=indicator).drop("kind", "indicator").rows()
            cells = [f"{100 * share:.1f} ± {100 * error:.1f} ({ratio:.2f})" for share, error, ratio in rows]
            print(f"| {name} | {indicator} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
