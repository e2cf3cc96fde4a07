"""Running a job in a fresh process under a memory cap, with its time and its true peak memory. Linux only.

The cap is on resident memory, as a container's is: a process that passes it is ended. A limit on address
space would not do, since polars and BLAS reserve far more than they touch.
"""

from __future__ import annotations

import multiprocessing
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Run:
    """`peak` and `cap` are in MB, for the whole process. `outcome` is the job's text, or why it failed."""

    seconds: float
    peak: float
    cap: float
    outcome: str
    passed: bool


def run_capped(job: Callable[..., str], *arguments: object, cap: float) -> Run:
    """Call `job(*arguments)`, a module-level function, in a new interpreter with `cap` MB."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(sender, job, arguments))
    started, peak = time.perf_counter(), 0.0
    child.start()
    sender.close()
    try:
        while peak <= cap and not receiver.poll(_POLL_SECONDS):
            peak = max(peak, _peak(child.pid))
        if peak > cap:
            child.kill()
            return Run(time.perf_counter() - started, peak, cap, "ended at the cap", False)
        seconds, peak, outcome = receiver.recv()
        return Run(seconds, peak, cap, outcome, peak <= cap)
    except EOFError:
        return Run(time.perf_counter() - started, peak, cap, "ended with an error", False)
    finally:
        child.join()


def report(runs: Iterable[tuple[str, Run]]) -> int:
    """Print a Markdown row as each titled run ends, and return the exit code: 1 if any failed."""
    print("| job | time | peak memory | cap | result |\n| --- | --- | --- | --- | --- |", flush=True)
    failed = False
    for title, run in runs:
        outcome = run.outcome if run.passed else f"FAILED: {run.outcome}"
        print(
            f"| {title} | {run.seconds:.1f} s | {run.peak:,.0f} MB | {run.cap:,.0f} MB | {outcome} |",
            flush=True,
        )
        failed |= not run.passed
    return int(failed)


def _work(sender: Connection, job: Callable[..., str], arguments: tuple[object, ...]) -> None:
    started = time.perf_counter()
    outcome = job(*arguments)
    sender.send((time.perf_counter() - started, _peak("self"), outcome))


def _peak(process: object) -> float:
    """VmHWM in MB. Unlike `ru_maxrss`, it does not inherit the parent's peak. It is 0 once a process ends."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0
