"""Outputs are checked before the work, and a log never costs a finished run."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
JOB = """
format_version = 1
inputs = { s = "s.csv" }
steps.m = { call = "nested_error", formula = "income ~ age", data = "@s", domain = "district" }
steps.p = { call = "predict", model = "@m", census = "@s", indicators = "mean", replicates = 5, %s }
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sb.example_data().survey.write_csv("s.csv")
    return tmp_path


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr("pysae_bridge.unit._nested_error.read_survey", lambda *_, **__: pytest.fail("began"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--output s.csv", "its own input"),
        ("--output census/../link.csv", "its own input"),
        ("--output census/map.parquet", "input folder"),
        ("--plot map.xyz", "end its name in"),
        ("--report map.pdf", "end its name in"),
        ("--output s.csv/map.csv", "Cannot write"),
        ("--report census", "a folder"),
        ("--checkpoint s.csv", "its own input"),
        ("--output map.csv --checkpoint map.csv", "same file twice"),
    ],
)
def test_a_command_refuses_an_output_first(here, no_work, options, message):
    Path("census").mkdir()
    os.link("s.csv", "link.csv")
    before = sorted(here.rglob("*"))
    line = f"poverty-map income~age s.csv --domain district --census census {options}"
    result = CliRunner().invoke(app, line.split())
    assert (result.exit_code, message in result.output) == (2, True), result.output
    assert sorted(here.rglob("*")) == before


@pytest.mark.parametrize(
    ("write", "message"),
    [('plot = "a.xyz"', "end its name"), ('model = "a.pysae"', "no model"), ('estimates = "s.csv"', "input")],
)
def test_a_job_refuses_an_output_first(here, no_work, write, message):
    Path("job.toml").write_text(JOB % f"write = {{ {write} }}")
    with pytest.raises(sb.InputError, match=message):
        sb.run_job("job.toml")


def test_a_job_without_a_seed_resumes_from_any_folder(here, monkeypatch):
    Path("job.toml").write_text(JOB % 'checkpoint = "saved", write = { estimates = "a.csv" }')
    first = sb.run_job("job.toml")["p"]
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert sb.run_job("../job.toml")["p"].estimates.equals(first.estimates)
    assert not list(Path().iterdir())


def test_a_job_on_a_full_disk_names_the_users_file(here, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("job.toml").write_text(JOB % 'write = { estimates = "a.csv" }')
    monkeypatch.setattr("polars.DataFrame.write_csv", full)
    with pytest.raises(sb.InputError, match=r"Cannot write 'a\.csv': No space"):
        sb.run_job("job.toml")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_logs_that_cannot_take_the_text(here):
    Path("t.csv").write_text("area,y\nGdańsk,1\nGdańsk,2\nŁódź,3\n", encoding="utf-8")
    command = [sys.executable, "-c", "from pysae_bridge.cli import main; main()"]
    command += ["direct", "y", "t.csv", "--domain", "area", "-o", "a.csv"]
    variables = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONUNBUFFERED": ""}
    with open("/dev/full", "w") as full:  # The area of one unit gives a warning.
        run = subprocess.run(command, env=variables, stdout=subprocess.PIPE, stderr=full)
    assert (run.returncode, b"Gda\\u0144sk" in run.stdout, Path("a.csv").exists()) == (0, True, True)
