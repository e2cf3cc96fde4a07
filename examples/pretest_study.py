"""The simulation of Molina, Rao and Datta (2015): how biased are three estimators of the EBLUP's MSE?

Fifteen areas, every sampling variance 1, an intercept only, REML, and a preliminary test at level 0.2.
The study calls the routines behind `fay_herriot(mse="analytic" | "zero_adjusted" | "pretest")`, without
the table handling round them.

    python examples/pretest_study.py [--runs 10000] [--seed 1]

It exits with 1 if a figure differs from the reference by more than Monte Carlo error.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass

import numpy as np

from pysae_native.area.fay_herriot import fit_fay_herriot, reduced_mse, usual_mse
from pysae_native.area.independent import Independent

AREAS, ALPHA = 15, 0.2
COLUMNS = ("true MSE", "usual (3.2)", "zero-adjusted (3.3)", "pre-test (4.1)")

# By area variance: the true MSE and the three relative biases in 200,000 runs of the paper's design.
# The paper shows them as plots.
REFERENCE = {
    0.01: (0.122, 2.28, 1.11, 0.40),
    0.05: (0.156, 1.63, 0.78, 0.21),
    0.1: (0.197, 1.15, 0.54, 0.07),
    0.2: (0.270, 0.66, 0.30, -0.04),
    1.0: (0.595, 0.05, 0.02, -0.05),
}
REFERENCE_RUNS = 200_000
ROUNDING = np.array([0.0005, 0.005, 0.005, 0.005])


@dataclass(frozen=True, eq=False)
class StudyRow:
    """The four figures of `COLUMNS`, with their Monte Carlo standard errors."""

    area_variance: float
    runs: int
    figures: np.ndarray
    errors: np.ndarray

    @property
    def agrees(self) -> bool:
        """Whether each figure is within 3.5 standard errors of the reference, which has an error too."""
        allowed = 3.5 * self.errors * np.sqrt(1 + self.runs / REFERENCE_RUNS) + ROUNDING
        return bool(np.all(np.abs(self.figures - REFERENCE[self.area_variance]) <= allowed))


def one_run(direct: np.ndarray) -> tuple[np.ndarray, ...]:
    """The EBLUPs and the three estimates of their MSE."""
    fit = fit_fay_herriot(direct, np.ones((AREAS, 1)), Independent(np.ones(AREAS)))
    usual = usual_mse(fit, "reml").total
    return fit.estimate, usual, reduced_mse(fit, usual), reduced_mse(fit, usual, ALPHA)


def study(area_variance: float, runs: int, rng: np.random.Generator) -> StudyRow:
    found = np.empty((runs, 4))
    for run in range(runs):
        truth = np.sqrt(area_variance) * rng.standard_normal(AREAS)
        estimate, *estimated = one_run(truth + rng.standard_normal(AREAS))
        found[run] = np.mean([(estimate - truth) ** 2, *estimated], axis=1)
    true_mse = found[:, 0].mean()
    ratios = found[:, 1:].mean(axis=0) / true_mse
    linearised = np.column_stack([found[:, 0], (found[:, 1:] - ratios * found[:, :1]) / true_mse])
    return StudyRow(area_variance, runs, np.r_[true_mse, ratios - 1], linearised.std(axis=0) / np.sqrt(runs))


def main() -> int:
    parser = argparse.ArgumentParser(description="Repeat the study of Molina, Rao and Datta (2015).")
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng, agreement = np.random.default_rng(options.seed), True
    print(f"{options.runs:,} runs: figure +- standard error [reference]")
    print(f"{'A':>5}" + "".join(f"{name:>26}" for name in COLUMNS))
    for area_variance, reference in REFERENCE.items():
        row = study(area_variance, options.runs, rng)
        cells = [f"{row.figures[0]:.3f} +- {row.errors[0]:.3f} [{reference[0]:.3f}]"]
        cells += [f"{row.figures[k]:+.1%} +- {row.errors[k]:.1%} [{reference[k]:+.0%}]" for k in (1, 2, 3)]
        print(
            f"{area_variance:>5g}" + "".join(f"{cell:>26}" for cell in cells), "" if row.agrees else "DIFFERS"
        )
        agreement &= row.agrees
    return 0 if agreement else 1


if __name__ == "__main__":
    sys.exit(main())
