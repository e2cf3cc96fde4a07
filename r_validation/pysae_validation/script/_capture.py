"""Runs a script in the embedded R, and brings its calls over."""

from __future__ import annotations

import hashlib
import re
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import chdir
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._text import as_utf8
from pysae_bridge.formula import parse_formula
from pysae_native.errors import InputError
from pysae_validation.bridge import _session
from pysae_validation.bridge._values import NULL, RValue, strings
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._rules import without_foreign_detail

_WATCHED = ("sae", "emdi")
_ENGINES = ("lme4", "nlme", "saeRobust", "spdep", "boot")
_OTHER_PROCESSES = {
    "makeCluster", "makePSOCKcluster", "multisession", "registerDoParallel", "callr", "mirai", "Rscript",
}  # fmt: skip


def r_side(name: str) -> Any:
    return _session.r_functions(Path(__file__).with_name("capture.R"))[name]


def capture(script: Path, arguments: Sequence[str] = (), *, english_collation: bool = False) -> Recording:
    """Run the script as Rscript would. It changes this process's R for good, so it serves one script."""
    try:
        source = script.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the script '{script}': {error.strerror}.") from error
    lines = _lines(script, source)
    _session.print_to(sys.stdout, sys.stderr)
    if english_collation:
        _session.use_english_collation()
    with chdir("."):  # The script may call setwd().
        texts = (_session.push(strings(text)) for text in (lines, arguments))
        r = _session.interface()
        readable = r.rternalize(lambda formula: r.BoolSexpVector([_is_readable(formula[0])]))
        run = _session.pull(r_side("run_script")(str(script), *texts, readable))
    inputs = run.get("inputs").values
    loaded = set(run.get("loaded").values)
    return Recording(
        script=script.name,
        script_sha256=hashlib.sha256(source).hexdigest(),
        captured_at=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=_session.versions(package for package in (*_WATCHED, *_ENGINES) if package in loaded),
        english_collation=_session.has_english_collation(),
        failure=_failure(run),
        gaps=_gaps(run),
        calls=[_call(number, record, inputs) for number, record in enumerate(run.get("calls").values, 1)],
    )


def _lines(script: Path, source: bytes) -> list[str]:
    """The text of a script, which an editor on Windows may have saved in another encoding than R's."""
    try:
        text = as_utf8(source, ReadOptions(name=str(script))).decode()
    except InputError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"'{script}' is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")
    return text.split("\n")


def _is_readable(formula: str) -> bool:
    try:
        parse_formula(re.sub(r"(?<![\w.])\.(?![\w.])", "x", formula))  # A "." would need its table.
    except InputError:
        return False
    return True


def _failure(run: RValue) -> str:
    if run.get("failure").kind == "null":
        return ""
    line = run.get("line").values[0]
    message = run.get("failure").values[0].strip()
    wanted = [name for name in _WATCHED if name in run.get("names_used").values]
    if run.get("absent").kind == "character":
        wanted = list(run.get("absent").values)
    advice = _session.why_unavailable(wanted)
    where = f"in the statement that begins on line {line}" if line else "before its first statement"
    return f"The script stopped {where}: {message}" + (f"\n{advice}." if advice else "")


def _gaps(run: RValue) -> list[str]:
    forked = Counter(run.get("forked").values if run.get("forked").kind == "character" else ())
    gaps = [f"{name} was called {count} times in forked processes." for name, count in sorted(forked.items())]
    if used := sorted(_OTHER_PROCESSES & set(run.get("names_used").values)):
        gaps.append(f"The script uses {used[0]}, and calls in other R processes cannot be seen.")
    return [f"{gap} To check such calls, run them in the script's own process." for gap in gaps]


def _call(number: int, record: RValue, inputs: list[RValue]) -> CapturedCall:
    def first(name: str) -> Any:
        return record.get(name).values.tolist()[0]

    def items(name: str) -> list[tuple[str, RValue]]:
        return list(record.get(name).items()) if record.get(name).kind == "list" else []

    obstacle = "" if first("captured") else "Its arguments could not be evaluated."
    return CapturedCall(
        number=number,
        package=first("package"),
        name=first("name"),
        is_method=bool(first("is_method")),
        line=first("line"),
        arguments=[(name, _resolved(value, inputs)) for name, value in items("arguments")],
        variables={name: value.values[0] for name, value in items("variables")},
        state_before=record.get("state_before").values,
        state_after=record.get("state_after").values,
        result=without_foreign_detail(record.get("result")) if first("finished") else NULL,
        seconds=first("seconds"),
        coded_formula=first("coded_formula"),
        obstacle=obstacle
        if first("finished")
        else "R stopped with an error, so it has no result to compare.",
    )


def _resolved(value: RValue, inputs: list[RValue]) -> RValue:
    if value.inherits("pysae_input"):
        return inputs[value.values[0] - 1]
    if value.inherits("pysae_result"):
        return RValue("result", int(value.values[0]))
    if value.kind == "list" and not value.attribute("class"):
        return RValue("list", [_resolved(item, inputs) for item in value.values], value.attributes)
    return value
