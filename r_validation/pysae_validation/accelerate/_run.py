"""Runs a script in the embedded R, with the functions of sae, emdi and povmap handing their work to ours."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pysae_bridge.files._outputs import check_outputs
from pysae_validation.accelerate._log import AccelerationLog, write_log
from pysae_validation.accelerate._native import NativeSide
from pysae_validation.bridge import _session
from pysae_validation.script._running import r_side, run_script


def accelerate(script: Path, arguments: Sequence[str], log_file: Path, *, correct: bool) -> int:
    """Run the script, write the log, and return the exit status that Rscript would have."""
    check_outputs([("log", log_file)], [script])
    native, log, r = NativeSide(), AccelerationLog(script.name, correct), _session.interface()

    def note(entry: Any) -> Any:
        log.note(_session.pull(entry))
        return r.BoolSexpVector([True])

    def compute(request: Any) -> Any:
        return _session.push(native.compute(_session.pull(request)))

    listed = _session.callable_from_r(compute=compute, note=note)
    start = _session.r_functions(Path(__file__).with_name("r"))["start_accelerating"]
    run = run_script(script, arguments, prepare=lambda: start(r_side("run_script"), listed, correct))

    sys.stdout.flush()
    versions = _session.versions(log.packages)
    for line in filter(None, [run.failure, *log.summary(versions)]):
        print(line, file=sys.stderr)
    write_log(log_file, log.text(versions, run.failure))
    return run.status
