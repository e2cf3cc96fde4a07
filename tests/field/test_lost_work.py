"""A full disk or an interrupt leaves every earlier output as it was, and nothing half-written."""

import errno
import functools
import itertools
import os
from contextlib import contextmanager
from pathlib import Path

import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.compat import povmap
from pysae_validation.accelerate._log import write_log
from pysae_validation.script import _outputs, _report, _storage
from tests.field import estimators
from tests.field.country import country

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
CENSUS = country()("census")
MAP = {"indicators": "head_count", "threshold": 17, "threads": 1, "seed": 1}
JOB = """
format_version = 1
seed = 1
inputs.areas = "areas.csv"
steps.fit = { call = "fay_herriot", formula = "y ~ x", data = "@areas", domain = "area", variance = "v" }
steps.ranks = { call = "ranks", result = "@fit", write.estimates = "ranks.csv" }
steps.draws = { call = "draws", result = "@fit", draws = 20, write.estimates = "draws.parquet" }
"""


@functools.cache
def model(kind):
    if kind == "logistic":
        return sb.logistic_mixed("poor ~ x", country()("survey"), domain="area", cluster="cluster")
    options = {"errors": "flexible", "draws": 120, "seed": 1} if kind == "flexible" else {}
    return estimators.nested_error(country(), **options)


@functools.cache
def result(name):
    if name == "selection":
        return sb.select_covariates("y ~ x + k + group", country()("survey"), domain="area", folds=3, seed=1)
    return estimators.ESTIMATORS[name].run(country())


@functools.cache
def recorded():
    recording = _storage.load(Path(__file__).parents[1] / "formats" / "script-recording-v2.zip")
    return recording, [], _report.report(recording, [], live=False)


def job(folder):
    if not (folder / "job.toml").exists():
        (folder / "job.toml").write_text(JOB)
        country()("areas").write_csv(folder / "areas.csv")
    sb.run_job(folder / "job.toml")


def dump(folder):
    tables = (CENSUS, "area", country()("survey"), "area")
    povmap.ebp("y ~ x", *tables, L=2, transformation="log", Ydump=folder / "dump.csv")


WRITERS = {
    "map.parquet": lambda folder: model("normal").predict(
        CENSUS, export=folder / "map.parquet", draws=2, replicates=0, **MAP
    ),
    "flexible.pysae": lambda folder: model("flexible").save(folder / "flexible.pysae"),
    "logistic.pysae": lambda folder: model("logistic").save(folder / "logistic.pysae"),
    "bayes.xlsx": lambda folder: result("bayes_area").write(folder / "bayes.xlsx"),
    "change.parquet": lambda folder: result("change").write(folder / "change.parquet"),
    "terms.csv": lambda folder: result("selection").write(folder / "terms.csv"),
    "ranks.csv": job,
    "dump.csv": dump,
    "report.html": lambda folder: _outputs.write_outputs(folder, *recorded()),
}


@contextmanager
def full_disk():
    """The system itself refuses to write past 200 bytes, so each library fails in its own way."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextmanager
def failing(error, after=0):
    """Raise the error once this many files have been completed."""
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) >= after:
            raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        yield


def files(folder):
    return {path: (path.stat().st_ino, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", WRITERS)
def test_earlier_output_survives(name, tmp_path):
    WRITERS[name](tmp_path)
    earlier = files(tmp_path)
    assert tmp_path / name in earlier
    with pytest.raises(sb.InputError, match=name) as raised, full_disk():
        WRITERS[name](tmp_path)
    assert "partial" not in str(raised.value)
    assert files(tmp_path) == earlier
    with pytest.raises(KeyboardInterrupt), failing(KeyboardInterrupt):
        WRITERS[name](tmp_path)
    assert files(tmp_path) == earlier


@pytest.mark.parametrize("kind", ["normal", "flexible", "logistic"])
@pytest.mark.parametrize(
    ("error", "raised", "after"),
    [(KeyboardInterrupt, KeyboardInterrupt, 2), (OSError(errno.ENOSPC, "Disk full"), sb.InputError, 3)],
    ids=["in a file of replicates", "between that file and its checkpoint"],
)
def test_a_checkpoint_that_failed_half_way_resumes_to_the_same_map(kind, error, raised, after, tmp_path):
    options = {"normal": MAP | {"replicates": 30}, "flexible": MAP, "logistic": {"replicates": 30, "seed": 1}}
    predict = functools.partial(model(kind).predict, CENSUS, **options[kind])
    with pytest.raises(raised), failing(error, after):
        predict(checkpoint=tmp_path)
    assert not list(tmp_path.glob(".partial*"))
    resumed, expected = predict(checkpoint=tmp_path), predict()
    assert_frame_equal(resumed.estimates, expected.estimates)
    assert resumed.covariance() == pytest.approx(expected.covariance())


def test_a_log_that_cannot_be_written_does_not_fail_a_finished_script(tmp_path, capsys):
    write_log(tmp_path / "run.log", "earlier")
    earlier = files(tmp_path)
    with full_disk():
        write_log(tmp_path / "run.log", "later" * 100)
    assert "Cannot write" in capsys.readouterr().err
    assert files(tmp_path) == earlier
