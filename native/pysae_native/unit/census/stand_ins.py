"""Making a bootstrap survey part of its bootstrap census when the two tables are not linked.

The surveyed households belong to the population, so their errors enter both an area's estimate and its
true value. A bootstrap that draws them apart overstates the MSE, by about twice the sampling fraction.
Each surveyed household therefore takes the random number of a census household, its *stand-in*, in a
systematic sample of its own cluster or domain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.census import streams
from pysae_native.census.layout import Layout, position_in_run
from pysae_native.unit.model import Sample


@dataclass(frozen=True, eq=False)
class StandIns:
    """Census rows are counted through the cells in block order; arrays run over `surveyed`."""

    layout: Layout
    surveyed: np.ndarray  # rows of the survey whose place has at least as many households in the census
    place_start: np.ndarray  # the first census row of that place
    rank: np.ndarray  # among the place's surveyed households
    step: np.ndarray  # census households for each of those

    @classmethod
    def of(cls, sample: Sample, layout: Layout) -> StandIns:
        places, count = layout.places, sample.groups.count
        place = places.survey_domain if sample.cluster is None else places.survey_cluster
        cells = np.flatnonzero(place >= 0)
        sizes = np.bincount(place[cells], layout.cell_rows[cells], count)
        first_row = np.full(count, layout.cell_rows.sum())
        np.minimum.at(first_row, place[cells], layout.cell_starts[cells])

        own = sample.groups.codes
        surveyed = np.flatnonzero((sizes >= sample.groups.sizes)[own])
        surveyed = surveyed[np.argsort(first_row[own[surveyed]], kind="stable")]
        own = own[surveyed]
        return cls(layout, surveyed, first_row[own], position_in_run(own), (sizes / sample.groups.sizes)[own])

    def rows(self, survey_streams: np.ndarray) -> np.ndarray:
        """The stand-ins (n_streams, n_surveyed), in increasing order. A stream sets the random start."""
        start = (survey_streams[:, None] % np.uint64(1024)) / 1024
        return self.place_start + ((self.rank + start) * self.step).astype(np.int64)

    def keys(self, rows: np.ndarray) -> np.ndarray:
        """The random keys of census rows."""
        cell = np.searchsorted(self.layout.cell_starts, rows, side="right") - 1
        return streams.row_keys(self.layout.cell_key[cell], rows - self.layout.cell_starts[cell])
