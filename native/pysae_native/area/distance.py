"""Area effects whose correlation falls with the distance between the areas."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pysae_native.area.blocks import Blocks
from pysae_native.area.patterns import Decay
from pysae_native.errors import InputError

MAX_AREAS = 4_000


class DistanceDecay(Blocks):
    """G_ij = A exp(-distance_ij / range), for `points` (areas, 2) on a plane: one dense block.

    `sampling_variance` is (areas,), and NaN where unsampled.
    """

    def __init__(self, sampling_variance: np.ndarray, points: np.ndarray) -> None:
        if len(points) > MAX_AREAS:
            raise InputError(
                f"Correlation by distance needs dense area-by-area matrices, and takes at most {MAX_AREAS:,} "
                f"areas, not {len(points):,}. Use neighbours= instead, which is sparse."
            )
        super().__init__(np.diag(sampling_variance)[None], Decay(cdist(points, points)))
