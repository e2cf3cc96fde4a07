"""A table too large for memory: converted once, batch by batch, and then read as often as a run needs."""

from __future__ import annotations

import io
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from pysae_bridge._columns import require_columns
from pysae_bridge._errors import InputError, collect_warnings, warn
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._packing import scratch_file


class _Spool:
    """Batches in a nameless temporary file, which is closed when nothing refers to it any more."""

    def __init__(self) -> None:
        self.file = scratch_file()
        weakref.finalize(self, self.file.close)
        self.lock = threading.Lock()
        self.spans: list[tuple[int, int]] = []
        self.schema: dict[str, Any] = {}

    def add(self, batch: pl.DataFrame) -> None:
        data = io.BytesIO()
        batch.write_ipc(data, compression="lz4")
        try:
            self.spans.append((self.file.tell(), self.file.write(data.getbuffer())))
            self.file.flush()
        except OSError as error:
            raise InputError(
                f"A table of this size is converted in the scratch folder '{tempfile.gettempdir()}', where "
                f"writing failed: {error.strerror}. Free some space, or name another folder in the "
                "environment variable TMPDIR."
            ) from error

    def read(
        self, columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        """The batches, as polars asks for them."""
        names = list(self.schema) if columns is None else columns
        for start, size in self.spans:
            with self.lock:
                self.file.seek(start)
                data = self.file.read(size)
            stored = pl.read_ipc(data, columns=names if names and predicate is None else list(self.schema))
            batch = pl.DataFrame([_as_type(column, self.schema[column.name]) for column in stored])
            if rows is not None:
                batch, rows = batch.head(rows), max(rows - batch.height, 0)
            batch = batch if predicate is None else batch.filter(predicate)
            yield batch[names] if names else batch
            if rows == 0:
                return


def spooled(batches: Callable[[ReadOptions], Iterator[pl.DataFrame]], options: ReadOptions) -> pl.LazyFrame:
    """A lazy frame over the batches, in which each column has the type that suits all of them.

    If a later batch shows that a column is text, or only partly labelled, the conversion starts again.
    """
    notes: dict[str, Warning] = {}
    while True:
        with collect_warnings(quiet=True) as raised:
            outcome = _convert(batches(options), options)
        # Each batch repeats a column's warning with its own counts and rows.
        for warning in raised:
            notes.setdefault(_subject(str(warning)), warning)
        if isinstance(outcome, _Spool):
            break
        options = outcome
    for note in notes.values():
        warn(str(note), type(note))  # type: ignore[arg-type]
    return register_io_source(outcome.read, schema=outcome.schema)


def _subject(message: str) -> str:
    return re.sub(r"(?<= )[0-9][0-9,]*", "", message.partition("(")[0])


def _convert(batches: Iterator[pl.DataFrame], options: ReadOptions) -> _Spool | ReadOptions:
    """The spool; or the options with which to try again."""
    spool, filled = _Spool(), set()
    for batch in batches:
        if not spool.spans:
            spool.schema = dict(batch.schema)
            # Say so at once, not after the whole file.
            required = sorted(options.use.required) if options.use else []
            require_columns(batch, required, "An option or the formula", f"'{options.name}'")
        # A column that the call does not need is left out of a batch in which it cannot be read.
        spool.schema = {name: dtype for name, dtype in spool.schema.items() if name in batch.columns}
        for name, earlier in spool.schema.items():
            dtype = batch.schema[name]
            if batch[name].null_count() == batch.height:
                continue
            if name not in filled or dtype == earlier:
                spool.schema[name] = dtype
            elif dtype.is_numeric() and earlier.is_numeric():
                # Float32 marks codes that may be rounded, and the mark must stay.
                spool.schema[name] = pl.Float32 if pl.Float32 in (dtype, earlier) else pl.Float64
            elif pl.Enum in (dtype, earlier) and name not in options.unlabelled:
                return replace(options, unlabelled=(*options.unlabelled, name))
            elif name not in options.text:
                return replace(options, text=(*options.text, name))
            filled.add(name)
        spool.add(batch)
    return spool


def _as_type(column: pl.Series, dtype: Any) -> pl.Series:
    if column.dtype == dtype:
        return column
    if column.null_count() == len(column):
        return pl.repeat(None, len(column), dtype=dtype, eager=True).alias(column.name)
    return column.cast(dtype)
