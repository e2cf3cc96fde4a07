"""Which polygons touch, allowing for the gaps that digitised borders have."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge._labels import index_labels
from pysae_bridge.files._extras import require
from pysae_bridge.files._shapes import Shapes

# A gap below this share of an area's width, along a stretch of border, is more likely a flaw than a strait.
_NARROW = 1e-3


def touching(
    shapes: Shapes, contiguity: str, tolerance: float | None
) -> tuple[pl.Series, np.ndarray, np.ndarray]:
    """The areas, and the positions among them of both ends of each link, in both directions."""
    shapely = require("shapely", "maps")
    geometries = shapely.make_valid(shapes.geometries)
    areas, tree = index_labels(shapes.labels), shapely.STRtree(geometries)

    def within(distance: float) -> np.ndarray:
        pairs = tree.query(geometries, predicate="dwithin", distance=distance)
        return pairs[:, areas.codes[pairs[0]] < areas.codes[pairs[1]]]

    def along_a_border(pairs: np.ndarray, distance: np.ndarray | float, stretch: float) -> np.ndarray:
        """Those that stay this close for longer than they would at a corner."""
        margins = shapely.buffer(geometries[pairs[1]], 2 * distance, quad_segs=1)
        return pairs[
            :, shapely.length(shapely.intersection(geometries[pairs[0]], margins)) > stretch * distance
        ]

    def keys(pairs: np.ndarray) -> np.ndarray:
        return areas.codes[pairs[0]] * len(areas) + areas.codes[pairs[1]]

    # Borders that were stored twice differ in their last digits.
    rounding = 1e-9 * float(np.abs(shapely.total_bounds(geometries)).max())
    links = near = within(max(tolerance or 0, rounding))
    if contiguity == "rook":
        links = along_a_border(near, rounding, 1000)
        if tolerance:
            links = np.hstack([links, along_a_border(near, tolerance, 30)])
    if tolerance is None:
        widths = np.sqrt(shapely.area(geometries))
        apart = within(_NARROW * float(np.median(widths)))
        apart = apart[:, ~np.isin(keys(apart), keys(near))]
        apart = along_a_border(apart, _NARROW * np.minimum(*widths[apart]), 100)
        if apart.size:
            widest = shapely.distance(*geometries[apart]).max()
            first, second = shapes.labels.gather(apart[:, 0])
            warn(
                f"{np.unique(keys(apart)).size:,} pair(s) of areas (first: '{first}' and '{second}') run "
                f"side by side but do not touch, so they are no neighbours. The gaps are up to {widest:.2g} "
                f"map units: read_neighbours(tolerance={2 * widest:.1g}) joins them, and tolerance=0 keeps "
                "them apart.",
                DataWarning,
            )
    return areas.labels, areas.codes[links.ravel()], areas.codes[links[::-1].ravel()]
