"""`pysae-validate script` against live R, on stand-ins for sae and emdi that need no download."""

import runpy

import pytest

from pysae_validation._comparison import compare, leaves, r_entries
from pysae_validation.script import _storage
from pysae_validation.script._replay import replay
from pysae_validation.suite import ROUNDING
from tests.validation.script_runs import FIXTURES, ScriptTrial

needs_r = pytest.mark.needs_r()


@pytest.fixture(scope="module")
def production(stand_ins, tmp_path_factory):
    arguments = ["--english-collation", "--", "2024", "--final"]
    return ScriptTrial(
        FIXTURES / "production.R", tmp_path_factory.mktemp("run"), *arguments, R_LIBS=stand_ins, LC_ALL="C"
    )


@pytest.fixture(scope="module")
def troubled(stand_ins, tmp_path_factory):
    return ScriptTrial(FIXTURES / "troubled.R", tmp_path_factory.mktemp("run"), R_LIBS=stand_ins)


@needs_r
def test_a_script_that_agrees_exits_with_0(production):
    assert production.code == 0, production.printed
    assert production.report["counts"] == {"agrees": 17}
    assert production.report["versions"]["sae"] == "0.0.1"


@needs_r
@pytest.mark.parametrize(
    ("comment", "functions"),
    [
        ("attached", ["sae::mseFH"]),
        ("in a function", ["sae::eblupFH"] * 2),
        ("no data", ["sae::eblupFH"]),
        ("do.call", ["sae::eblupFH"]),
        ("random argument", ["sae::eblupFH"]),
        ("mid-stream", ["emdi::direct"]),
        ("callback", ["emdi::direct"] * 2),
        ("earlier result", ["emdi::estimators"]),
        ("nested", ["emdi::direct", "emdi::estimators"]),
    ],
)
def test_the_users_calls_are_seen_and_no_others(production, comment, functions):
    assert [call["function"] for call in production.calls(comment)] == functions


@needs_r
def test_a_defect_is_named_with_its_effect_on_these_figures(production):
    (finding,) = production.calls("defect")[0]["known_differences"]
    (change,) = finding["changes"]
    assert (finding["key"], change["quantity"]) == ("sae-B1", "SD")
    assert finding["largest_changes"][-1]["change"] == pytest.approx(1 / 14**0.5 - 1)


@needs_r
def test_reports_hold_no_unit_values_and_no_markup(production):
    for name in ("report.html", "report.json"):
        text = (production.output / name).read_text("utf-8").replace(",", "")
        # The first unit, which is the least of its district, and the one that is alone in its district.
        assert "7655321" not in text
        assert "7700332" not in text
        assert "solo" in text
    assert "<script>" not in (production.output / "report.html").read_text("utf-8")


@needs_r
@pytest.mark.parametrize(
    ("comment", "formula"), [("own term", "y ~ own(x)"), ("ordered factor", "y ~ grade")]
)
def test_a_formula_that_we_code_otherwise_is_checked_on_rs_columns(production, comment, formula):
    (call,) = production.calls(comment)
    assert (call["verdict"], call["formula_coded_in_r"]) == ("agrees", formula)
    assert f"stand for its terms.\n#     {formula}\n" in (production.output / "equivalent.py").read_text(
        "utf-8"
    )
    assert production.calls("attached")[0]["formula_coded_in_r"] is None


@needs_r
def test_the_recording_replays_with_no_r_functions_alive(production):
    checks = list(replay(_storage.load(production.output / "recording.zip")))
    assert {check.verdict for check in checks} == {"agrees"}


@needs_r
@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_the_python_script_gives_rs_numbers(production):
    script = production.output / "equivalent.py"
    results = runpy.run_path(str(script))
    for call in _storage.load(production.output / "recording.zip").calls:
        result = results[production.report["calls"][call.number - 1]["python_object"]]
        for path, leaf in leaves(call.result):
            if leaf.kind == "double":
                assert compare(path, result, r_entries(leaf), ROUNDING).agrees
    assert list(results["units"]["band"].cat.categories) == ["low", "unused", "high"]
    for expected in (
        "compat.set_seed(-42)",
        "#     mean(y > cut)",
        "return np.mean(y > cut_2)",
        "^{power_2})",
    ):
        assert expected in script.read_text("utf-8")


