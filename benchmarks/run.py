"""Time pysae-bridge and each installed peer on the same data, and print Markdown tables.

    python benchmarks/run.py [--svy-python PATH] [--earlier-python PATH] [PART ...]

A part is a job's name, "growth", "threads", "cells", "start" or "earlier". The last times each job beside an
earlier release, which the Python at `--earlier-python` must have. The exit code is 1 if any answers disagree.
"""

from __future__ import annotations

import argparse
import functools
import os
import platform
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from contest import Contestant, Timing, contestants, difference, in_python, r_platform
from inputs import write_areas, write_cells, write_census
from scipy.special import ndtr


@dataclass(frozen=True)
class BenchmarkJob:
    """`elements` counts households times draws or replicates; `primitives` is the least work for each."""

    title: str
    write: Callable[[Path, int], None]
    size: int
    targets: dict[str, float]
    tolerance: float
    elements: float = 0
    primitives: tuple[str, ...] = ()

    @property
    def peer_calls(self) -> int:
        """A peer's warm calls: one on a census, where each takes long."""
        return 1 if self.size > 10_000 else 3


STOP_RULE = 1e-3  # the peers stop at a relative step of 1e-4
SAME_DRAWS = 5e-5  # the same random numbers; lme4 and nlme stop short of the optimum
FIFTY_DRAWS = 0.1  # a peer's 50 draws of an area effect leave about 5% in a poverty gap
TWO_BOOTSTRAPS = 0.5  # two sets of 200 replicates, of MSEs that vary tenfold between areas
SIMULATION = ("normal draw", "exp", "sort")
JOBS = {
    "fay_herriot": BenchmarkJob(
        "Fay-Herriot with MSE, 3,000 areas", write_areas, 3000, {"sae": 350, "fastsae": 20}, STOP_RULE
    ),
    "spatial": BenchmarkJob(
        "Spatial Fay-Herriot with MSE, 1,000 areas",
        functools.partial(write_areas, spatial=True),
        1000,
        {"sae": 15, "fastsae": 1},
        STOP_RULE,
    ),
    "nested_bootstrap": BenchmarkJob(
        "`pbmseBHF`, 200 replicates", write_census, 250_000, {"sae": 100}, SAME_DRAWS
    ),
    "ten_indicators": BenchmarkJob(
        "Ten indicators, 250,000 households, 50 draws",
        write_census,
        250_000,
        {"emdi": 30},
        FIFTY_DRAWS,
        250_000 * 50,
        SIMULATION,
    ),
    "ebp": BenchmarkJob(
        "The same through `compat.emdi.ebp`",
        write_census,
        250_000,
        {"emdi": 10},
        SAME_DRAWS,
        250_000 * 50,
        SIMULATION,
    ),
    "poverty": BenchmarkJob(
        "Head count and gap, 2.5 million households",
        write_census,
        2_500_000,
        {"svy-sae": 15},
        FIFTY_DRAWS,
        2_500_000,
        ("Φ", "Φ", "exp"),
    ),
    "poverty_mse": BenchmarkJob(
        "Their bootstrap MSE, 250,000 households, 200 replicates",
        write_census,
        250_000,
        {"svy-sae": 30},
        TWO_BOOTSTRAPS,
        250_000 * 200,
        ("normal draw", "exp", "Φ", "Φ", "exp"),
    ),
}
WARM_CALLS = 7
ROUNDS = 5


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        print(
            "",
            *(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]),
            sep="\n",
            flush=True,
        )


