"""Writes what the kit makes of a script: all of the files, or none."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from pysae_bridge.files._atomic import OWNER_ONLY, atomic_write_all
from pysae_validation.script import _storage
from pysae_validation.script._calls import Recording
from pysae_validation.script._judging import Check
from pysae_validation.script._page import write_html
from pysae_validation.script._python_script import RECORDING, python_script
from pysae_validation.script._script_inputs import INPUTS, Saver


def write_outputs(folder: Path, recording: Recording, checks: list[Check], content: dict[str, Any]) -> None:
    def text(contents: str) -> Saver:
        return lambda path: path.write_text(contents, "utf-8")

    try:
        script, inputs = python_script(recording, checks, folder)
    except Exception as error:  # the report and the recording may have taken hours, and must not be lost
        problem = f"equivalent.py could not be written: {type(error).__name__}: {error}"
        script, inputs = f"raise SystemExit({problem!r})\n", {}
        print(problem, file=sys.stderr)
    files: dict[str, Saver] = {
        "report.html": lambda path: write_html(content, path),
        "report.json": text(json.dumps(content, indent=1, allow_nan=False) + "\n"),
        "equivalent.py": text(script),
        RECORDING: lambda path: _storage.save(recording, path),
        **{f"{INPUTS}/{name}": save for name, save in inputs.items()},
    }
    with atomic_write_all([folder / name for name in files]) as temporaries:
        for (name, save), temporary in zip(files.items(), temporaries, strict=True):
            if name == RECORDING or name.startswith(f"{INPUTS}/"):
                temporary.chmod(OWNER_ONLY)  # These hold the survey's rows.
            save(temporary)
