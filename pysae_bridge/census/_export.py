"""Writing the simulated censuses to a Parquet file, a row for each household and draw."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge._progress import Progress
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._outputs import check_outputs
from pysae_native.census.predictor import Predictor

_OWN_COLUMNS = ("row", "draw", "value")


@contextmanager
def export_file(request: Request, census: Any) -> Iterator[Path | None]:
    """The file to write, which takes the name that the user gave only when the whole run has succeeded."""
    if request.export is None:
        yield None
        return
    if Path(request.export).suffix.lower() != ".parquet":
        raise InputError(f"export='{request.export}' must name a file that ends in .parquet.")
    check_outputs(
        [("table", Path(request.export))], [Path(census)] if isinstance(census, str | os.PathLike) else []
    )
    if taken := set(_OWN_COLUMNS) & {*request.columns_of(*request.levels), request.household_size}:
        raise InputError(f"The export has its own column {listing(taken)}. Rename the census's.")
    with atomic_write(request.export, private=True) as temporary:
        yield temporary


def export_censuses(
    path: Path, predictor: Predictor, request: Request, plan: PreparedCensus, progress: Progress
) -> None:
    """Its columns are `row` (in the census, from 0), the levels, the household size, `draw` and `value`."""
    from pyarrow.parquet import ParquetWriter

    layout, stacks = plan.loader.layout, list(predictor.censuses())
    progress.stage(
        "Exporting", int(layout.block_rows.sum()) * sum(len(models) * n for models, _, n in stacks)
    )
    codes = layout.cell_groups - layout.cell_groups.min(axis=0)
    areas = pl.DataFrame(
        {
            labels.name: labels.gather(codes[:, j])
            for j, (name, level) in enumerate(plan.levels.items())
            for labels in (level.labels.alias(name), *plan.parts[name])
        }
    )
    with ExitStack() as stack:
        writer, before = None, 0
        for models, streams, draws in stacks:
            for numbers, part in predictor.engine.households(models, draws, streams):
                columns = {"row": part.row.astype(np.int64), **areas[part.cell].to_dict()}
                if request.household_size is not None:
                    columns[request.household_size] = part.size
                table = pl.concat([pl.DataFrame(columns)] * len(numbers)).with_columns(
                    draw=np.repeat(np.array(numbers) + before + 1, part.row.size), value=part.values.ravel()
                )
                arrow = table.to_arrow()
                writer = writer or stack.enter_context(ParquetWriter(path, arrow.schema))
                writer.write_table(arrow)
            before += len(models) * draws
