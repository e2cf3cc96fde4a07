"""The sampling design: weights, and the strata and clusters of each stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pysae_native.design.calibration import CalibrationDistance
from pysae_native.design.groups import cross_codes, divide, group_of
from pysae_native.design.linear import Covariates
from pysae_native.design.replicate_weights import ReplicateDesign
from pysae_native.errors import InputError

SingleCluster = Literal["error", "adjust", "adjust_zero", "average", "certainty"]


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
        alone = self.share if self.remedy in ("adjust", "adjust_zero") else 0.0
        return np.where(self.count > 1, self.share * self.count / np.maximum(self.count - 1, 1), alone)

    @property
    def centres_single(self) -> bool:
        """Whether there is a lone cluster that is measured from the mean of all clusters."""
        return self.remedy == "adjust" and bool(self.single.any())


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What the weights were calibrated on, so that variances can come from the residuals."""

    x: Covariates  # (n, p)
    instrument: Covariates  # (n, p) x divided by the model's variance
    base_weights: np.ndarray  # (n,)
    group: np.ndarray  # (n,) each group met its own totals
    n_groups: int
    distance: CalibrationDistance


@dataclass(frozen=True, eq=False)
class Design:
    weights: np.ndarray  # (n,)
    stages: tuple[Stage, ...]
    calibrated: Calibrated | None = None
    replicates: ReplicateDesign | None = None  # these give the variances; the stages only count clusters
    pairs: np.ndarray | None = None  # (n, n) so does this matrix K, as z'K z


@dataclass(frozen=True, eq=False)
class Shared:
    """The part of a domain's scores that reaches outside it, through something estimated on a larger group.

    Domain d gains loading[d] · scores[k] for every unit k of the group parent[d], which contains it.
    """

    scores: np.ndarray  # (n, q)
    loading: np.ndarray  # (n_domains, q)
    group: np.ndarray  # (n,) -1 for a unit of no group
    parent: np.ndarray  # (n_domains,)

    @property
    def n_groups(self) -> int:
        return int(max(self.group.max(), self.parent.max())) + 1

    @classmethod
    def national(cls, scores: np.ndarray, loading: np.ndarray) -> Shared:
        return cls(scores, loading, np.zeros(len(scores), np.intp), np.zeros(len(loading), np.intp))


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
    raise `SingleClusterError`, measure the cluster's deviation from the mean of all clusters ("adjust") or
    from zero ("adjust_zero"), give the stratum the mean variance of the others ("average"), or let it add
    nothing ("certainty"). At a later stage a lone unit is its cluster's mean, so "adjust" adds nothing.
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
        remedy = "certainty" if depth and single_cluster == "adjust" else single_cluster
        stages.append(Stage(cluster, stratum, count, share, single, remedy))
        outer, n_outer, reach = cluster, n_clusters, reach * fraction
    return Design(weights, tuple(stages))


def poisson_design(weights: np.ndarray) -> Design:
    """Units drawn independently with probability 1 / w, so that a total has variance Σ w (w - 1) y²."""
    units = np.arange(len(weights))
    return make_design(
        weights, strata=units, fractions=[divide(1.0, weights, 1.0)], single_cluster="adjust_zero"
    )


def pair_matrix(joint: np.ndarray, *, sen_yates_grundy: bool) -> np.ndarray:
    """The matrix K of the variance z'K z, from (n, n) joint inclusion probabilities.

    With Δ = 1 - π_k π_l / π_kl, Horvitz and Thompson's form is Σ Σ Δ z_k z_l, and that of Sen, Yates and
    Grundy, for samples of fixed size, is -½ Σ Σ Δ (z_k - z_l)².
    """
    single = np.diag(joint)
    delta = 1 - np.outer(single, single) / joint
    if sen_yates_grundy:
        delta[np.diag_indices(len(delta))] -= delta.sum(axis=1)
    return delta
