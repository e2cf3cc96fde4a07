"""The sampling design, read from the columns that describe it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._labels import index_labels, label_column, label_text
from pysae_bridge._tables import numeric_column, where
from pysae_native.design.groups import cross_codes, group_count, group_of
from pysae_native.design.sample import Design, SingleCluster, SingleClusterError, make_design

Stages: TypeAlias = str | Sequence[str] | None

_REMEDIES = ("error", "adjust", "adjust_zero", "average", "certainty")


def stage_columns(columns: object) -> list[Any]:
    """An option that names one column for each stage of sampling, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def read_weights(frame: pl.DataFrame, name: str, areas: pl.Series | None) -> np.ndarray:
    """A row of weight 0, such as a household with no interview, only keeps its cluster in the design."""
    advice = "Correct these weights, or remove the rows if they are not part of the sample."
    values = numeric_column(frame, name, "weights", areas=areas, sign="non-negative", remedy=advice)
    if not values.any():
        raise InputError(f"weights='{name}' is 0 in every row. Name the column of the survey's weights.")
    return values


def read_design(
    frame: pl.DataFrame,
    *,
    weights: str | np.ndarray | None = None,
    strata: str | None = None,
    cluster: Stages = None,
    fpc: Stages = None,
    single_cluster: str = "error",
    areas: pl.Series | None = None,
) -> Design:
    """The checked design. Without weights they follow from `fpc`, or are all 1. `areas` labels the rows."""
    remedy = cast(SingleCluster, choice("single_cluster", single_cluster, _REMEDIES))
    cluster_names, fpc_names = stage_columns(cluster), stage_columns(fpc)
    if len(fpc_names) > len(cluster_names) + 1:
        raise InputError(
            f"fpc names {len(fpc_names)} stages, but cluster names {len(cluster_names)}. Give one fpc column "
            "for each stage of clusters, and at most one more for the units."
        )
    stratum = None if strata is None else index_labels(label_column(frame, strata, "strata")).codes
    clusters = [index_labels(label_column(frame, name, "cluster")).codes for name in cluster_names]
    owners = [[] if strata is None else [strata]]
    owners += [[*owners[0], *cluster_names[: depth + 1]] for depth in range(len(cluster_names))]

    fractions = []
    outer = np.zeros(frame.height, np.intp) if stratum is None else stratum
    for depth, name in enumerate(fpc_names):
        inner, n_inner = cross_codes(
            outer, clusters[depth] if depth < len(clusters) else np.arange(len(outer))
        )
        sampled = group_count(group_of(inner, n_inner, outer), int(outer.max()) + 1)[outer]
        fractions.append(_fraction(frame, name, outer, sampled, owners[depth]))
        outer = inner
    reach = np.prod([np.ones(frame.height), *fractions], axis=0)
    if weights is None:
        values = 1 / reach
    elif isinstance(weights, np.ndarray):
        values = weights
    else:
        values = read_weights(frame, weights, areas)
    try:
        design = make_design(
            values, strata=stratum, clusters=clusters, fractions=fractions, single_cluster=remedy
        )
    except SingleClusterError as error:
        raise InputError(
            f"{_single(frame, owners, error.stage, error.rows)}, which gives no variance estimate. Merge "
            "each with a similar one, or choose single_cluster='adjust' (conservative), 'average' (the mean "
            "variance of the others) or 'certainty' (it adds no variance)."
        ) from None
    for depth, stage in enumerate(design.stages):
        if stage.single.any():
            rows = np.flatnonzero(stage.single[stage.stratum[stage.cluster]])
            warn(
                f"{_single(frame, owners, depth, rows)}; single_cluster='{remedy}' was applied.", DataWarning
            )
    unseen = (reach == 1) & (values > 1.5)
    if 0 < len(fractions) == len(clusters) and unseen.any():
        warn(
            f"fpc says that every cluster was taken for {where(unseen, areas)}, so these add no variance, "
            "yet their weights exceed 1. If units were sampled within the clusters, add that stage to fpc, "
            f"as in fpc={[*fpc_names, 'units_in_cluster']}.",
            DataWarning,
        )
    return design


def _fraction(
    frame: pl.DataFrame, name: str, stratum: np.ndarray, sampled: np.ndarray, owner: list[str]
) -> np.ndarray:
    """Sampling fractions from a column of fractions (none above 1) or of population counts."""
    values = numeric_column(frame, name, "fpc", sign="positive")
    varies = values != group_of(stratum, int(stratum.max()) + 1, values)[stratum]
    if varies.any():
        raise InputError(
            f"fpc='{name}' must be constant within a stratum, but varies in {_named(frame, owner, varies)}. "
            "Give each row its stratum's number of clusters in the population, and check strata=."
        )
    if values.max() <= 1:
        return values
    if (values < sampled).any():
        raise InputError(
            f"fpc='{name}' is below the number sampled in {_named(frame, owner, values < sampled)}. Give "
            "population counts in all rows, or sampling fractions in all rows."
        )
    return sampled / values


def _named(frame: pl.DataFrame, owner: list[str], rows: np.ndarray) -> str:
    if not owner:
        return "the sample"
    chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
    labels = map("/".join, zip(*(label_text(frame[name].gather(chosen)) for name in owner), strict=True))
    return f"{listing(labels)} of column {'/'.join(map(repr, owner))}"


def _single(frame: pl.DataFrame, owners: list[list[str]], depth: int, rows: np.ndarray) -> str:
    kind = "unit" if depth == len(owners) - 1 else "cluster"
    return f"Only one {kind} was sampled in {_named(frame, owners[depth], rows)}"


def describe_design(strata: str | None, cluster: Stages, fpc: Stages, design: Design) -> str:
    """The design in a line, for a summary."""
    first = design.stages[0]
    parts = [f"{len(design.weights):,} units"]
    if stage_columns(cluster):
        parts.append(f"{len(first.stratum):,} clusters")
    if strata is not None:
        parts.append(f"{len(first.count):,} strata")
    parts.append("without replacement" if stage_columns(fpc) else "no finite-population correction")
    return ", ".join(parts) + (", calibrated" if design.calibrated is not None else "")
