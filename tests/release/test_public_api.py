"""The public names keep working, agree with each other, and are in the manual."""

import inspect
from collections import defaultdict
from pathlib import Path

import pytest

import pysae_bridge as sb
from pysae_bridge import compat
from tests.release import public_api

ROOT = Path(__file__).parents[2]
QUESTIONS = ("aggregate", "change", "differences", "ranks")


def test_nothing_released_is_removed_or_changed():
    assert public_api.broken() == []


def test_everything_public_is_pinned():
    new = sorted(public_api.current() - public_api.pinned())
    assert new == [], "If these are meant to be public for good, run python tests/release/public_api.py"


def main_api():
    for name in sb.__all__:
        value = getattr(sb, name)
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            yield from ((f"{name}.{key}", method) for key, method in methods if not key.startswith("_"))


@pytest.mark.parametrize(
    ("option", "default"),
    [
        ("confidence", 0.95),
        ("replicates", 200),
        ("missing", "error"),
        ("single_cluster", "error"),
        ("absent_domains", "error"),
        ("progress", None),
        ("threads", None),
        ("threshold", None),
    ],
)
def test_an_option_has_one_default(option, default):
    defaults = defaultdict(list)
    for name, function in main_api():
        parameter = inspect.signature(function).parameters.get(option)
        if parameter and parameter.annotation == "None":
            continue  # It is there only to be refused with a reason.
        # The criteria bootstrap on request only, and a question takes the confidence of its result.
        if parameter and name.rpartition(".")[2] not in ("information_criteria", *QUESTIONS):
            defaults[parameter.default].append(name)
    assert set(defaults) == {default}, defaults


def test_every_bootstrap_takes_a_seed_and_every_call_has_a_docstring():
    for name, function in main_api():
        parameters = inspect.signature(function).parameters
        assert "replicates" not in parameters or parameters["seed"].default is None, name
        assert inspect.getdoc(function), name


@pytest.mark.parametrize("package", ["sae", "emdi", "povmap"])
def test_the_manual_lists_every_function_of_r(package):
    page = (ROOT / "docs/reference/r-functions.md").read_text("utf-8")
    section = page.split(f"## {package}\n")[1].split("\n## ")[0]
    listed = {name for row in section.splitlines()[3:] for name in row.split("|")[1].split("`")[1::2]}
    unchanged = {
        name for name in compat.emdi.__all__ if getattr(compat.emdi, name) is getattr(compat.povmap, name)
    }
    assert listed == set(getattr(compat, package).__all__) - (unchanged if package == "povmap" else set())
