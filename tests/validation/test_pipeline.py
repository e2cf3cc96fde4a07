"""A notebook that calls survey, lme4, nlme and lm: live, and from its stored recording."""

import dataclasses
import hashlib
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pysae_bridge.compat._differences import CONVENTIONS
from pysae_bridge.compat._known_differences import DIFFERENCES, Kind
from pysae_validation.script import _storage
from pysae_validation.script._calls import ListedCall
from pysae_validation.script._replay import replay
from pysae_validation.script._report import overall_verdict
from pysae_validation.script._rules import OTHER_DRAWS
from tests.validation.script_runs import FIXTURES, ScriptTrial

TESTS = Path(__file__).parents[1]
CRAN = TESTS / "validation" / "recordings" / "cran_packages.zip"
needs_r = pytest.mark.needs_r("survey", "lme4", "nlme", "knitr")
pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
CHECKED = {
    "survey": ["means", "women", "ratios", "medians", "raked", "calibrated", "replicated"],
    "models": ["smoothing", "nested", "with_nlme", "logistic", "shares", "inline"],
}


@pytest.fixture(scope="module")
def live(stand_ins, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    shutil.copytree(FIXTURES / "pipeline", folder, dirs_exist_ok=True)
    # Like renv's, this profile prints, and chooses the library.
    profile = (
        f'cat("- Project loaded, at last.\\n"); .libPaths(c("{Path(stand_ins).as_posix()}", .libPaths()))\n'
    )
    (folder / ".Rprofile").write_text(profile)
    return ScriptTrial("pipeline.Rmd", folder)


@pytest.fixture(scope="module")
def calls(live):
    return {call["object"]: call for call in live.report["calls"]}


@needs_r
def test_each_supported_call_agrees_and_the_others_say_why_not(live, calls):
    assert live.code == 3, live.printed
    agreeing = [name for name, call in calls.items() if call["verdict"] == "agrees"]
    assert agreeing == [*CHECKED["survey"], "richer", *CHECKED["models"]]
    assert "random slopes" in calls["slopes"]["reason"]
    assert "none of svymean" in calls["spread"]["reason"]


@needs_r
def test_calls_have_the_lines_of_their_own_files(live, calls):
    for name, call in calls.items():
        assert (
            f"{name} <- " in (FIXTURES / "pipeline" / call["file"]).read_text().splitlines()[call["line"] - 1]
        )
    digest = hashlib.sha256((FIXTURES / "pipeline" / "models.R").read_bytes()).hexdigest()
    sourced = [file for file in live.report["files"] if file["role"] == "sourced"]
    assert sourced == [{"path": "models.R", "role": "sourced", "sha256": digest}]
    (indicators,) = (a for a in calls["shares"]["arguments"] if a["name"] == "custom_indicator")
    assert [used["name"] for used in indicators["free_variables"]] == ["line"]


@needs_r
def test_other_model_calls_are_listed_and_a_packages_own_are_not(live):
    listed = [
        (c["function"], c["line"], c["count"], c["affects_verdict"]) for c in live.report["unchecked_calls"]
    ]
    assert listed == [("stats::glm", 7, 2, False), ("smallarea::shrink", 9, 1, True)]
    assert "smallarea::shrink" in (live.output / "report.html").read_text("utf-8")


@needs_r
def test_a_table_that_was_built_inside_its_write_call_is_marked(live):
    assert "# NOT TRANSLATED. R wrote 'households.csv'" in (live.output / "equivalent.py").read_text("utf-8")


@needs_r
def test_the_python_script_follows_a_change_in_the_users_file(live):
    script = live.output / "equivalent.py"
    assert "\nline = " in script.read_text("utf-8").partition("COMPUTED IN R")[2]
    before = runpy.run_path(str(script))
    written = pd.read_csv(live.output / "outputs" / "areas.csv")
    pd.testing.assert_frame_equal(written, pd.read_csv(live.output.parent / "areas.csv"))

    households = pd.read_csv(live.output.parent / "households.csv")
    households.assign(y=2 * households["y"]).to_csv(live.output.parent / "households.csv", index=False)
    after = runpy.run_path(str(script))
    # Twice the outcome has four times the variance, which reaches the regression by way of svyby.
    np.testing.assert_allclose(after["smoothing"]["fitted"] - before["smoothing"]["fitted"], np.log(4))
    # A subset is a condition on that file, and a factor is coded from it.
    richer = households[(2 * households["y"] > after["line"]) & (households["district"] != "d01")]
    share = np.average(richer["sex"] == "f", weights=richer["w"])
    assert after["richer"].estimates["estimate"][0] == pytest.approx(share)


@pytest.fixture(scope="module")
def stored():
    return _storage.load(TESTS / "formats" / "script-recording-v2.zip")


def only(recording, name):
    (call,) = (call for call in recording.calls if call.target == name)
    return dataclasses.replace(recording, calls=[call], confirmed=(), listed=[])


def test_the_stored_sample_of_version_2_still_replays(stored):
    checks = {check.call.target: check for check in replay(stored)}
    assert {checks[name].verdict for names in CHECKED.values() for name in names} == {"agrees"}
    (finding,) = checks["medians"].findings
    assert finding.difference.key == "survey-Q1"
    assert all(row.ours is None for row in finding.figures if row.quantity == "estimates$estimate")


@pytest.mark.parametrize(
    ("name", "part"),
    [("means", "estimates"), ("smoothing", "fitted"), ("nested", "variances"), ("logistic", "coefficients")],
)
def test_a_figure_that_is_one_percent_off_disagrees(stored, name, part):
    recording = only(stored, name)
    figure = recording.calls[0].result.get(part)
    figure = figure.get("standard_error") if figure.kind == "list" else figure
    original = figure.values
    object.__setattr__(figure, "values", 1.01 * original)
    try:
        assert next(replay(recording)).verdict == "disagrees"
    finally:
        object.__setattr__(figure, "values", original)


@pytest.mark.parametrize(("essential", "verdict"), [(False, "agrees"), (True, "incomplete")])
def test_only_an_essential_unchecked_call_makes_the_check_incomplete(stored, essential, verdict):
    recording = dataclasses.replace(
        only(stored, "smoothing"), listed=[ListedCall("p::f", "", 1, "", 1, essential)]
    )
    assert overall_verdict(recording, list(replay(recording))) == verdict


@pytest.fixture(scope="module")
def cran():
    return list(replay(_storage.load(CRAN)))


def test_what_srvyr_asks_of_survey_is_listed_where_it_is_not_checked():
    assert [(call.title, call.target) for call in _storage.load(CRAN).listed] == [
        ("survey::svyciprop", "share")
    ]


def test_the_packages_that_debian_lacks_replay_from_their_recording(cran):
    agreeing = {check.call.package for check in cran if check.verdict == "agrees"}
    assert agreeing == {"msae", "hbsae", "povmap", "sae2", "survey", "emdi"}
    others = {check.call.target: check.verdict for check in cran if check.verdict != "agrees"}
    assert others == {
        **dict.fromkeys(["one_variance", "unit_bayes", "dynamic"], "not checked"),
        **dict.fromkeys(["from_units", "in_time"], "partly checked"),
    }


@pytest.mark.parametrize(
    ("key", "moved"),
    [
        ("sae-B9", {"in_time": "mse"}),
        ("emdi-fh-Q11", {"spatial": "ind$FH", "shuffled": "FH_Bench"}),
        ("povmap-Q6", {"weighted": "MSE$Mean"}),
        ("povmap-Q9", {"fixed": "MSE$Mean_bench"}),
        ("povmap-Q11", {"folded": "ind$Mean"}),
        ("povmap-Q15", {"coefficients": "coeff"}),
        ("hbsae-Q1", dict.fromkeys(["plug_in", "unit", "by_formula"], "estimates$mse")),
        ("sae2-Q1", {"by_ml": "mse"}),
    ],
)
def test_a_convention_has_its_changes_in_the_calls_that_it_moves_and_no_others(cran, key, moved):
    found = {check.call.target: f for check in cran for f in check.findings if f.difference.key == key}
    assert found.keys() == moved.keys()
    for name, quantity in moved.items():
        assert quantity in [change.quantity for change in found[name].changes]


def test_the_change_of_every_convention_can_be_measured():
    conventions = {key for key, known in DIFFERENCES.items() if known.kind is Kind.CONVENTION}
    # The one that is left is a label in a workbook.
    assert conventions - {*CONVENTIONS, *OTHER_DRAWS} == {"emdi-ebp-Q16"}
