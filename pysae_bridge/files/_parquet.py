"""Parquet files and folders, with the order of their categories."""

from __future__ import annotations

import re
from pathlib import Path

import polars as pl

from pysae_bridge.files._options import ReadOptions


def scan_parquet(path: Path, options: ReadOptions) -> pl.LazyFrame:
    """A lazy frame over one file, or over every Parquet file below a folder."""
    files = _parquet_files(path, options) if path.is_dir() else [path]
    keys: dict[str, list[str]] = {}
    for file in files if path.is_dir() else []:
        for folder in file.relative_to(path).parts[:-1]:
            key, equals, value = folder.partition("=")
            if equals:
                keys.setdefault(key, []).append(value)
    # A folder district=007 holds the code 007, not the number 7.
    partitions = {
        key: pl.Int64 if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in values) else pl.String
        for key, values in keys.items()
    }
    frame = pl.scan_parquet(
        files, glob=False, hive_partitioning=bool(keys), hive_schema=partitions if keys else None
    )
    categorical = [name for name, dtype in frame.collect_schema().items() if dtype == pl.Categorical]
    levels = _declared_levels(files, [name for name in categorical if name not in keys])
    return frame.with_columns(pl.col(name).cast(pl.String).cast(pl.Enum(v)) for name, v in levels.items())


def _parquet_files(folder: Path, options: ReadOptions) -> list[Path]:
    files = [
        file
        for file in folder.rglob("*")
        if file.suffix.lower() in (".parquet", ".pq")
        and file.is_file()
        and not any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
    ]
    if not files:
        raise options.error("it is a folder with no .parquet file in it. Name the file itself.")
    # part-2 comes before part-10, the order in which they were written.
    return sorted(files, key=lambda file: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(file)))


def _declared_levels(files: list[Path], names: list[str]) -> dict[str, list[str]]:
    """pandas and R store a factor's levels, in order, as the column's dictionary, which polars ignores."""
    if not names:
        return {}
    from pyarrow import parquet

    levels: dict[str, dict[str, None]] = {name: {} for name in names}
    for file in files:
        with parquet.ParquetFile(file) as source:
            if "polars" in (source.metadata.created_by or "").lower():
                return {}
            for group in range(source.num_row_groups):
                table = source.read_row_group(group, columns=names)
                for name in names:
                    for chunk in table[name].chunks:
                        levels[name].update(dict.fromkeys(chunk.dictionary.drop_null().to_pylist()))
    return {name: list(values) for name, values in levels.items()}
