"""Progress as whole lines on standard error, which read the same in a terminal and in a log file."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

#: Seconds of silence before an unasked report, and at least between two reports.
QUIET_SECONDS = 10.0
_LONGEST_PAUSE = 300.0


class Progress:
    """Reports one stage after another. `wanted=None` reports only runs that turn out to be long."""

    def __init__(self, wanted: bool | None) -> None:
        self.wanted = wanted
        self.spoken = False
        self.last = self.started = time.monotonic()
        self.name, self.total, self.done, self.resumed = "", 1, 0, 0

    def stage(self, name: str, total: int, done: int = 0) -> None:
        """Begin a stage of `total` units of work, of which an earlier run has `done` some."""
        self.name, self.total, self.done, self.resumed = name, max(total, 1), done, done
        self.started = time.monotonic()
        if self.wanted:
            self._say(f"resumed at {done / self.total:.0%}" if done else "started")

    def advance(self, work: int) -> None:
        self.done += work
        now = time.monotonic()
        elapsed = now - self.started
        if self.wanted is False or self.done <= self.resumed:
            return
        if self.done >= self.total:
            if self.spoken and self.done - work < self.total:
                self._say(f"done in {_clock(elapsed)}")
        # The pauses lengthen, so that a run of hours leaves a short log.
        elif now - self.last >= min(max(QUIET_SECONDS, elapsed / 10), _LONGEST_PAUSE):
            left = elapsed * (self.total - self.done) / (self.done - self.resumed)
            self._say(
                f"{self.done / self.total:.0%} done, {_clock(elapsed)} elapsed, about {_clock(left)} left"
            )

    def _say(self, text: str) -> None:
        # A log that is full, closed or absent must not end the run.
        with suppress(OSError, ValueError):
            if sys.stderr is not None:
                print(f"{time.strftime('%H:%M:%S')} {self.name}: {text}", file=sys.stderr, flush=True)
        self.spoken, self.last = True, time.monotonic()


def bootstrap_progress(wanted: bool | None, replicates: int) -> Callable[[int, int], None]:
    """What the loop over replicates calls after each batch."""
    progress = Progress(wanted)
    progress.stage(f"Bootstrap of {replicates} replicates", replicates)
    return lambda done, _: progress.advance(done - progress.done)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
