"""The example scripts, against the real sae and emdi."""

from collections import Counter
from pathlib import Path

import pytest

from tests.validation.script_runs import ScriptTrial

EXAMPLES = Path(__file__).parents[2] / "examples"
# poverty_map.R is last because it attaches emdi, whose `direct` would hide that of sae.
CALLS = {"area_level.R": 9, "poverty_lines.R": 5, "poverty_map.R": 4}


@pytest.mark.needs_r("sae", "emdi")
def test_the_examples_agree_with_live_r(tmp_path):
    # They share one process, since starting R and loading emdi takes longer than any of them.
    script = tmp_path / "examples.R"
    lines = (f'source("{(EXAMPLES / name).as_posix()}", encoding = "UTF-8")\n' for name in CALLS)
    script.write_text("".join(lines), "utf-8")
    trial = ScriptTrial(script, tmp_path)
    assert trial.code == 0, trial.printed
    verdicts = Counter((Path(call["file"]).name, call["verdict"]) for call in trial.report["calls"])
    assert verdicts == {(name, "agrees"): calls for name, calls in CALLS.items()}
