"""Checkpoints, interrupts and progress."""

import json
import re
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge import _progress
from pysae_bridge.census import _checkpoint
from pysae_native.census import streams

OPTIONS = {"indicators": ["head_count", "gini"], "threshold": 6e3, "draws": 2, "replicates": 60}
STORED = Path(__file__).parents[1] / "formats" / "checkpoint-1"


def interrupt(model, census, folder, **options):
    """Run until the first checkpoint is written."""
    save = _checkpoint.Checkpoint.save

    def save_and_stop(self, folder):
        save(self, folder)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_checkpoint.Checkpoint, "save", save_and_stop)
        model.predict(census, checkpoint=folder, **OPTIONS | options)


def test_an_interrupted_bootstrap_resumes_to_the_same_result(country, model, tmp_path, capsys):
    interrupt(model, country.census, tmp_path / "run")
    assert _checkpoint.load_checkpoint(tmp_path / "run").replicated.done == 25

    resumed = model.predict(
        country.census.reverse(), checkpoint=tmp_path / "run", threads=1, progress=True, **OPTIONS
    )
    again = model.predict(country.census, checkpoint=tmp_path / "run", **OPTIONS)

    assert "resumed at 42%" in capsys.readouterr().err
    expected = model.predict(country.census, seed=resumed.facts["seed"], **OPTIONS)
    assert_frame_equal(resumed.estimates, expected.estimates, check_exact=True)
    assert_frame_equal(again.estimates, expected.estimates, check_exact=True)


def test_a_checkpoint_from_other_inputs_is_refused(country, model, tmp_path):
    def above(limit):
        return ["gini", {"rich": lambda y: np.mean(y > limit)}]

    options = OPTIONS | {"seed": 1, "indicators": above(9e3)}
    interrupt(model, country.census, tmp_path, **options)
    before = (tmp_path / _checkpoint.FILE_NAME).read_bytes()
    nudged = country.census.with_columns(pl.col("x") + 1e-9 * (pl.col("id") == 7))
    others = [
        (model, country.census, {name: value}, "functions" if name == "indicators" else name)
        for name, value in {
            "seed": 2,
            "draws": 3,
            "mse": "wild",
            "replicates": 70,
            "indicators": above(8e3),
        }.items()
    ]
    others += [(model, nudged, {}, "census"), (country.fit(method="ml"), country.census, {}, "model")]
    for other_model, census, change, name in others:
        with pytest.raises(sb.InputError, match=f"other inputs: .*{name}"):
            other_model.predict(census, checkpoint=tmp_path, **options | change)
    assert (tmp_path / _checkpoint.FILE_NAME).read_bytes() == before


def stored_run(country):
    """The model and census of the stored checkpoint. Rounding makes them the same on every machine."""
    survey = country.survey.with_columns(pl.col("income", "x").round(2))
    return country.fit(survey=survey), country.census.with_columns(pl.col("x").round(2))


def test_the_stored_checkpoint_resumes(country, tmp_path, table):
    saved = _checkpoint.load_checkpoint(STORED)
    assert (saved.seed, saved.replicated.done, saved.inputs["replicates"]) == (1, 25, 60)
    shutil.copy(STORED / _checkpoint.FILE_NAME, tmp_path)
    model, census = stored_run(country)

    resumed = model.predict(census, checkpoint=tmp_path, **OPTIONS)

    # The stored replicates were refitted on another machine, where the search may end a little apart.
    expected = model.predict(census, seed=1, **OPTIONS)
    np.testing.assert_allclose(table(resumed, "mse"), table(expected, "mse"), rtol=1e-5)


def test_a_seed_gives_the_draws_that_stored_checkpoints_were_made_with():
    drawn = streams.normals(streams.combine(streams.root_key(1), 2), streams.combine(np.arange(3)))
    np.testing.assert_allclose(
        drawn[0], [1.0925450805419288, 1.0507334306043303, -2.2737031141161137], rtol=1e-12
    )


def test_damaged_and_later_checkpoints_are_refused(tmp_path):
    path = Path(shutil.copy(STORED / _checkpoint.FILE_NAME, tmp_path))
    with np.load(path) as archive:
        content = dict(archive)
    whole = path.read_bytes()
    for cut in (0, 10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:cut])
        with pytest.raises(sb.InputError, match="damaged"):
            _checkpoint.load_checkpoint(tmp_path)
    np.savez(path, **content | {"count": np.array([print], dtype=object)})
    with pytest.raises(sb.InputError, match="damaged"):
        _checkpoint.load_checkpoint(tmp_path)
    np.savez(path, **content | {"header": json.dumps(json.loads(content["header"].item()) | {"version": 3})})
    with pytest.raises(sb.InputError, match="format version 3"):
        _checkpoint.load_checkpoint(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers(country, model):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    calls = []

    def press(y):
        calls.append(None)
        if len(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.001)
        return y[0]

    # A process that was started in the background ignores the signal unless it asks for it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.predict(country.census, indicators={"f": press}, draws=1500, replicates=0, threads=2)
    finally:
        signal.signal(signal.SIGINT, before)
    # The one task of this run would make 18,000 calls.
    assert len(calls) < 10_000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("pysae")]


def test_progress_is_whole_lines_with_the_time_left(country, model, monkeypatch, capsys):
    model.predict(country.census, **OPTIONS)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    model.predict(country.census, progress=False, **OPTIONS)
    assert capsys.readouterr().err == ""

    model.predict(country.census, **OPTIONS)

    log = capsys.readouterr().err
    assert "\r" not in log
    assert re.search(
        r"Bootstrap of 60 replicates: \d+% done, 0:00:\d\d elapsed, about 0:\d\d:\d\d left\n", log
    )
    assert re.search(r"Bootstrap of 60 replicates: done in 0:00:\d\d\n$", log)
