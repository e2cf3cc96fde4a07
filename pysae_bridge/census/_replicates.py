"""Keeping a map's replicates, area by area, so that later questions need no second bootstrap."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from pysae_bridge._errors import EstimateWarning, warn
from pysae_bridge.census._wanted import WantedFigures
from pysae_native.replicates.loop import Batch

#: Replicates beyond this many bytes go to a temporary file.
MEMORY_LIMIT = 128 << 20


class ReplicateStore:
    """Batches of (some, n_groups, n_indicators) arrays. The file has no name, and ends with this object."""

    def __init__(self) -> None:
        self.count, self.lost = 0, False
        self._in_memory: list[Batch] = []
        self._memory_bytes = 0
        self._file: IO[bytes] | None = None
        self._on_disk: list[list[tuple[int, tuple[int, ...]]]] = []  # offset and shape of each side

    def add(self, batch: Batch) -> None:
        self.count += len(batch)
        self._memory_bytes += batch.estimate.nbytes + batch.truth.nbytes
        if self._memory_bytes <= MEMORY_LIMIT:
            self._in_memory.append(Batch(batch.estimate, batch.truth))
        elif not self.lost:
            try:
                self._on_disk.append([self._write(batch.estimate), self._write(batch.truth)])
            except OSError as error:
                self.lost = True
                warn(
                    f"The replicates cannot be kept in '{tempfile.gettempdir()}': {error.strerror}. "
                    "The estimates and MSEs are whole, but there are no aggregates, differences or ranks. "
                    "Free some space, or name another folder in the environment variable TMPDIR.",
                    EstimateWarning,
                )

    def __iter__(self) -> Iterator[Batch]:
        yield from self._in_memory
        for sides in self._on_disk:
            assert self._file is not None
            estimate, truth = (np.memmap(self._file, float, "r", offset, shape) for offset, shape in sides)
            yield Batch(np.asarray(estimate), np.asarray(truth))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (), None, iter(self)

    def _write(self, values: np.ndarray) -> tuple[int, tuple[int, ...]]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="pysae-")  # noqa: SIM115
            weakref.finalize(self, _close, self._file)
        offset = self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(values, dtype=float).data)
        self._file.flush()
        return offset, values.shape


def _close(file: IO[bytes]) -> None:
    # On a full disk, closing tries once more to write what is buffered.
    with suppress(OSError):
        file.close()


@dataclass(frozen=True, eq=False)
class RowReplicates:
    """Stored replicates, laid out as the rows of the result. A `centre` replaces each batch's estimate."""

    batches: Iterable[Batch]
    figures: WantedFigures
    sizes: np.ndarray
    centre: np.ndarray | None

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.batches:
            estimate = batch.estimate if self.centre is None else self.centre[None]
            yield Batch(self.figures.rows(estimate, self.sizes), self.figures.rows(batch.truth, self.sizes))
