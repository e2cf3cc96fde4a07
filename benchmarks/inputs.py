"""The generated tables on which every contestant is timed."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.linalg import spsolve

CENSUS_AREAS = 200
SURVEY_SIZE = 5_000


def write_areas(folder: Path, count: int, *, spatial: bool = False) -> None:
    """An area table with three covariates; if spatial, with SAR effects on a grid, and its pairs."""
    random = np.random.default_rng(1)
    covariates = random.normal(size=(count, 3))
    effects, variance = random.normal(size=count), random.uniform(0.5, 2, count)
    if spatial:
        width, area = round(count**0.5), np.arange(count)
        right, below = area[(area % width < width - 1) & (area + 1 < count)], area[area + width < count]
        first, second = (
            np.r_[right, below, right + 1, below + width],
            np.r_[right + 1, below + width, right, below],
        )
        weights = sparse.csc_array((1 / np.bincount(first)[first], (first, second)))
        effects = spsolve(sparse.eye_array(count, format="csc") - 0.6 * weights, effects)
        _write(folder, "pairs", pl.DataFrame({"area": first + 1, "neighbour": second + 1}))
    y = 10 + covariates @ [1, -0.5, 0.25] + effects + random.normal(0, np.sqrt(variance))
    table = pl.DataFrame(covariates, schema=["x1", "x2", "x3"])
    _write(folder, "areas", table.with_columns(area=np.arange(1, count + 1), y=y, v=variance))


def write_census(folder: Path, households: int) -> None:
    """A census of six covariates in no order, a survey of four fifths of its areas, and the area means."""
    random = np.random.default_rng(2)
    area = random.integers(1, CENSUS_AREAS + 1, households)
    level = random.normal(0, 0.4, CENSUS_AREAS + 1)[area]
    census = pl.DataFrame(
        {
            "area": area,
            **{f"x{j}": random.normal(level, 1) for j in (1, 2, 3)},
            **{f"x{j}": (random.logistic(level) > 0).astype(np.int64) for j in (4, 5, 6)},
        }
    )
    rows = np.sort(random.choice(np.flatnonzero(area % 5 > 0), SURVEY_SIZE, replace=False))
    survey = census[rows]
    expected = 9.5 + survey.drop("area").to_numpy() @ [0.2, 0.1, -0.1, 0.2, 0.1, -0.15]
    effects = random.normal(0, 0.15, CENSUS_AREAS + 1)[area[rows]]
    y = expected + effects + random.normal(0, 0.5, SURVEY_SIZE)
    _write(folder, "census", census)
    _write(folder, "survey", survey.with_columns(y=y, income=np.exp(y)))
    _write(folder, "means", census.group_by("area").agg(pl.all().mean(), size=pl.len()).sort("area"))


def write_cells(folder: Path, households: int, counts: dict[str, int]) -> None:
    """The same census, with a column for each way to cut it into equal cells that follow the areas."""
    write_census(folder, households)
    rank = pl.col("area").rank("ordinal").cast(pl.Int64) - 1
    cuts = {name: rank * count // households for name, count in counts.items()}
    _write(folder, "census", pl.read_parquet(folder / "census.parquet").with_columns(**cuts))


def _write(folder: Path, name: str, table: pl.DataFrame) -> None:
    table.write_parquet(folder / f"{name}.parquet")
    if table.height <= 250_000:  # the largest that R is given
        table.write_csv(folder / f"{name}.csv")
