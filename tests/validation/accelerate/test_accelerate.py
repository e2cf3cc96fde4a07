"""`pysae-validate accelerate`, on stand-ins for sae and emdi and on the real packages."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
ACCELERATE = [sys.executable, "-m", "pysae_validation.cli", "accelerate"]
pytestmark = pytest.mark.needs_r()


class AcceleratedRun:
    def __init__(self, folder, *command, **environment):
        self.folder = folder
        self.done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )

    @property
    def log(self):
        return next(self.folder.glob("*-accelerate.log")).read_text("utf-8")

    def entry(self, target):
        """What the log says of the call that set this object, on one line."""
        return " ".join(re.search(rf"^\w.*\({target}\).*(\n +.*)*", self.log, re.MULTILINE)[0].split())


@pytest.fixture(scope="module")
def runs(r, tmp_path_factory):
    programs, library = Path(r('R.home("bin")').item()), tmp_path_factory.mktemp("library")
    install = [programs / "R", "CMD", "INSTALL", "--no-test-load", "-l", library]
    subprocess.run([*install, FIXTURES / "sae", FIXTURES / "emdi"], check=True, capture_output=True)
    script = HERE / "stand_ins.R"
    commands = {
        "plain": [programs / "Rscript", script, "2024"],
        "fast": [*ACCELERATE, script, "--", "2024"],
        "corrected": [*ACCELERATE, script, "--correct"],
    }
    return {
        name: AcceleratedRun(tmp_path_factory.mktemp(name), *command, R_LIBS=str(library))
        for name, command in commands.items()
    }


def test_the_script_cannot_tell(r, runs):
    plain, fast = runs["plain"], runs["fast"]
    assert fast.done.returncode == plain.done.returncode == 4, fast.done.stderr
    assert fast.done.stdout == plain.done.stdout
    files = {name: str(runs[name].folder / "out.rds") for name in ("plain", "fast")}
    assert (
        r("as.character(all.equal(readRDS(plain), readRDS(fast), tolerance = 1e-10))", **files).item()
        == "TRUE"
    )


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("shares", "native emdi::direct at stand_ins.R:8 .* a short trial agrees with R"),
        ("large", "native sae::mseFH"),
        ("small", "R sae::mseFH .* 5 calls, .* R does it as fast"),
        ("totals", "R sae::direct .* known difference sae-B1"),
        ("other_generator", "R emdi::direct .* generator is not the default one"),
        ("unlike_ours", "R emdi::direct .* a short trial differs from R's"),
    ],
)
def test_the_log_says_where_each_call_ran(runs, target, words):
    assert re.match(words, runs["fast"].entry(target))


def test_defects_are_named_and_corrected_on_request(r, runs):
    assert "The figures hold these defects of R: sae-B1." in runs["fast"].done.stderr
    assert "sae 0.0.1 is not the tested version" in runs["fast"].done.stderr
    assert "These defects of R were corrected: sae-B1." in runs["corrected"].done.stderr
    assert "could not be repeated, so nothing in them is corrected" in runs["corrected"].done.stderr
    before, after = (
        r("readRDS(f)$totals", f=str(runs[name].folder / "out.rds")) for name in ("fast", "corrected")
    )
    assert after["Domain"].equals(before["Domain"])
    assert_allclose(after["SD"], before["SD"] / 39**0.5)


@pytest.mark.needs_r("sae", "emdi")
def test_the_objects_are_those_of_the_real_packages(tmp_path):
    run = AcceleratedRun(tmp_path, *ACCELERATE, HERE / "real_packages.R", LC_COLLATE="C")
    assert run.done.returncode == 0, run.done.stderr
    assert "9 ran natively" in run.log, run.log
    assert (tmp_path / "map.xlsx").exists()
