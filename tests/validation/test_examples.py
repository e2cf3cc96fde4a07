"""The example scripts, against the real sae and emdi."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.needs_r("sae", "emdi")
@pytest.mark.parametrize(("example", "calls"), [("area_level", 9), ("poverty_map", 4), ("poverty_lines", 5)])
def test_an_example_agrees_with_live_r(example, calls, tmp_path):
    command = [sys.executable, "-m", "pysae_validation.cli", "script", EXAMPLES / f"{example}.R"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((tmp_path / f"{example}-validation" / "report.json").read_text("utf-8"))
    assert report["counts"] == {"agrees": calls}
