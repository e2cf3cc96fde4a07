"""The result of a simulation study."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._results import Tabulated
from pysae_native.evaluation.scores import Runs, Scores, overall, score

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Evaluation(Tabulated):
    """How each estimator did. A score rests on the samples that gave an answer; the others are counted.

    Attributes
    ----------
    table
        One row per estimator (and `group`), with means over the domains: `absolute_relative_bias`,
        `relative_rmse`, `efficiency` (root of the direct estimator's summed MSE over this one's, on the
        samples where both gave an estimate) and `coverage`. Then the samples on which it `failed` or
        `warned`, and the pairs of sample and domain with `missing_estimates` or `missing_intervals`.
    domains
        One row per estimator and domain: `truth, n, samples, estimates, intervals, bias, rmse,
        relative_bias, relative_rmse, efficiency, coverage`, and `estimated_rmse`, the root of the mean of
        the MSEs that the estimator reported; null if that mean is negative.
    conditional
        The same for each domain at each sample size `n` that it had.
    failures
        `estimator, sample, error`.
    """

    domains: pl.DataFrame
    conditional: pl.DataFrame
    failures: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        if "group" not in self.table.columns:
            return {"Estimators": self.table}
        return {
            f"Estimators in {group}": rows.drop("group")
            for (group,), rows in self.table.group_by("group", maintain_order=True)
        }

    def plot(
        self,
        kind: str = "overall",
        *,
        domain: Any = None,
        estimators: Sequence[str] | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> Figure:
        """Draw the study.

        Parameters
        ----------
        kind
            "overall": bias, RMSE and coverage of every domain. "conditional": one domain's bias and RMSE
            against its sample size.
        domain
            For "conditional"; by default the domain of median sample size.
        estimators
            The ones to show; by default all.
        path
            A `.png`, `.svg` or `.pdf` file to save the figure in.
        """
        from pysae_bridge.evaluation._plots import plot_evaluation
        from pysae_bridge.presentation._figure import saved

        return saved(plot_evaluation(self, kind, domain, estimators), path)


def score_tables(
    runs: Mapping[str, Runs],
    baseline: str,
    truth: np.ndarray,
    sample_size: np.ndarray,
    labels: pl.Series,
    groups: tuple[np.ndarray, pl.Series | None],
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The overall, per-domain and conditional tables."""
    codes, group_labels = groups
    summary, by_domain, by_size = [], [], []
    for name, own in runs.items():
        scores = score(own, runs[baseline], truth, sample_size, conditional=False)
        rows = pl.DataFrame([asdict(overall(scores, codes == group)) for group in range(codes.max() + 1)])
        named = [] if group_labels is None else [group_labels.alias("group")]
        summary.append(rows.select(pl.lit(name).alias("estimator"), *named, pl.all()).fill_nan(None))
        by_domain.append(_cells(name, scores, truth, labels))
        by_size.append(
            _cells(name, score(own, runs[baseline], truth, sample_size, conditional=True), truth, labels)
        )
    return pl.concat(summary), pl.concat(by_domain), pl.concat(by_size).cast({"n": pl.Int64})


def _cells(name: str, scores: Scores, truth: np.ndarray, labels: pl.Series) -> pl.DataFrame:
    columns = {
        "estimator": [name] * len(scores.domain),
        "domain": labels.gather(scores.domain),
        "truth": truth[scores.domain],
        "n": scores.sample_size,
        "samples": scores.samples,
        "estimates": scores.estimates,
        "intervals": scores.intervals,
        "bias": scores.bias,
        "rmse": np.sqrt(scores.mse),
        "relative_bias": scores.relative_bias,
        "relative_rmse": scores.relative_rmse,
        "efficiency": scores.efficiency,
        "coverage": scores.coverage,
        "estimated_rmse": np.sqrt(np.where(scores.estimated_mse >= 0, scores.estimated_mse, np.nan)),
    }
    return pl.DataFrame(columns, nan_to_null=True)
