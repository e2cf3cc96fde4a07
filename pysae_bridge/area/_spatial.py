"""From neighbours or coordinates, matched by label, to a covariance structure."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import DataWarning, InputError, collect_warnings, listing, warn
from pysae_bridge._labels import find_labels, index_labels, match_labels
from pysae_bridge._tables import numeric_column
from pysae_bridge.files._neighbours import has_polygons, read_neighbours
from pysae_native.area.distance import DistanceDecay
from pysae_native.area.spatial import Neighbourhood, Spatial

_DEGREES = re.compile(r"(?<![a-z])(lat|lon|long|lng|latitude|longitude)(?![a-z])", re.IGNORECASE)
_ON_THEIR_OWN = "Their effects do not depend on those of others."
_ADD_THEM = "Add them to data, with an empty direct estimate if they are unsampled, or remove their links."


def neighbour_links(
    neighbours: Any,
    labels: pl.Series,
    parts: Sequence[pl.Series] = (),
    *,
    drop_unknown: bool = False,
    remedy: str = _ADD_THEM,
) -> sparse.csr_array:
    """The weight of each link between the areas `labels`.

    A pair without a weight counts in both directions. Weighted links are taken as listed, unless none is
    listed both ways. For crossed domains, `parts` has the values of their columns. The links may then name
    the areas of the first column, and join the domains that agree in all the others.
    """
    if (isinstance(neighbours, np.ndarray) and neighbours.shape[1:] == (len(labels),)) or sparse.issparse(
        neighbours
    ):
        raise InputError(
            "neighbours is a matrix without labels, and areas are never matched by position. Pass pairs of "
            "labels, or read_neighbours(matrix, labels=...) of a dense matrix with the areas in its order."
        )
    with collect_warnings(quiet=True) as raised:
        pairs = _read_pairs(neighbours, [part.name for part in parts] or [labels.name])
    for warning in raised:
        if "have no neighbour" not in str(warning):
            warn(str(warning), type(warning))
    if pairs.is_empty():
        raise InputError("neighbours holds no link between two areas. List the pairs of adjoining areas.")
    named = pl.concat([pairs["domain"], pairs["neighbour"].alias("domain")])
    if not parts or (find_labels(named, labels) >= 0).any():
        return _links(pairs, named, labels, drop_unknown, remedy)
    places = index_labels(parts[0])
    if (find_labels(named, places.labels) < 0).all():
        raise InputError(
            f"neighbours names {listing(named.unique(maintain_order=True), 3)}, which are not in "
            f"'{parts[0].name}', the first of the crossed columns. Put the column of these areas first in "
            f"domain=, or link whole labels such as '{labels[0]}'."
        )
    groups = Crossing(tuple(part.name for part in parts[1:])).index(pl.DataFrame(parts[1:]))
    links = _links(pairs, named, places.labels, drop_unknown, remedy)
    rows = groups.codes.astype(np.int64) * len(places) + places.codes
    return sparse.kron(sparse.eye_array(len(groups)), links, format="csr")[rows][:, rows]


def links_whole_labels(neighbours: Any, labels: pl.Series, columns: Sequence[str]) -> bool:
    """Whether the neighbours name crossed domains, and not the areas of their first column."""
    with collect_warnings(quiet=True):
        return bool((find_labels(_read_pairs(neighbours, [*columns])["domain"], labels) >= 0).any())


def _read_pairs(neighbours: Any, columns: list[str]) -> pl.DataFrame:
    """Polygons are labelled by all the columns of the domain if they have them, and else by the first."""
    if not has_polygons(neighbours):
        return read_neighbours(neighbours)
    if len(columns) > 1:
        with suppress(InputError):  # Any fault but an absent column is raised again below.
            return read_neighbours(neighbours, domain=columns)
    return read_neighbours(neighbours, domain=columns[0])


def _links(
    pairs: pl.DataFrame, named: pl.Series, labels: pl.Series, drop_unknown: bool, remedy: str
) -> sparse.csr_array:
    """`named` has the first area of every pair, and then the second."""
    if drop_unknown and (unknown := find_labels(named, labels) < 0).any():
        warn(
            f"Dropped the links of {listing(named.filter(unknown))}, which have no value in data.",
            DataWarning,
        )
        kept = ~(unknown[: pairs.height] | unknown[pairs.height :])
        pairs, named = pairs.filter(kept), named.filter(np.tile(kept, 2))
    ends = match_labels(named, labels, source="neighbours", target="data", remedy=remedy).reshape(2, -1)
    weighted = "weight" in pairs.columns
    weights = pairs["weight"].to_numpy() if weighted else np.ones(pairs.height)
    links = sparse.csr_array((weights, (ends[0], ends[1])), shape=(len(labels), len(labels)))
    if not weighted or not links.multiply(links.T).nnz:
        links = links.maximum(links.T).tocsr()
    return links


def row_standardised(links: sparse.csr_array, labels: pl.Series, consequence: str) -> sparse.csr_array:
    """Weights that sum to 1 in each row. An island keeps a row of zeros, and is named in a warning."""
    totals = links.sum(axis=1)
    warn_of_islands(totals == 0, labels, consequence)
    return sparse.diags_array(1 / np.where(totals == 0, 1.0, totals)) @ links


def warn_of_islands(islands: np.ndarray, labels: pl.Series, consequence: str = _ON_THEIR_OWN) -> None:
    if islands.any():
        warn(
            f"{islands.sum():,} of {islands.size:,} areas have no neighbour: "
            f"{listing(labels.filter(islands))}. {consequence} If they are not islands, add their links to "
            "neighbours.",
            DataWarning,
        )


def neighbourhood(neighbours: Any, labels: pl.Series, parts: Sequence[pl.Series]) -> Neighbourhood:
    links = neighbour_links(neighbours, labels, parts)
    return Neighbourhood(row_standardised(links, labels, _ON_THEIR_OWN))


def neighbour_structure(
    neighbours: Any, labels: pl.Series, sampling_variance: np.ndarray, parts: Sequence[pl.Series]
) -> Spatial:
    """SAR effects for the areas `labels`."""
    return Spatial.of_areas(sampling_variance, neighbourhood(neighbours, labels, parts))


def distance_structure(
    frame: pl.DataFrame, coordinates: Sequence[str], labels: pl.Series, sampling_variance: np.ndarray
) -> DistanceDecay:
    """Effects correlated by the distance between the points in two columns of `frame`."""
    if isinstance(coordinates, str) or not isinstance(coordinates, Sequence) or len(coordinates) != 2:
        raise InputError(f"coordinates must name two columns, such as ('x', 'y'), but is {coordinates!r}.")
    if coordinates[0] == coordinates[1]:
        raise InputError(f"coordinates names {coordinates[0]!r} twice. Name the columns of both axes.")
    points = np.column_stack(
        [numeric_column(frame, name, "coordinates", areas=labels) for name in coordinates]
    )
    if len(np.unique(points[~np.isnan(sampling_variance)], axis=0)) < 3:
        raise InputError(
            f"The coordinates {listing(coordinates)} put the sampled areas at fewer than three places. Give "
            "each area its own point, such as its centroid."
        )
    if any(_DEGREES.search(name) for name in coordinates) and np.abs(points).max() <= 360:
        warn(
            f"The coordinates {listing(coordinates)} look like degrees, but distances are measured on a "
            "plane. Project them first, to metres for example.",
            DataWarning,
        )
    return DistanceDecay(sampling_variance, points)
