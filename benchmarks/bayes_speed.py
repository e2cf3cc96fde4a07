"""Time `bayes_area` beside R's hbsae and mcmcsae, and print a Markdown table.

    python benchmarks/bayes_speed.py [COUNTIES.csv NEIGHBOURS.csv] [--draws 2000]

COUNTIES has the columns county, unemployment (in percent), variance, x1 and x2, and NEIGHBOURS the pairs of
adjoining counties. Without them a map of 1,000 areas is generated. Times are CPU seconds of a warm call on
one thread, ours with its draws. Needs Rscript with hbsae and mcmcsae.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

import pysae_bridge as sb

PEER = Path(__file__).parent / "peers" / "bayes.R"


def generated_map(rng: np.random.Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
    grid = np.arange(1000).reshape(25, 40)
    ends = [np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()], np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]]
    x1, x2, own = rng.normal(size=(3, grid.size))
    rate = 0.05 * np.exp(
        0.2 * x1 + 0.1 * x2 + 0.15 * own + 0.3 * np.sin(grid // 40 / 4 + grid % 40 / 6).ravel()
    )
    n = np.rint(np.exp(rng.normal(6.5, 1, grid.size))).astype(int) + 50
    figures = {"unemployment": 100 * rng.binomial(n, rate) / n, "variance": 1e4 * rate * (1 - rate) / n}
    areas = pl.DataFrame({"county": grid.ravel(), "x1": x1, "x2": x2, **figures})
    return areas, pl.DataFrame(ends, schema=["domain", "neighbour"])


def with_counts(areas: pl.DataFrame) -> pl.DataFrame:
    """Whole effective sizes and cases, which both sides can take."""
    share = pl.col("unemployment") / 100
    n = (share * (1 - share) / pl.col("variance") * 1e4).round().clip(lower_bound=20)
    return areas.with_columns(n=n, cases=(n * share).round())


def timed(call: Callable[[], sb.BayesAreaResult], repeats: int) -> tuple[float, sb.BayesAreaResult]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        fit = call()
        seconds.append(time.process_time() - start)
    return min(seconds), fit


def in_r(job: str, folder: Path, draws: int) -> list[float]:
    """Seconds and, for a sampler, the effective draws of the median area and of the worst parameter."""
    done = subprocess.run(
        ["Rscript", PEER, job, folder, str(draws)], check=True, stdout=subprocess.PIPE, text=True
    )
    return [float(value) for value in done.stdout.splitlines()[-1].split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--peer-draws", type=int, help="fewer draws for mcmcsae, which is slow")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    warnings.simplefilter("ignore", sb.SaeWarning)
    areas, pairs = generated_map(rng)
    if options.files:
        areas = pl.read_csv(options.files[0])
        pairs = pl.read_csv(options.files[1], new_columns=["domain", "neighbour"])
    areas = with_counts(areas)
    x, v = rng.normal(size=(3, 3000)), rng.uniform(0.5, 2, 3000)
    y = x.sum(axis=0) + rng.normal(size=v.size) * np.sqrt(1 + v)
    plain = pl.DataFrame({"area": np.arange(v.size), "y": y, "v": v, "x1": x[0], "x2": x[1], "x3": x[2]})

    def on_map(formula: str, **more: str) -> Callable[[], sb.BayesAreaResult]:
        def call() -> sb.BayesAreaResult:
            settings = {"domain": "county", "neighbours": pairs, "draws": options.draws, "seed": 1}
            fit = sb.bayes_area(formula, areas, **settings, **more)
            fit.draws(1, seed=1)  # Exact posteriors make all their draws when the first is asked for.
            return fit

        return call

    print("| job | ours | peer | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, table in {"plain": plain, "areas": areas, "pairs": pairs}.items():
            table.write_csv(folder / f"{label}.csv")
        ours, _ = timed(lambda: sb.bayes_area("y ~ x1 + x2 + x3", plain, domain="area", variance="v"), 5)
        (theirs,) = in_r("hbsae", folder, 0)
        print(
            f"| normal, 3,000 areas | {ours:.3f} s | hbsae {theirs:.2f} s | {theirs / ours:.0f}× |",
            flush=True,
        )
        for family, call in {
            "normal": on_map("unemployment ~ x1 + x2", variance="variance"),
            "binomial": on_map("cbind(cases, n - cases) ~ x1 + x2", family="binomial"),
        }.items():
            ours, fit = timed(call, 2)
            theirs, *effective = in_r(family, folder, options.peer_draws or options.draws)
            rate = fit.diagnostics["effective_draws"] / ours
            for label, count in zip(("areas", "worst parameter"), effective, strict=True):
                print(
                    f"| BYM2, {family}, effective draws a second: {label} | {rate:,.0f} in {ours:.2f} s | "
                    f"mcmcsae {count / theirs:.3g} in {theirs:.1f} s | {rate * theirs / count:,.0f}× |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
