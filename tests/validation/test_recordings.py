"""Recorded scripts replay with no R, and a damaged recording gives nothing worse than InputError.

A file in recordings/ is the recording.zip of `pysae-validate script examples/NAME.R --english-collation`. The
sample of version 1 is of fixtures/production.R, and that of version 2 of fixtures/pipeline. Neither is made
again.
"""

import copy
import dataclasses
import hashlib
import json
import random
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from pysae_bridge import compat
from pysae_native.errors import InputError
from pysae_native.r_random import RStream
from pysae_validation import cli, recorded_function
from pysae_validation._comparison import Tolerance, compare, leaves, r_entries
from pysae_validation.bridge._values import RValue, strings
from pysae_validation.script import _replay, _report, _storage
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._page import write_html
from pysae_validation.script._python_script import python_script, seed_of
from pysae_validation.script._script_outputs import _compat_files

TESTS = Path(__file__).parents[1]
SAMPLE = TESTS / "formats" / "script-recording-v1.zip"
EXAMPLES = ["area_level", "poverty_map", "poverty_lines", "survey_to_districts"]


def recorded(example):
    return TESTS / "validation" / "recordings" / f"{example}.zip"


def replay(*arguments):
    return CliRunner().invoke(cli.app, ["replay", *map(str, arguments)])


@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_replays_and_so_does_its_python_script(example, tmp_path):
    result = replay(recorded(example), "-o", tmp_path)
    assert result.exit_code == 0, result.output
    report = json.loads((tmp_path / "report.json").read_text("utf-8"))
    results = runpy.run_path(str(tmp_path / "equivalent.py"))
    for call, reported in zip(_storage.load(recorded(example)).calls, report["calls"], strict=True):
        theirs = dict(leaves(call.result))
        # The main API's results have other parts than R's. They are seen through the calls that they feed.
        for quantity in [] if call.is_adapted else reported["quantities"]:
            path = quantity["quantity"]
            limit = Tolerance(quantity["tolerance"], "as reported", quantity["absolute_tolerance"])
            assert compare(path, results[reported["python_object"]], r_entries(theirs[path]), limit).agrees, (
                path
            )


@pytest.mark.parametrize("example", EXAMPLES)
def test_a_recording_is_of_the_example_as_it_is_now(example):
    source = next((TESTS.parent / "examples").glob(f"{example}.R*")).read_bytes().replace(b"\r\n", b"\n")
    assert _storage.load(recorded(example)).script_sha256 == hashlib.sha256(source).hexdigest()


def test_the_stored_sample_of_version_1_still_replays():
    assert replay(SAMPLE).exit_code == 0


@pytest.mark.parametrize(
    ("table", "error", "code"), [("ind", 6e-5, 1), ("MSE", 0.011, 1), ("MSE", 6e-5, 3)], ids=str
)
def test_a_perturbed_estimator_never_agrees_and_its_area_is_named(monkeypatch, tmp_path, table, error, code):
    counterpart = _replay.counterpart

    def spoilt(call):
        def run(*args, **kwargs):
            result = counterpart(call)(*args, **kwargs)
            if call.title == "emdi::ebp":
                result[table].loc[result[table]["Domain"] == "Cañada", "Head_Count"] *= 1 + error
            return result

        return run

    monkeypatch.setattr(_replay, "counterpart", spoilt)
    # As at capture, when no call has agreed yet.
    _storage.save(
        dataclasses.replace(_storage.load(recorded("poverty_map")), confirmed=()), tmp_path / "r.zip"
    )
    assert replay(tmp_path / "r.zip", "-o", tmp_path).exit_code == code
    call = json.loads((tmp_path / "report.json").read_text("utf-8"))["calls"][1]
    unconfirmed = [q["quantity"] for q in call["quantities"] if not q["agrees"]] + list(call["not_checked"])
    assert unconfirmed == [f"{table}$Head_Count"]
    assert call["largest_differences"][0]["area"] == "Cañada"


def test_a_call_that_agreed_at_capture_and_now_fails_is_a_disagreement(monkeypatch):
    monkeypatch.setattr(_replay, "counterpart", lambda call: lambda *args, **kwargs: 1 / 0)
    result = replay(SAMPLE)
    assert result.exit_code == 1
    assert "It agreed at capture" in result.output


def test_a_defect_is_followed_into_the_calls_that_build_on_the_fit():
    checks = {check.call.name: check for check in _replay.replay(_storage.load(recorded("area_level")))}
    (finding,) = (f for f in checks["estimators"].findings if f.difference.key == "emdi-fh-Q8")
    assert {change.quantity for change in finding.changes} == {"ind$FH_MSE", "ind$FH_CV"}
    assert {figure.area for figure in finding.figures} == {"005", "017", "030"}
    assert all(figure.ours > figure.r for figure in finding.figures)


