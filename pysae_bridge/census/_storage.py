"""Keeping the blocks of a census on this machine: in memory if they are small, else in a scratch folder."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._signals import unwinding_on_signals
from pysae_bridge.census._reader import Coder
from pysae_bridge.census._source import Source
from pysae_bridge.census._tabulation import changed_error
from pysae_bridge.files._atomic import OWNER_ONLY
from pysae_native.census.blocks import Block, Fields, deal, pool_alike, put_in_order
from pysae_native.census.layout import Layout
from pysae_native.census.runner import Runner, Threads

T = TypeVar("T")

#: Blocks that would take more bytes than this go to disk.
MEMORY_LIMIT = 400 << 20
# Beside its records, a block in use keeps about five numbers for each household.
_WORKING_FIELDS = 5


@dataclass(frozen=True, eq=False)
class Loader:
    """Everything needed to turn batches of census rows into records."""

    coder: Coder
    fields: Fields
    layout: Layout

    def read(
        self, batch: pl.DataFrame, blocks: range | None = None
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Records by block, and the count, sum and sum of squares of each covariate, (3, p).

        With `blocks`, the records are theirs alone, and the sums are over the classes that begin there.
        """
        classes, design, others = self.coder.code(batch)
        counts = others[-1] if "count" in self.fields.extras else None
        if blocks is not None:
            home = self.layout.cell_block[self.layout.class_start[classes]]
            counts = ((home >= blocks.start) & (home < blocks.stop)) * (1.0 if counts is None else counts)
        dealt, moments = deal(design, others, classes, counts, self.fields, self.layout)
        if blocks is not None:
            dealt = {index: records.copy() for index, records in dealt.items() if index in blocks}
        return dealt, moments

    def assemble(self, index: int, pieces: list[np.ndarray]) -> Block:
        outline, extras = self.layout.outline(index), self.fields.extras
        pieces = pieces or [np.empty((self.fields.width, 0))]
        if "row" in extras:
            # Rows that are alike in all else then get their draws in the order of the table.
            records = np.concatenate(pieces, axis=1)
            pieces = [records[:, np.argsort(records[extras.index("row") - len(extras) - 2])]]
        ordered = put_in_order(pieces, outline)
        return Block(*(pool_alike(*ordered) if "count" in extras else ordered), self.fields, outline)

    def check_count(self, moments: np.ndarray) -> None:
        if not np.isclose(moments[0, 0], self.coder.classes.counts.sum(), rtol=1e-11, atol=0):
            raise changed_error()


class _Memory:
    def __init__(self, loader: Loader) -> None:
        self.loader = loader
        self.pieces: dict[int, list[np.ndarray]] = {index: [] for index in range(loader.layout.n_blocks)}
        self.blocks: dict[int, Block] = {}

    def add(self, index: int, records: np.ndarray) -> None:
        self.pieces[index].append(records)

    def finish(self, index: int) -> None:
        self.blocks[index] = self.loader.assemble(index, self.pieces.pop(index))

    def block(self, index: int) -> Block:
        return self.blocks[index]


class _Disk:
    """A file for each block: first its pieces one after another, then its records in order."""

    def __init__(self, loader: Loader, folder: Path) -> None:
        self.loader, self.folder = loader, folder
        self.sizes: dict[int, list[int]] = {index: [] for index in range(loader.layout.n_blocks)}
        self.starts: dict[int, np.ndarray] = {}
        for index in self.sizes:
            (folder / str(index)).touch(OWNER_ONLY)

    def add(self, index: int, records: np.ndarray) -> None:
        with (self.folder / str(index)).open("ab") as file:
            file.write(records.data)
        self.sizes[index].append(records.size)

    def finish(self, index: int) -> None:
        path, ends = self.folder / str(index), np.cumsum(self.sizes.pop(index), dtype=np.int64)
        pieces = np.split(np.fromfile(path), ends[:-1]) if ends.size else []
        block = self.loader.assemble(index, [piece.reshape(self.loader.fields.width, -1) for piece in pieces])
        path.write_bytes(block.records.tobytes())
        self.starts[index] = block.starts

    def block(self, index: int) -> Block:
        fields = self.loader.fields
        records = np.fromfile(self.folder / str(index)).reshape(fields.n_kept, -1)
        return Block(records, self.starts[index], fields, self.loader.layout.outline(index))


@contextmanager
def local_blocks(
    source: Source, loader: Loader, threads: Threads, advance: Callable[[int], None]
) -> Iterator[tuple[Runner, np.ndarray]]:
    """Read the census once. Gives a runner over its blocks, and the covariates' sums."""
    indices = range(loader.layout.n_blocks)
    n_bytes = 8 * int(loader.coder.classes.rows.sum()) * loader.fields.width
    with ExitStack() as stack:
        store: _Memory | _Disk = _Memory(loader)
        moments = np.zeros((3, loader.fields.n_covariates))
        try:
            if n_bytes * (1 + _WORKING_FIELDS / loader.fields.width) > MEMORY_LIMIT:
                stack.enter_context(unwinding_on_signals())
                scratch = tempfile.TemporaryDirectory(prefix="pysae-", ignore_cleanup_errors=True)
                store = _Disk(loader, Path(stack.enter_context(scratch)))
            # No thread may still be writing when the folder is removed.
            stack.callback(threads.close)
            for dealt, sums in threads.map(loader.read, source.batches(loader.coder.batch_rows), ahead=1):
                for index, records in dealt.items():
                    store.add(index, records)
                moments += sums
                advance(int(sums[0, 0]))
            loader.check_count(moments)
            for _ in threads.map(store.finish, indices):
                pass
        except OSError as error:
            raise InputError(
                f"A census of this size needs {n_bytes / 1e9:.1f} GB in the scratch folder "
                f"'{tempfile.gettempdir()}', where writing failed: {error.strerror}. Free some space, or "
                "name another folder in the environment variable TMPDIR."
            ) from error

        def run(function: Callable[[Any, Any], T], job: Any) -> Iterable[T]:
            return threads.map(lambda index: function(store.block(index), job), indices)

        yield run, moments