def seconds(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def costs(timing: Timing) -> list[str]:
    return [seconds(timing.first), seconds(timing.warm), f"{timing.memory:,.0f} MB"]


def race(names: Sequence[str], everyone: dict[str, Contestant]) -> tuple[dict[str, Timing], bool]:
    """Print each job's times and ratios. Return our times, and whether all answers agree."""
    rows, ours, agree = [], {}, True
    for name in names:
        job = JOBS[name]
        with tempfile.TemporaryDirectory() as scratch:
            job.write(Path(scratch), job.size)
            ours[name] = everyone["pysae-bridge"].run(name, Path(scratch), WARM_CALLS)
            rows.append([job.title, "pysae-bridge", *costs(ours[name]), "", "", ""])
            for peer, target in job.targets.items():
                if everyone[peer].version is None:
                    rows.append(["", peer, "missing", "", "", "", f"{target}×", ""])
                    continue
                theirs = everyone[peer].run(name, Path(scratch), job.peer_calls)
                gap, ratio = difference(ours[name].answers, theirs.answers), theirs.warm / ours[name].warm
                agree &= gap <= job.tolerance
                goal = f"{target}×{'' if ratio >= target else ', MISSED'}"
                verdict = f"{gap:.1g}{'' if gap <= job.tolerance else ', DISAGREE'}"
                rows.append(["", peer, *costs(theirs), f"**{ratio:,.0f}×**", goal, verdict])
        print(f"timed {name}", file=sys.stderr)
    table(["job", "program", "first call", "warm call", "peak memory", "ratio", "target", "difference"], rows)
    return ours, agree


def limits(ours: dict[str, Timing]) -> None:
    """Print NumPy's cost per element on one core, and each census job as a multiple of it."""
    random = np.random.default_rng(0)
    values = random.normal(size=(16, 1250))
    calls = {
        "normal draw": lambda: random.standard_normal(values.shape),
        "Φ": lambda: ndtr(values),
        "exp": lambda: np.exp(values),
        "sort": lambda: np.sort(values),
    }
    cost = {
        name: min(timeit.repeat(call, number=50)) / 50 / values.size * 1e9 for name, call in calls.items()
    }
    rows = []
    for name, timing in ours.items():
        if (job := JOBS[name]).elements:
            taken, floor = timing.warm / job.elements * 1e9, sum(cost[step] for step in job.primitives)
            rows.append(
                [
                    job.title,
                    f"{taken:.1f} ns",
                    f"{' + '.join(job.primitives)}: {floor:.1f} ns",
                    f"{taken / floor:.2f}",
                ]
            )
    if rows:
        table(
            ["NumPy on one core", *cost], [["per element", *(f"{value:.1f} ns" for value in cost.values())]]
        )
    table(["job", "ours per element, all cores", "NumPy's steps, one core", "multiple"], rows)


def time_ours(us: Contestant, name: str, size: int, **options: int) -> Timing:
    with tempfile.TemporaryDirectory() as scratch:
        JOBS[name].write(Path(scratch), size)
        return us.run(name, Path(scratch), 3, **options)


def growth(us: Contestant) -> None:
    steps = [
        ("Fay-Herriot, 100,000 to 1 million areas", "fay_herriot", (100_000, 1_000_000), ({}, {})),
        ("Spatial Fay-Herriot, 1,000 to 10,000 areas", "spatial", (1000, 10_000), ({}, {})),
        (
            "Ten indicators, 250,000 to 2.5 million households",
            "ten_indicators",
            (250_000, 2_500_000),
            ({}, {}),
        ),
        ("Bootstrap, 200 to 2,000 replicates", "poverty_mse", (250_000, 250_000), ({}, {"replicates": 2000})),
    ]
    rows = []
    for title, name, sizes, options in steps:
        small, large = (
            time_ours(us, name, size, **option) for size, option in zip(sizes, options, strict=True)
        )
        memory = f"{small.memory:,.0f} to {large.memory:,.0f} MB"
        rows.append(
            [
                title,
                f"{seconds(small.warm)} to {seconds(large.warm)}",
                f"{large.warm / small.warm:.1f}×",
                memory,
            ]
        )
    table(["ten times the work", "warm call", "growth", "peak memory"], rows)


def alternate(us: Contestant, name: str, folder: Path, *settings: dict[str, int | str]) -> list[float]:
    """The warm time under each setting. They take turns, so that a busy spell falls on all alike."""
    rounds = [[us.run(name, folder, 3, **setting).warm for setting in settings] for _ in range(ROUNDS)]
    return np.median(rounds, axis=0).tolist()


def threads(us: Contestant) -> None:
    rows = []
    for title, name, size in [
        ("Ten indicators, 2.5 million households", "ten_indicators", 2_500_000),
        *((JOBS[name].title, name, JOBS[name].size) for name in ("poverty_mse", "ten_indicators", "poverty")),
    ]:
        with tempfile.TemporaryDirectory() as scratch:
            write_census(Path(scratch), size)
            one, two = alternate(us, name, Path(scratch), {"threads": 1}, {"threads": 2})
        rows.append([title, seconds(one), seconds(two), f"{one / two:.2f}×"])
    table(["job", "one thread", "two threads", "gain"], rows)


def cells(us: Contestant) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        write_cells(Path(scratch), 100_000, {"few": 100, "many": 25_000})
        for title, name in [
            ("Head count and gap", "poverty"),
            ("Their bootstrap MSE, 200 replicates", "poverty_mse"),
            ("Ten indicators, 50 draws", "ten_indicators"),
        ]:
            few, many = alternate(us, name, Path(scratch), {"levels": "few"}, {"levels": "many"})
            rows.append([title, seconds(few), seconds(many), f"{many / few:.1f}×"])
    table(["100,000 households", "100 cells", "25,000 cells", "growth"], rows)


def earlier(us: Contestant, before: Contestant) -> None:
    rows = []
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as scratch:
            job.write(Path(scratch), job.size)
            rounds = [[who.run(name, Path(scratch), 5).warm for who in (before, us)] for _ in range(ROUNDS)]
        old, new = np.median(rounds, axis=0)
        rows.append([job.title, seconds(old), seconds(new), f"{new / old:.2f}×"])
    table(["job", f"version {before.version}", f"version {us.version}", "ratio"], rows)


def start() -> None:
    commands = {
        "`import pysae_bridge`": [sys.executable, "-c", "import pysae_bridge"],
        "`pysae --help`": [str(Path(sys.executable).with_name("pysae")), "--help"],
    }
    rows = []
    for title, command in commands.items():
        call = functools.partial(subprocess.run, command, capture_output=True, check=True)
        rows.append([title, seconds(float(np.median(timeit.repeat(call, number=1))))])
    table(["start-up", "whole process"], rows)


def main() -> int:
    known = [*JOBS, "growth", "threads", "cells", "start", "earlier"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(known))
    parser.add_argument("--svy-python", default=sys.executable, help="the Python that has svy-sae")
    parser.add_argument("--earlier-python", help="a Python that has an earlier release of ours")
    options = parser.parse_args()
    parts = options.parts or known
    if unknown := set(parts) - set(known):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    everyone = contestants(options.svy_python)
    print(
        f"{os.cpu_count()} cores, {platform.machine()}; Python {platform.python_version()}, "
        f"NumPy {np.__version__}; {r_platform()}."
    )
    print(", ".join(f"{name} {who.version or 'missing'}" for name, who in everyone.items()) + ".")
    ours, agree = race([name for name in JOBS if name in parts], everyone)
    limits(ours)
    for part in (growth, threads, cells):
        if part.__name__ in parts:
            part(everyone["pysae-bridge"])
    if "start" in parts:
        start()
    if "earlier" in parts and options.earlier_python:
        earlier(everyone["pysae-bridge"], in_python("pysae-bridge", options.earlier_python))
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
