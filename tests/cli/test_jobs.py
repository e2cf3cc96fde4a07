import hashlib
import json
from pathlib import Path

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from polars.testing import assert_frame_equal

import pysae_bridge as sb

STORED = (Path(__file__).parents[1] / "formats" / "job-v1.toml").read_text()
SMALL = """format_version = 1
inputs.areas = "areas.csv"
[steps.fit]
call = "fay_herriot"
formula = "income ~ employed"
data = "@areas"
domain = "district"
variance = "v"
write.estimates = "out.csv"
"""


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_a_job_of_format_1_gives_the_numbers_of_the_python_calls(pysae, country, folder, monkeypatch):
    Path("job.toml").write_text(STORED)
    monkeypatch.chdir(folder.parent)
    pysae(f"run {(folder / 'job.toml').as_posix()}")
    monkeypatch.chdir(folder)

    model = sb.nested_error("income ~ age + employed", country.survey, domain="district", transform="log")
    expected = model.predict(country.census, threshold=sb.MedianShare(0.5), replicates=20, seed=7)
    assert_frame_equal(pl.read_parquet("out/map.parquet"), expected.estimates)
    assert {"flag", "shrinkage"} <= set(pl.read_csv("out/pretest.csv").columns)
    assert "<h1>Poverty" in Path("out/map.html").read_text("utf-8")

    record = json.loads(Path("out/record.json").read_text("utf-8"))
    assert (record["format_version"], record["seed"], record["versions"]["pysae-bridge"]) == (
        1,
        7,
        sb.__version__,
    )
    assert record["inputs"]["survey"] == {"survey.csv": sha256("survey.csv")}
    assert record["outputs"]["out/fit.pysae"] == sha256("out/fit.pysae")


def test_the_recorded_seed_repeats_a_job_that_had_none(folder):
    job = SMALL.replace("write.", 'mse = "bootstrap"\nreplicates = 20\nwrite.')
    Path("job.toml").write_text(job, encoding="utf-8-sig")
    first = sb.run_job("job.toml")["fit"].estimates
    Path("job.toml").write_text(f"seed = {json.loads(Path('job-record.json').read_text())['seed']}\n{job}")
    assert_frame_equal(sb.run_job("job.toml")["fit"].estimates, first, check_exact=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("variance =", "varience =", r"Unknown key 'varience' in \[steps.fit\]. Did you mean 'variance'"),
        ("inputs.", "input.", "Unknown key 'input'"),
        ("write.estimates", "write.estimate", "Unknown key 'estimate'"),
        ("version = 1", "version = 2", "upgrade"),
        ('"fay_herriot"', '"os.system"', "is not one of"),
        ('"fay_herriot"', '"run_job"', "is not one of"),
        ('"@areas"', '"@area"', "Did you mean '@areas'"),
        ('"@areas"', '"areas.csv"', "under .inputs."),
        ('"areas.csv"', '"absent.csv"', "Cannot read 'absent.csv'"),
        ('"out.csv"', '"areas.csv"', "overwrite its own input"),
        ('domain = "district"', "", "'domain' must be set"),
        ('"v"', "v", "not valid TOML"),
        ('"v"', '"w"', "In step 'fit': .*'w'"),
        ("income ~ employed", "income ~ I(open('made'))", "cannot call 'open'"),
        ("write.estimates", "write.model", "no model to write"),
    ],
)
def test_a_faulty_job_is_explained_and_writes_nothing(folder, old, new, message):
    Path("job.toml").write_text(SMALL.replace(old, new))
    before = set(folder.iterdir())
    with pytest.raises(sb.InputError, match=message):
        sb.run_job("job.toml")
    assert set(folder.iterdir()) == before


KEYS = ["seed", "record", "inputs.x", "inputs.x.path", "call", "data", "formula", "mse", "method", "direct"]
KEYS += [
    "neighbours",
    "coordinates",
    "transform",
    "confidence",
    "write.flags",
    "write.shapes",
    "write.details",
]
VALUES = [
    "1",
    "-1",
    "nan",
    "true",
    '""',
    '"@areas"',
    '"predict"',
    "[]",
    "[1, 2]",
    "{}",
    "{ a = 1 }",
    "2026-01-01",
]
VALUES += [
    "{ Pretest = 1 }",
    '{ Robust = { tuning = "x" } }',
    '{ path = "areas.csv", sheet = 1 }',
    '"\\u0000"',
]


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.sampled_from(KEYS), st.sampled_from(VALUES), st.just(b"") | st.binary(max_size=3))
@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_only_input_errors_escape(folder, key, value, noise):
    lines = [line for line in SMALL.splitlines() if not line.startswith(f"{key} ")]
    lines.insert(1 if key.startswith(("seed", "record", "inputs")) else len(lines), f"{key} = {value}")
    Path("job.toml").write_bytes("\n".join(lines).encode() + noise)
    try:
        assert sb.run_job("job.toml")["fit"].estimates.height == 60
    except sb.InputError as error:
        assert str(error)


def test_a_job_makes_and_tests_a_flexible_map(country, folder):
    Path("job.toml").write_text(
        """format_version = 1
        seed = 5
        inputs = { survey = "survey.csv", census = "census.parquet" }
        [steps.fit]
        call = "nested_error"
        formula = "income ~ age + employed"
        data = "@survey"
        domain = "district"
        errors = "flexible"
        draws = 20
        [steps.map]
        call = "predict"
        model = "@fit"
        census = "@census"
        [steps.tests]
        call = "diagnose"
        result = "@map"
        write.estimates = "tests.csv"
        """
    )
    found = sb.run_job("job.toml")["map"]
    assert (found.facts["seed"], found.facts["seed of the fit"]) == (5, 5)
    assert pl.read_csv("tests.csv")["test"].to_list() == found.diagnose()["test"].to_list()


def test_the_command_shows_a_step_whose_result_is_a_plain_table(pysae):
    ranks = '[steps.ranks]\ncall = "ranks"\nresult = "@fit"\nwrite.estimates = "ranks.csv"\n'
    Path("job.toml").write_text(SMALL + ranks)
    output = pysae("run job.toml").output
    assert "Fay-Herriot" in output
    assert "Wrote ranks.csv" in output
    assert pl.read_csv("ranks.csv")["rank"].max() == 60


def test_flags_that_a_result_cannot_write_are_reported(folder):
    step = 'call = "diagnose"\nresult = "@fit"\nwrite = { estimates = "tests.csv", flags = true }'
    Path("job.toml").write_text(f"{SMALL}\n[steps.tests]\n{step}\n")
    with pytest.warns(sb.OptionWarning, match="write.flags=True has no effect"):
        sb.run_job("job.toml")
    assert pl.read_csv("tests.csv").height
