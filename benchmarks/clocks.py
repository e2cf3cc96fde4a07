"""Timing a job on the clock and on the processor. On a busy machine only the second is steady."""

from __future__ import annotations

import os
import time
from collections.abc import Callable

import numpy as np


def seconds(job: Callable[[], object], *, in_children: bool = False) -> np.ndarray:
    """The seconds on the clock, and of processor time: this process's, or that of those the job runs."""

    def now() -> np.ndarray:
        return np.array([time.perf_counter(), sum(os.times()[2:4]) if in_children else time.process_time()])

    started = now()
    job()
    return now() - started
