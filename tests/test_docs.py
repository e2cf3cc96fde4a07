"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app
from pysae_bridge.cli._demo import _inputs

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SOURCES = {"pysae_bridge": ROOT, "pysae_native": ROOT / "native", "pysae_validation": ROOT / "r_validation"}


def examples(page):
    """The page's Python blocks, `pysae` commands and job files, in order."""
    for skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if not skipped and language != "sh":
            yield language, code
        elif not skipped:
            lines = code.replace("\\\n", " ").splitlines()
            yield from ((language, line) for line in lines if line.startswith("pysae "))


def run_command(language, code):
    """Run a command or a job file beside the tables of `pysae demo`, without making the demo's map."""
    if not Path("demo").exists():
        Path("demo").mkdir()
        for path, write in _inputs(sb.example_data(), Path("demo")):
            write(path)
    if language == "toml":
        Path("job.toml").write_text(code, "utf-8")
        code = "pysae run job.toml"
    run = CliRunner().invoke(app, shlex.split(code, comments=True)[1:], catch_exceptions=False)
    assert run.exit_code == 0, run.output


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if any(examples(page))]
MODULES = [
    ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    for package, root in SOURCES.items()
    for path in sorted((root / package).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            run_command(language, code)


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_the_examples_of_a_module_give_their_output(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted > 0
    assert outcome.failed == 0