def test_recorded_answers_are_given_for_the_same_arguments_only():
    with pytest.raises(InputError, match="other values than at capture"):
        recorded_function(recorded("poverty_lines"), 1, "indicator")(np.arange(80.0))
    with pytest.raises(InputError, match="no function 'data'"):
        recorded_function(recorded("poverty_lines"), 1, "data")


def test_other_draws_through_a_recorded_function_are_a_disagreement():
    recording = _storage.load(recorded("poverty_lines"))
    object.__setattr__(recording.calls[0], "state_before", np.array(RStream(1).state))
    assert next(_replay.replay(recording)).verdict == "disagrees"


def test_a_replay_leaves_the_random_stream_alone():
    compat.set_seed(9)
    list(_replay.replay(_storage.load(SAMPLE)))
    assert _replay.r_stream().state == RStream(9).state


@pytest.mark.parametrize("seed", [0, 123, -42, 2**31 - 1])
def test_a_seed_is_recognised_from_its_state(seed):
    stream = RStream(seed)
    assert seed_of(np.array(stream.state)) == seed
    stream.uniform(624)
    assert seed_of(np.array(stream.state)) is None


@pytest.mark.parametrize("name", ["write.excel", "write_excel", "plot", "lookup", "__getattr__", "Any"])
def test_a_recording_reaches_only_estimators(name, tmp_path):
    state = np.array(RStream(1).state)
    arguments = [("file", strings([str(tmp_path / "out.xlsx")]))]
    call = CapturedCall(1, "emdi", name, False, 1, arguments, {}, state, state, RValue("null"), 0.0)
    recording = Recording("a.R", "", "", {}, True, "", [], [call])
    (check,) = _replay.replay(recording)
    assert (check.verdict, check.arguments) == ("not checked", None)


def rewritten(path, index, block):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", json.dumps(index))
        archive.writestr("arrays.bin", block)
    return path


@pytest.fixture(scope="module", params=[1, 2])
def sample(request):
    with zipfile.ZipFile(SAMPLE.with_name(f"script-recording-v{request.param}.zip")) as archive:
        return json.loads(archive.read("index.json")), archive.read("arrays.bin")


def test_a_later_version_is_refused_by_name(sample, tmp_path):
    with pytest.raises(InputError, match="format version 3"):
        _storage.load(rewritten(tmp_path / "r.zip", sample[0] | {"version": 3}, sample[1]))


def test_damaged_bytes_raise_only_input_error(tmp_path):
    chance, whole = random.Random(1), SAMPLE.read_bytes()
    refused = 0
    for _ in range(300):
        damaged = bytearray(whole[: chance.choice([len(whole), len(whole), chance.randrange(1, len(whole))])])
        for _ in range(chance.randrange(1, 4)):
            # The archive's own headers are at its two ends.
            damaged[
                chance.choice([chance.randrange(-150, 60), chance.randrange(len(whole))]) % len(damaged)
            ] = chance.randrange(256)
        (tmp_path / "r.zip").write_bytes(damaged)
        try:
            _storage.load(tmp_path / "r.zip")
        except InputError:
            refused += 1
    assert refused > 200


def places(node):
    for key, item in enumerate(node) if isinstance(node, list) else node.items():
        yield node, key
        if isinstance(item, list | dict):
            yield from places(item)


def damage(index, chance):
    index = copy.deepcopy(index)
    index["calls"] = [chance.choice(index["calls"])]
    found = list(places(index))
    (node, key), (other, other_key) = chance.choice(found), chance.choice(found)
    odd = [
        None,
        -1,
        0,
        8,
        10**30,
        1.5,
        float("nan"),
        "",
        "list",
        "result",
        "x\n'\"\0",
        "\ud800",
        [],
        {},
        [0, 4],
        True,
    ]
    if chance.random() < 0.15:
        del node[key]
    else:
        node[key] = chance.choice([chance.choice(odd), copy.deepcopy(other[other_key])])
    return index


def test_a_damaged_index_is_refused_or_reported_on(sample, tmp_path):
    chance, loaded = random.Random(2), 0
    for _ in range(140):
        try:
            recording = _storage.load(rewritten(tmp_path / "r.zip", damage(sample[0], chance), sample[1]))
        except InputError:
            continue
        loaded += 1
        checks = list(_replay.replay(recording))
        content = _report.report(recording, checks, live=False)
        json.dumps(content, allow_nan=False)
        write_html(content, tmp_path / "report.html")
        compile(python_script(recording, checks)[0], "equivalent.py", "exec")
    assert loaded > 5


def test_a_written_table_keeps_the_labels_in_its_index(tmp_path):
    fit = compat.emdi.fh("y ~ 1", "v", {"area": list("abcd"), "y": [10, 15, 11, 18], "v": [1] * 4}, "area")
    results = {"effects": compat.emdi.ranef(fit), "estimates": compat.emdi.predict(fit)}
    for name, result in results.items():
        (line,) = _compat_files(result, name, name)
        exec(line, {"OUTPUT": tmp_path, **results})
        assert (tmp_path / f"{name}.csv").read_text().splitlines()[1].startswith("a,")