@needs_r
def test_a_perturbed_result_is_a_disagreement_that_names_its_row(troubled):
    (call,) = troubled.calls("perturbed")
    assert (troubled.code, troubled.report["verdict"], call["verdict"]) == (1, "disagrees", "disagrees")
    assert call["largest_differences"][0]["area"] == "row 3"


@needs_r
def test_a_figure_that_we_lack_is_not_counted_as_agreeing(troubled):
    (call,) = troubled.calls("extra figure")
    assert (call["verdict"], list(call["not_checked"])) == ("partly checked", ["novelty"])


@needs_r
@pytest.mark.parametrize(
    ("comment", "reason"),
    [
        ("no counterpart", "no counterpart of sae::notInPython"),
        ("error in R", "R stopped with an error"),
        ("plot", "draws a figure"),
        ("changed fit", "a fit that the script changed"),
        ("random callback", "draws random numbers"),
        ("lost source", "which was not replayed"),
    ],
)
def test_what_cannot_be_replayed_is_not_checked(troubled, comment, reason):
    (call,) = troubled.calls(comment)
    assert call["verdict"] == "not checked"
    assert reason in call["reason"]


@needs_r
def test_only_the_draws_of_another_generator_go_unchecked(troubled):
    (call,) = troubled.calls("other generator")
    assert call["verdict"] == "partly checked"
    assert all(
        path.startswith("MSE$") and "default generator" in why for path, why in call["not_checked"].items()
    )
    assert troubled.calls("nothing drawn")[0]["verdict"] == "agrees"


@needs_r
def test_a_watched_function_shows_its_own_body_and_an_edited_copy_is_flagged(troubled):
    assert troubled.report["failure"] == ""
    assert any("edits a function of sae" in gap for gap in troubled.report["gaps"])


@needs_r
def test_calls_in_forked_processes_are_reported_as_unseen(troubled):
    assert "sae::notInPython was called 2 times in forked" in troubled.report["gaps"][0]
    assert "uses makeCluster" in troubled.report["gaps"][1]


@needs_r
def test_a_script_saved_on_windows_keeps_its_accents_and_lines(stand_ins, tmp_path):
    text = 'stopifnot(utf8ToInt("é") == 233)\r\n\r\nsae::notInPython(1)\r\n'
    (tmp_path / "short.R").write_bytes(text.encode("cp1252"))
    report = ScriptTrial("short.R", tmp_path, R_LIBS=stand_ins).report
    assert (report["failure"], report["calls"][0]["line"]) == ("", 3)


@needs_r
@pytest.mark.parametrize(
    ("text", "code", "calls", "printed"),
    [
        ("x <- sae::notInPython(1)", 3, 1, "not checked"),
        ("1 + 1", 3, 0, "[1] 2"),
        ("x <- sae::notInPython(1)\nstop('no census')", 2, 1, "line 2: no census"),
        ("library(absentPackage)", 2, 0, 'install.packages("absentPackage")'),
        ("quit(status = 4)", 2, 0, "status 4"),
        ("x <- (", 2, 0, "unexpected end of input"),
    ],
)
def test_exit_codes_and_messages(stand_ins, tmp_path, text, code, calls, printed):
    (tmp_path / "short.R").write_text(text + "\n")
    run = ScriptTrial("short.R", tmp_path, R_LIBS=stand_ins)
    assert (run.code, len(run.report["calls"])) == (code, calls)
    assert printed in run.printed


def test_without_r_it_says_what_to_install(tmp_path):
    run = ScriptTrial(FIXTURES / "production.R", tmp_path, R_HOME=str(tmp_path))
    assert (run.code, run.output.exists()) == (2, False)
    assert "R is not installed" in run.printed
    assert "Traceback" not in run.printed


def test_without_rpy2_it_says_what_to_install(tmp_path):
    (tmp_path / "bin").mkdir()
    prelude = "import sys; sys.modules['rpy2'] = None"
    run = ScriptTrial(FIXTURES / "production.R", tmp_path, prelude=prelude, R_HOME=str(tmp_path))
    assert run.code == 2
    assert "rpy2 is not installed" in run.printed
