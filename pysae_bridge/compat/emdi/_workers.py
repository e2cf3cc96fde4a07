"""The random streams of `ebp`: one for everything, or on request those that R's workers have with `cpus`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pysae_bridge._errors import InputError, whole_number
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import r_stream
from pysae_native.r_lecuyer import LecuyerStream
from pysae_native.r_random import RDraws

_cores: ContextVar[int | None] = ContextVar("cores_of_r", default=None)


@contextmanager
def draws_of_workers(cores: int) -> Iterator[None]:
    """Inside this block, `ebp` with `cpus` above 1 draws as R does on a machine with so many cores."""
    token = _cores.set(cores)
    try:
        yield
    finally:
        _cores.reset(token)


class EbpStreams:
    """`main` serves the point estimate, and `of_replicates` gives the stream of each replicate in turn.

    R's workers have consecutive streams of L'Ecuyer's generator, and take the replicates in turn.
    """

    def __init__(self, seed: int | None, cpus: int, parallel_mode: str) -> None:
        cores, socket = _cores.get(), parallel_mode == "socket"
        if cpus > 1 and cores is None and not socket:
            meets("emdi-ebp-Q12")
        self._workers = min(cpus, cores) if cpus > 1 and cores else 0
        self._forks = bool(self._workers) and not socket
        if self._workers == 1 or (self._forks and (seed is None or parallel_mode != "multicore")):
            raise InputError("R's draws with cpus above 1 are known only for a seed and several cores.")
        self.main: RDraws = r_stream(seed)
        if self._forks:
            self.main = LecuyerStream.seeded(whole_number("seed", seed, at_least=None))

    def of_replicates(self) -> Iterator[RDraws]:
        if not self._workers:
            return itertools.repeat(self.main)
        if self._forks:
            parent = LecuyerStream.seeded(int(self.main.indices(100_000, 1)[0]) + 1)
            streams = [parent.following()]
            self.main = LecuyerStream.seeded(parent.next_seed())
        else:
            # The parent's state is put back after it has seeded the workers.
            state = r_stream().state
            streams = [LecuyerStream.seeded(self.main.next_seed())]
            r_stream().state = state
        while len(streams) < self._workers:
            streams.append(streams[-1].following())
        return itertools.cycle(streams)

    def finish(self) -> None:
        """Leave the global stream where R leaves it when it returns to its default generator."""
        if self._forks:
            r_stream(self.main.next_seed())
