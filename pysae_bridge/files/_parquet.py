"""Parquet and Arrow files, with the order of their categories and the value labels that R gave them."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from pysae_bridge._frames import EXTENSION_TYPES
from pysae_bridge.files._folders import parquet_parts, partition_types
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._r_data import with_attributes
from pysae_bridge.files._r_format import RObject, parse_r
from pysae_bridge.files._typed import finished


@dataclass(frozen=True, eq=False)
class Columnar:
    """The chosen columns of a file, not yet read, and the R attributes of those that have any."""

    frame: pl.LazyFrame
    attributes: Mapping[str, RObject]
    options: ReadOptions

    @property
    def is_final(self) -> bool:
        """Whether `frame` is the table as it stands, so that polars can read it alone."""
        return not (self.attributes or self.options.text or self.options.missing_values)

    def batches(self, cells: int | None) -> Iterator[pl.DataFrame]:
        if self.is_final:
            yield self.frame.collect()
        elif cells is None:
            yield self._finish(self.frame.collect())
        else:
            rows = max(cells // len(self.frame.collect_schema()), 1)
            yield from map(self._finish, self.frame.collect_batches(chunk_size=rows))

    def _finish(self, table: pl.DataFrame) -> pl.DataFrame:
        def column(name: str) -> pl.Series:
            if name in self.attributes:
                return with_attributes(table[name], self.attributes[name], self.options)
            return finished(table[name], self.options)

        return self.options.build(table.columns, column)


def open_parquet(source: Path | bytes, options: ReadOptions) -> Columnar:
    """One file, or every Parquet file below a folder."""
    folder = source if isinstance(source, Path) and source.is_dir() else None
    files: list[Any] = parquet_parts(folder, options) if folder else [source]
    stored = pl.scan_parquet(files[0], glob=False, hive_partitioning=False).collect_schema()
    options.check_unused("Parquet", "sheet", "skip_rows", "separator", "decimal", "encoding")
    keys = partition_types(folder, files, stored) if folder else {}
    chosen = options.chosen(list(dict.fromkeys([*stored, *keys])))
    # The parts of a folder may differ in columns that are not used.
    narrowed = len(files) > 1 and (options.columns is not None or options.use is not None)
    kept = {name: dtype for name, dtype in stored.items() if name in chosen or name in keys}
    frame = pl.scan_parquet(
        files,
        glob=False,
        hive_partitioning=bool(keys),
        hive_schema=keys or None,
        extra_columns="ignore" if narrowed else "raise",
        schema=kept if narrowed and kept else None,
    )
    factors = [name for name in chosen if stored.get(name) == pl.Categorical]
    return _columnar(frame, chosen, _levels(_parquet_chunks(files, factors)), options)


def open_arrow(data: bytes, options: ReadOptions) -> Columnar:
    """An Arrow file, also known as Feather."""
    import pyarrow as pa
    from pyarrow import feather

    try:
        stored = pa.ipc.open_file(data).schema
        chosen = options.chosen(stored.names)
        table = feather.read_table(pa.BufferReader(data), columns=chosen)
        table.validate(full=True)
        frame = pl.DataFrame(table)
    except (pa.ArrowException, UnicodeError, pl.exceptions.PanicException) as error:
        raise options.error(f"it cannot be opened as an Arrow file ({error}).") from error
    options.check_unused("an Arrow file", "sheet", "skip_rows", "separator", "decimal", "encoding")
    # The dictionary of a polars Categorical is in no particular order.
    factors = [
        field.name
        for field in table.schema
        if pa.types.is_dictionary(field.type) and not any(k.startswith(b"_PL_") for k in field.metadata or ())
    ]
    levels = _levels((name, chunk) for name in factors for chunk in table[name].chunks)
    return _columnar(frame.lazy(), chosen, levels, options)


def _columnar(
    frame: pl.LazyFrame, chosen: Sequence[str], levels: Mapping[str, list[str]], options: ReadOptions
) -> Columnar:
    schema: Mapping[str, Any] = frame.collect_schema()
    position = {name: j for j, name in enumerate(schema)}
    columns, attributes = [], {}
    for name in chosen:
        column, dtype = pl.nth(position[name]), schema[name]  # polars reads a name such as ^a$ as a pattern.
        if isinstance(dtype, EXTENSION_TYPES) and schema[name].ext_name() == "arrow.r.vctrs":
            column = column.ext.storage()
            with suppress(ValueError):  # The codes can be used without their labels.
                attributes[name] = parse_r((schema[name].ext_metadata() or "").encode())
        if name in levels and dtype == pl.Categorical:
            column = column.cast(pl.String).cast(pl.Enum(levels[name]))
        columns.append(column)
    return Columnar(frame.select(columns), attributes, options)


def _parquet_chunks(files: Sequence[Any], names: list[str]) -> Iterator[tuple[str, Any]]:
    if not names:
        return
    from pyarrow import parquet

    def opened(file: Any) -> Any:
        return parquet.ParquetFile(io.BytesIO(file) if isinstance(file, bytes) else file)

    for file in files:
        with opened(file) as source:
            if "polars" in (source.metadata.created_by or "").lower():
                return
    for file in files:
        with opened(file) as source:
            for group in range(source.num_row_groups):
                table = source.read_row_group(group, columns=names)
                yield from ((name, chunk) for name in names for chunk in table[name].chunks)


def _levels(chunks: Iterable[tuple[str, Any]]) -> dict[str, list[str]]:
    """pandas and R store a factor's levels, in order, as the column's dictionary, which polars ignores."""
    levels: dict[str, dict[str, None]] = {}
    for name, chunk in chunks:
        levels.setdefault(name, {}).update(dict.fromkeys(chunk.dictionary.drop_null().to_pylist()))
    return {name: list(values) for name, values in levels.items()}
