"""Keeping the blocks of a census on a Dask cluster.

Each block is the result of a task that reads it, so the scheduler reads it again if a worker is lost.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._version import __version__
from pysae_bridge.census._source import Source
from pysae_bridge.census._storage import Loader
from pysae_bridge.files._extras import require
from pysae_native.census.blocks import Block
from pysae_native.census.runner import Runner, in_order

T = TypeVar("T")

#: Bytes of records that one task reads. Each such task is one scan of a census that is not sorted by domain.
_READ_BYTES = 128 << 20


@contextmanager
def cluster_blocks(
    source: Source, loader: Loader, client: Any, advance: Callable[[int], None]
) -> Iterator[tuple[Runner, np.ndarray]]:
    """Have the workers read the census. Gives a runner over its blocks, and the covariates' sums."""
    with ExitStack() as stack:
        client = _connect(client, stack)
        _check_workers(client)
        layout, classes = loader.layout, loader.coder.classes
        slots = max(sum(client.nthreads().values()), 1)
        n_bytes = 8 * int(layout.block_rows.sum()) * loader.fields.width
        n_reads = min(max(slots, -(-n_bytes // _READ_BYTES)), layout.n_blocks)
        first_block = layout.cell_block[layout.class_start]
        last_block = layout.cell_block[layout.class_start + layout.class_parts - 1]

        blocks: list[Any] = []
        sums: list[Any] = []
        stack.callback(lambda: client.cancel([*blocks, *sums]))
        for indices in np.array_split(np.arange(layout.n_blocks), n_reads):
            wanted = range(indices[0], indices[-1] + 1)
            domains = classes.spellings(
                np.flatnonzero((last_block >= wanted.start) & (first_block < wanted.stop))
            )
            # Sent as bytes, since Dask waits for ever when no worker can unpickle a task.
            packed = require("cloudpickle", "cluster").dumps((source.within(domains), loader))
            read = client.submit(_read, _versions(), packed, wanted, pure=False)
            blocks += [client.submit(_item, read, position, pure=False) for position in range(len(wanted))]
            sums.append(client.submit(_item, read, -1, pure=False))
        del read
        moments = np.zeros((3, loader.fields.n_covariates))
        for future in sums:
            part = future.result()
            moments += part
            advance(int(part[0, 0]))
        loader.check_count(moments)

        def run(function: Callable[[Any, Any], T], job: Any) -> Iterable[T]:
            return in_order((client.submit(function, block, job, pure=False) for block in blocks), 8 * slots)

        yield run, moments


def _connect(client: Any, stack: ExitStack) -> Any:
    distributed = require("distributed", "cluster")
    if isinstance(client, distributed.Client):
        return client
    if not isinstance(client, str):
        raise InputError(
            f"client must be a Dask Client or a scheduler's address, but is a {type(client).__name__}."
        )
    try:
        return stack.enter_context(distributed.Client(client, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at client='{client}': {error}. Check the address and that it is "
            "running."
        ) from error


def _versions() -> dict[str, str]:
    """What all machines must share. Only the version of polars that wrote a query can read it."""
    return {"pysae-bridge": __version__, "polars": pl.__version__}


def _require_versions(wanted: dict[str, str]) -> None:
    for name, found in _versions().items():
        if found != wanted[name]:
            raise InputError(
                f"A worker has {name} {found}, and the client {wanted[name]}. Install one version on all, as "
                f"with `pip install {name}=={wanted[name]}`, and restart the workers."
            )


def _check_workers(client: Any) -> None:
    """Fail before any work if a worker that has already joined cannot take part."""
    try:
        client.run(_require_versions, _versions())
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load pysae-bridge {__version__}: {error}. Install it on all, and restart them."
        ) from error


def _read(versions: dict[str, str], packed: bytes, wanted: range) -> list[Block | np.ndarray]:
    """On a worker: the wanted blocks, then their covariates' sums."""
    _require_versions(versions)
    source, loader = pickle.loads(packed)
    pieces: dict[int, list[np.ndarray]] = {index: [] for index in wanted}
    moments = np.zeros((3, loader.fields.n_covariates))
    for batch in source.batches(loader.coder.batch_rows):
        dealt, sums = loader.read(batch, wanted)
        moments += sums
        for index, records in dealt.items():
            pieces[index].append(records)
    return [*(loader.assemble(index, pieces.pop(index)) for index in wanted), moments]


def _item(items: list[T], position: int) -> T:
    return items[position]
