"""The suite can fail: wrong numbers, stale recordings and missing oracles are all reported."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from pysae_validation import cli
from pysae_validation._comparison import compare
from pysae_validation.bridge._convert import encode
from pysae_validation.suite import Case, Tolerance, catalogue, markdown_table, run_case
from pysae_validation.suite._recordings import Answer, Fingerprint, load, save
from pysae_validation.suite._runner import record_case

LIMIT = Tolerance(1e-6, "chosen for this test")
Y = np.array([1.0, 2.0, 4.0])


def sums(factor=1.0, **changes):
    case = Case(
        name="sums",
        data=lambda: {"y": Y},
        r="list(total = sum(y), by = list(step = cumsum(y)))",
        ours=lambda y: {"total": y.sum(), "by": {"step": y.cumsum() * [1, factor, 1]}},
        tolerance=LIMIT,
    )
    return dataclasses.replace(case, **changes)


@pytest.fixture
def folder(tmp_path):
    quantities = {"total": np.array([7.0]), "by$step": np.array([1.0, 3.0, 7.0])}
    save(
        Answer(quantities, {"R": "4.2.2"}, Fingerprint.of(sums().r, {"y": encode(Y)})), tmp_path / "sums.json"
    )
    return tmp_path


@pytest.mark.parametrize("recorded", [True, pytest.param(False, marks=pytest.mark.needs_r())])
@pytest.mark.parametrize(
    ("error", "status"), [(0.9e-6, "agrees"), (1.1e-6, "disagrees"), (-1.1e-6, "disagrees")]
)
def test_a_result_just_beyond_its_tolerance_is_reported(folder, recorded, error, status):
    outcome = run_case(sums(1 + error), recorded=recorded, folder=folder)
    assert (outcome.status, outcome.worst.path) == (status, "by$step")


@pytest.mark.parametrize(
    ("ours", "theirs", "problem"),
    [
        ([1.0, np.nan], [1.0, 2.0], "one side only"),
        ([1.0, 2.0], [1.0, np.nan], "one side only"),
        ([np.inf], [-np.inf], "one side only"),
        ([1.0], [1.0, 1.0], "R has 2 values and we have 1"),
        (None, [1.0], "one side only"),
        (["a", "c"], ["a", "b"], "labels differ"),
        ([7], ["007"], "labels differ"),
        (["a"], [1.0], "something else"),
        ([1e-9, 0.0], [0.0, 0.0], ""),
    ],
)
def test_unlike_values_never_agree(ours, theirs, problem):
    entries = np.array(theirs, dtype=object if isinstance(theirs[0], str) else float)
    comparison = compare("x", {"x": ours}, entries, LIMIT)
    assert not comparison.agrees
    assert problem in comparison.problem


def test_a_small_entry_is_measured_against_a_hundredth_of_the_largest():
    assert compare(".", [100.0, 0.001], np.array([100.0, 0.0]), LIMIT).difference == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"data": lambda: {"y": Y * (1 + 1e-15)}}, "agrees", ""),
        ({"data": lambda: {"y": Y * (1 + 1e-8)}}, "failed", "has changed since"),
        ({"data": lambda: {"y": Y[::-1]}}, "failed", "has changed since"),
        ({"r": "list(total = prod(y))"}, "failed", "has changed since"),
        ({"name": "other"}, "failed", "no recording"),
        ({"ours": lambda y: {"total": 7}}, "disagrees", "by$step: our result has no such part"),
        ({"ours": lambda y: 1 / 0}, "failed", "ZeroDivisionError"),
        ({"tolerance": {"total": LIMIT}}, "failed", "by$step has no tolerance"),
        ({"tolerance": {"*": LIMIT, "totl": LIMIT}}, "failed", "nothing for the tolerance of totl"),
    ],
)
def test_a_replay_notices_what_changed(folder, changes, status, message):
    outcome = run_case(sums(**changes), recorded=True, folder=folder)
    assert outcome.status == status
    assert message in outcome.detail


def test_a_recording_of_another_version_is_refused(folder):
    path = folder / "sums.json"
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    assert "not version 1" in run_case(sums(), recorded=True, folder=folder).detail


@pytest.mark.needs_r()
def test_a_recording_holds_r_exactly(tmp_path):
    case = sums(r='list(x = c(1 / 3, NA, -Inf), f = factor(c("é", NA)))')
    record_case(case, folder=tmp_path)
    quantities = load(tmp_path / "sums.json").quantities
    np.testing.assert_array_equal(quantities["x"], [1 / 3, np.nan, -np.inf])
    assert quantities["f"].tolist() == ["é", None]


@pytest.mark.needs_r()
@pytest.mark.parametrize(
    ("cases", "code", "shown"),
    [
        ([sums(), sums(packages=["absentPackage"])], 0, "absentPackage is not installed"),
        ([sums(), sums(1.01)], 1, "disagrees"),
        ([sums(r="stop('no good')")], 2, "no good"),
        ([sums(r="list()")], 2, "nothing to compare"),
        ([sums(packages=["absentPackage"])], 3, "skipped"),
    ],
)
def test_the_command_shows_each_case_and_exits_by_the_worst(monkeypatch, tmp_path, cases, code, shown):
    monkeypatch.setattr(cli, "catalogue", lambda patterns: cases)
    result = CliRunner().invoke(cli.app, ["run", "--json", str(tmp_path / "run.json")])
    assert (result.exit_code, shown in result.output) == (code, True)
    report = json.loads((tmp_path / "run.json").read_text())
    assert len(report["cases"]) == len(cases)
    assert ("R" in report["versions"]) == (code < 2)


def test_the_markdown_table_gives_verdict_and_reason():
    table = markdown_table(["bridge-collation"])
    assert "| `bridge-collation` | R 4.2.2 | 12 | agrees |" in table
    assert catalogue(["bridge"])[0].tolerance.reason in table


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | environment, cwd=cwd, capture_output=True, text=True)


def test_help_and_replay_never_import_rpy2():
    code = """
import sys
from typer.testing import CliRunner
from pysae_validation.cli import app
for arguments in (["--help"], ["run", "--recorded", "bridge-*"]):
    assert CliRunner().invoke(app, arguments).exit_code == 0
assert "rpy2" not in sys.modules
"""
    assert python("-c", code).returncode == 0


@pytest.mark.needs_r()
def test_r_collates_in_english_under_the_c_locale():
    assert python("-m", "pysae_validation.cli", "run", "bridge-collation", LC_ALL="C").returncode == 0


@pytest.mark.parametrize(("required", "summary"), [("0", "1 skipped"), ("1", "1 error")])
def test_want_of_r_is_a_skip_unless_r_is_required(tmp_path, required, summary):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text("import pytest\n@pytest.mark.needs_r('sae')\ndef test_it(): pass\n")
    result = python("-m", "pytest", "-ra", cwd=tmp_path, R_HOME=str(tmp_path), PYSAE_REQUIRE_R=required)
    assert summary in result.stdout
    assert "R is not installed" in result.stdout


@pytest.mark.needs_r()
def test_starting_r_leaves_the_library_path_of_child_processes_alone():
    code = "import os, pysae_validation; pysae_validation.evaluate('1'); print(os.environ['LD_LIBRARY_PATH'])"
    path = os.environ.get("LD_LIBRARY_PATH") or "none"  # An R from conda-forge needs its own.
    assert python("-c", code, LD_LIBRARY_PATH=path).stdout.strip() == path
