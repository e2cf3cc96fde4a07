"""Checking how the surveyed households were found in the census."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import label_text
from pysae_native.census.blocks import Block
from pysae_native.census.layout import Layout
from pysae_native.census.runner import Runner


def check_links(run: Runner, layout: Layout, ids: pl.Series, survey_domain: np.ndarray) -> int:
    """The number of surveyed households that the census has, each once and in its own domain."""
    rows, domain = map(np.concatenate, zip(*run(_links, None), strict=True))
    found = np.bincount(rows, minlength=len(ids))
    column = f"household_id='{ids.name}'"

    def named(which: np.ndarray) -> str:
        return listing(label_text(ids.filter(which)))

    if (found > 1).any():
        raise InputError(
            f"{column} repeats in the census for {(found > 1).sum():,} surveyed households: "
            f"{named(found > 1)}. Use a column that identifies each household in the whole country."
        )
    moved = np.isin(np.arange(len(ids)), rows[domain != survey_domain[rows]])
    if moved.any():
        raise InputError(
            f"By {column}, {moved.sum():,} households lie in one area in the survey and in another in the "
            f"census: {named(moved)}. Correct the ids or the area codes."
        )
    lost = (found == 0) & np.isin(survey_domain, layout.places.survey_domain)
    if not rows.size:
        raise InputError(
            f"No surveyed household is in the census by {column}; the survey has {named(found == 0)}. Write "
            "the ids alike in both tables, or leave out household_id to predict every household."
        )
    if lost.any():
        warn(
            f"The census lacks {lost.sum():,} of the {len(ids):,} surveyed households by {column}: "
            f"{named(lost)}. They serve for fitting only.",
            DataWarning,
        )
    return int(rows.size)


def _links(block: Block, _: None) -> tuple[np.ndarray, np.ndarray]:
    rows, survey_rows = block.links
    return survey_rows, block.outline.places.survey_domain[
        np.searchsorted(block.starts, rows, side="right") - 1
    ]
