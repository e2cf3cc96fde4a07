"""The sampling design: weights, and the strata and clusters of each stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pysae_native.design.calibration import CalibrationDistance
from pysae_native.design.groups import cross_codes, divide, group_of
from pysae_native.errors import InputError

SingleCluster = Literal["error", "adjust", "average", "certainty"]


class SingleClusterError(InputError):
    """Strata with one sampled cluster. `rows` holds one row of each; `stage` counts from 0."""

    def __init__(self, stage: int, rows: np.ndarray) -> None:
        super().__init__(f"{len(rows)} strata have one sampled cluster at stage {stage + 1}.")
        self.stage = stage
        self.rows = rows


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of sampling. The strata of a later stage are the clusters of the stage before."""

    cluster: np.ndarray  # (n,) cluster of each unit
    stratum: np.ndarray  # (n_clusters,) stratum of each cluster
    count: np.ndarray  # (n_strata,) sampled clusters
    share: np.ndarray  # (n_strata,) 1 - sampling fraction, times the fractions of the earlier stages
    single: np.ndarray  # (n_strata,) one cluster was sampled out of several
    remedy: SingleCluster

    @property
    def scale(self) -> np.ndarray:
        """What multiplies each stratum's sum of squares: share * count / (count - 1)."""
        alone = self.share if self.remedy == "adjust" else 0.0
        return np.where(self.count > 1, self.share * self.count / np.maximum(self.count - 1, 1), alone)


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What the weights were calibrated on, so that variances can come from the residuals."""

    x: np.ndarray  # (n, p)
    instrument: np.ndarray  # (n, p) x divided by the model's variance
    base_weights: np.ndarray  # (n,)
    group: np.ndarray  # (n,) each group met its own totals
    n_groups: int
    distance: CalibrationDistance


@dataclass(frozen=True, eq=False)
class Design:
    weights: np.ndarray  # (n,)
    stages: tuple[Stage, ...]
    calibrated: Calibrated | None = None


def make_design(
    weights: np.ndarray,
    *,
    strata: np.ndarray | None = None,
    clusters: Sequence[np.ndarray] = (),
    fractions: Sequence[np.ndarray] = (),
    single_cluster: SingleCluster = "error",
) -> Design:
    """Describe a stratified multistage sample. Every array is (n,); codes are non-negative integers.

    `clusters` and `fractions` (sampling fractions, constant within a stratum) go stage by stage.
    Cluster codes may repeat from one stratum to the next. A stage with a fraction and no clusters
    samples units. A stage with no fraction is taken as drawn with replacement; it then carries the
    variance of all later stages, which are not needed (Särndal, Swensson and Wretman 1992, 4.3-4.5).

    A stratum with one cluster out of several has no variance estimate. `single_cluster` says what to do:
    raise `SingleClusterError`, measure the cluster's deviation from zero ("adjust"), give the stratum
    the mean variance of the others ("average"), or let it add nothing ("certainty").
    """
    n = len(weights)
    outer, n_outer = cross_codes(np.zeros(n, np.intp), np.zeros(n, np.intp) if strata is None else strata)
    reach = np.ones(n)
    stages = []
    for depth in range(max(1, min(len(clusters), len(fractions) + 1), len(fractions))):
        cluster, n_clusters = (
            cross_codes(outer, clusters[depth]) if depth < len(clusters) else (np.arange(n), n)
        )
        fraction = fractions[depth] if depth < len(fractions) else np.zeros(n)
        stratum = group_of(cluster, n_clusters, outer)
        row = group_of(outer, n_outer, np.arange(n))
        count = np.bincount(stratum, minlength=n_outer)
        share = reach[row] * (1 - fraction[row])
        single = (count == 1) & (share != 0)
        if single_cluster == "error" and single.any():
            raise SingleClusterError(depth, row[single])
        stages.append(Stage(cluster, stratum, count, share, single, single_cluster))
        outer, n_outer, reach = cluster, n_clusters, reach * fraction
    return Design(weights, tuple(stages))


def poisson_design(weights: np.ndarray) -> Design:
    """Units drawn independently with probability 1 / w, so that a total has variance Σ w (w - 1) y²."""
    units = np.arange(len(weights))
    return make_design(
        weights, strata=units, fractions=[divide(np.ones(1), weights, 1.0)], single_cluster="adjust"
    )
