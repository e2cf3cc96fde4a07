"""A folder of Parquet files: which files are its parts, and the columns that its subfolders stand for."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge.files._options import ReadOptions

_PART = re.compile(r"(?i)\.(parquet|parq|pq|pqt)(\.(gzip|gz|snappy|zstd|zst|lz4|brotli|br))?$")
# What Spark, Dask, pyarrow and file managers leave in a folder. None of it holds rows.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|\..*\.crc|\._.*|\.DS_Store|\.git(keep|ignore)"
    r"|Thumbs\.db|desktop\.ini"
)
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def parquet_parts(folder: Path, options: ReadOptions) -> list[Path]:
    """The parts, in the order in which they were written. Any other file is named in a warning."""
    parts, others = [], []
    for file in files_below(folder, options):
        if _BOOKKEEPING.fullmatch(file.name):
            continue
        *folders, name = file.relative_to(folder).parts
        hidden = name.startswith((".", "_")) or any(
            f.startswith((".", "_")) and "=" not in f for f in folders
        )
        # Hive gives its parts no suffix. A copy such as part.parquet.bak would count its rows twice.
        if not hidden and (_PART.search(name) or (not file.suffix and _begins_as_parquet(file))):
            parts.append(file)
        else:
            others.append(file.relative_to(folder).as_posix())
    if not parts:
        raise options.error("it is a folder with no .parquet file in it. Name the file itself.")
    if others:
        warn(
            f"{len(others):,} file(s) in '{options.name}' were left out, being hidden or not named as "
            f"Parquet files: {listing(sorted(others), 10)}. If they hold rows of the table, save them as "
            ".parquet; otherwise move them elsewhere.",
            DataWarning,
        )
    # part-2 comes before part-10.
    return sorted(parts, key=lambda file: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(file)))


def files_below(folder: Path, options: ReadOptions, seen: dict[str, Path] | None = None) -> Iterator[Path]:
    """Every file below the folder, also through links. Nothing may be reached twice, or not at all."""
    seen = {} if seen is None else seen
    for entry in sorted(folder.iterdir()):
        if not entry.exists():
            raise options.error(f"the link '{entry}' leads nowhere. Mount its disk, or remove the link.")
        if entry.is_dir() or _PART.search(entry.name):
            first = seen.setdefault(os.path.realpath(entry), entry)
            if first != entry:
                raise options.error(f"'{entry}' is '{first}' again, through a link. Remove one of them.")
        if entry.is_dir():
            yield from files_below(entry, options, seen)
        else:
            yield entry


def _begins_as_parquet(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as source:
        return source.read(4) == b"PAR1"


def partition_types(folder: Path, files: Sequence[Path], stored: Mapping[str, Any]) -> dict[str, Any]:
    """The type of each column that subfolders such as district=007 give; `stored` is the files' schema."""
    keys: dict[str, set[str]] = {}
    for file in files:
        for name in file.relative_to(folder).parts[:-1]:
            key, equals, value = name.partition("=")
            if equals:
                keys.setdefault(key, set()).add(value)
    # Files that hold the keys themselves know their types best.
    if set(keys) <= set(stored):
        return {}
    return {key: stored.get(key) or _key_type(values - {_NULL_KEY, ""}) for key, values in keys.items()}


def _key_type(values: set[str]) -> Any:
    """A folder district=007 holds the code 007, not the number 7."""
    forms = {
        pl.Int64: r"0|-?[1-9][0-9]{0,17}",
        pl.Boolean: r"(?i)true|false",
        pl.Float64: r"(0|-?[1-9][0-9]{0,14})\.0",  # pandas writes whole numbers so if some are missing.
    }
    fitting = (dtype for dtype, form in forms.items() if all(re.fullmatch(form, value) for value in values))
    return next(fitting, pl.String)
