"""How an estimator did over repeated samples (Hidiroglou, section 3.4)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.design.groups import cross_codes, divide, group_of, group_sum


@dataclass(frozen=True, eq=False)
class Runs:
    """One estimator's answers, (n_samples, n_domains), with NaN where it gave none."""

    estimate: np.ndarray
    mse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Scores:
    """One value for each cell: a domain, or a domain at one sample size."""

    domain: np.ndarray
    sample_size: np.ndarray  # the mean over the cell's samples
    samples: np.ndarray
    estimates: np.ndarray  # samples that gave an estimate; bias and MSE are means over these
    intervals: np.ndarray  # samples that gave an interval; coverage is a mean over these
    bias: np.ndarray
    mse: np.ndarray
    relative_bias: np.ndarray
    relative_rmse: np.ndarray
    coverage: np.ndarray
    estimated_mse: np.ndarray  # the mean of those reported, negative ones too
    paired_mse: np.ndarray  # over the samples in which both this estimator and the baseline gave an estimate
    baseline_mse: np.ndarray  # the baseline's, over those same samples

    @property
    def efficiency(self) -> np.ndarray:
        return np.sqrt(divide(self.baseline_mse, self.paired_mse))


def score(
    runs: Runs, baseline: Runs, truth: np.ndarray, sample_size: np.ndarray, *, conditional: bool
) -> Scores:
    """Score each domain; if `conditional`, at each of its (n_samples, n_domains) sample sizes."""
    domain = np.broadcast_to(np.arange(len(truth)), sample_size.shape).ravel()
    cell, n_cells = cross_codes(domain, sample_size.ravel()) if conditional else (domain, len(truth))

    def count(where: np.ndarray) -> np.ndarray:
        return group_sum(where.ravel(), cell, n_cells).astype(int)

    def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return divide(group_sum(np.where(where, values, 0.0).ravel(), cell, n_cells), count(where))

    error, baseline_error = runs.estimate - truth, baseline.estimate - truth
    every, known = np.ones(error.shape, dtype=bool), np.isfinite(error)
    paired = known & np.isfinite(baseline_error)
    interval = known & ~np.isnan(runs.lower) & ~np.isnan(runs.upper)
    # An exact estimate has an interval of no width, which rounding must not make miss.
    slack = 1e-12 * np.abs(truth)
    cell_domain = group_of(cell, n_cells, domain)
    bias, mse = mean(error, known), mean(error**2, known)
    return Scores(
        domain=cell_domain,
        sample_size=mean(sample_size, every),
        samples=count(every),
        estimates=count(known),
        intervals=count(interval),
        bias=bias,
        mse=mse,
        relative_bias=divide(bias, truth[cell_domain]),
        relative_rmse=divide(np.sqrt(mse), np.abs(truth[cell_domain])),
        coverage=mean((runs.lower <= truth + slack) & (truth - slack <= runs.upper), interval),
        estimated_mse=mean(runs.mse, known & np.isfinite(runs.mse)),
        paired_mse=mean(error**2, paired),
        baseline_mse=mean(baseline_error**2, paired),
    )


@dataclass(frozen=True)
class Overall:
    absolute_relative_bias: float
    relative_rmse: float
    efficiency: float
    coverage: float
    missing_estimates: int
    missing_intervals: int


def overall(scores: Scores, chosen: np.ndarray) -> Overall:
    """Averages over the `chosen` domains. Efficiency is the root of the ratio of summed MSEs."""

    def mean(values: np.ndarray) -> float:
        return float(divide(np.nansum(values[chosen]), np.isfinite(values[chosen]).sum()))

    return Overall(
        absolute_relative_bias=mean(np.abs(scores.relative_bias)),
        relative_rmse=mean(scores.relative_rmse),
        efficiency=float(
            np.sqrt(divide(np.array(mean(scores.baseline_mse)), np.array(mean(scores.paired_mse))))
        ),
        coverage=mean(scores.coverage),
        missing_estimates=int((scores.samples - scores.estimates)[chosen].sum()),
        missing_intervals=int((scores.samples - scores.intervals)[chosen].sum()),
    )
