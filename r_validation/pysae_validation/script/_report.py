"""The report on a script, as JSON and as one HTML file. Neither holds unit-level data."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import math
import platform
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from pysae_bridge._version import __version__
from pysae_bridge.compat._known_differences import Kind
from pysae_validation._comparison import MEASURE, leaves
from pysae_validation.bridge._convert import height
from pysae_validation.bridge._values import ATOMIC, NULL, RValue
from pysae_validation.script._calls import CapturedCall, ListedCall, Recording
from pysae_validation.script._judging import Check, DifferenceMet
from pysae_validation.script._names import result_names
from pysae_validation.script._storage import sha256

FORMAT = "pysae-script-report"
VERSION = 1
# Arguments that are settings, whose values a report shows. Any other could be a unit's value.
_SETTINGS = frozenset({
    "method", "MAXITER", "PRECISION", "B", "MC", "D", "T", "model", "replace", "transform", "lambda",
    "constant", "delta", "InverseQ", "type", "L", "threshold", "transformation", "backtransformation",
    "interval", "MSE", "CV", "seed", "boot_type", "mse_type", "cpus", "na.rm", "var", "k", "mult_constant",
    "tol", "maxit", "correlation", "criteria", "direction", "trace", "steps", "benchmark", "overwrite",
    "theta_iter", "ntimes", "level", "quadrature", "statistic", "probabilities", "calfun", "bounds",
})  # fmt: skip
_COLUMN_NAMES = frozenset({
    "vardir", "dom", "y", "sweight", "ps", "domains", "eff_smpsize", "pop_domains", "smp_domains",
    "weights", "pop_weights", "aggregate_to", "design", "indicator", "fixed", "formula", "domain",
    "cluster", "strata", "variance", "variance_factor", "period", "trials", "where",
})  # fmt: skip


def overall_verdict(recording: Recording, checks: list[Check]) -> str:
    verdicts = {check.verdict for check in checks}
    if "disagrees" in verdicts:
        return "disagrees"
    if recording.failure:
        return "failed"
    is_whole = not recording.gaps and not any(call.essential for call in recording.listed)
    return "agrees" if verdicts == {"agrees"} and is_whole else "incomplete"


def report(recording: Recording, checks: list[Check], *, live: bool) -> dict[str, Any]:
    """Everything that the JSON file holds, and that the HTML page shows."""
    ours = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "polars", "pandas")}
    hashes: dict[int, str] = {}
    names = result_names(checks)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "verdict": overall_verdict(recording, checks),
        "counts": dict(Counter(check.verdict for check in checks)),
        "script": recording.script,
        "script_sha256": recording.script_sha256,
        "captured_at": recording.captured_at,
        "checked_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "source": "live R" if live else "recording",
        "versions": recording.versions
        | {"pysae-bridge": __version__, "Python": platform.python_version()}
        | ours,
        "english_collation": recording.english_collation,
        "failure": recording.failure,
        "gaps": recording.gaps,
        "files": [dataclasses.asdict(file) for file in recording.files],
        "measure": MEASURE,
        "calls": [
            _place(recording, check.call)
            | {"python_object": names.get(check.call.number)}
            | _call(check, hashes)
            for check in checks
        ],
        "unchecked_calls": [
            {"function": call.title, "count": call.count, "affects_verdict": call.essential}
            | _place(recording, call)
            for call in recording.listed
        ],
        "known_differences": _known_differences(checks),
    }
    return _finite(content)


def summary(content: dict[str, Any]) -> str:
    counts, total = content["counts"], len(content["calls"])
    listed = sum(call["count"] for call in content["unchecked_calls"])
    rest = f" {listed:,} other model {'call was' if listed == 1 else 'calls were'} not checked." * bool(
        listed
    )
    if not total:
        return f"No call that can be repeated was seen, so nothing was checked.{rest}"
    others = "".join(f"; {verdict}: {count}" for verdict, count in counts.items() if verdict != "agrees")
    return f"{counts.get('agrees', 0)} of {total} calls agree with R{others}.{rest}"


def _place(recording: Recording, call: CapturedCall | ListedCall) -> dict[str, Any]:
    return {
        "file": call.file or recording.script,
        "line": call.line,
        "place": recording.place(call),
        "object": call.target or None,
    }


def _known_differences(checks: list[Check]) -> list[dict[str, Any]]:
    """Each difference once, with its calls. A caution is due if it is a defect or moves figures."""
    found: dict[str, dict[str, Any]] = {}
    for check in checks:
        for finding in check.findings:
            known = finding.difference
            about = {
                "key": known.key,
                "kind": known.kind.value,
                "r_does": known.r_does,
                "remedy": known.remedy,
            }
            entry = found.setdefault(known.key, about | {"calls": [], "caution": False})
            entry["calls"].append(check.call.number)
            entry["caution"] |= known.kind is Kind.WRONG_FORMULA or bool(finding.changes)
    return list(found.values())


def _free_variables(value: RValue) -> Iterator[tuple[str, RValue]]:
    """The script's variables and functions that the R functions within a value use."""
    for _, leaf in leaves(value):
        variables = leaf.attributes.get("definition", NULL).get("variables")
        for name, item in variables.items() if variables.kind == "list" else ():
            yield name, item
            yield from _free_variables(item)


def _call(check: Check, hashes: dict[int, str]) -> dict[str, Any]:
    call = check.call
    inputs = []
    for name, value in call.arguments:
        text, is_data = _described(
            name, value, is_column="data" in dict(call.arguments) or call.package != "sae"
        )
        if is_data and id(value) not in hashes:
            hashes[id(value)] = sha256(value)
        digest = hashes[id(value)] if is_data else None
        uses = [
            {"name": variable, "value": _described("", item, is_column=False)[0], "sha256": sha256(item)}
            for variable, item in dict(_free_variables(value)).items()
        ]
        described = {"name": name, "variable": call.variables.get(name), "value": text, "sha256": digest}
        inputs.append(described | {"free_variables": uses})
    return {
        "number": call.number,
        "function": call.title,
        "verdict": check.verdict,
        "reason": check.reason,
        "arguments": inputs,
        "formula_coded_in_r": call.coded_formula or None,
        "seconds": {"r": call.seconds, "python": check.seconds},
        "same_random_state_afterwards": check.same_stream
        if call.draws and check.seconds is not None
        else None,
        "closest_to_limit": check.worst.to_json() if check.worst else None,
        "quantities": [comparison.to_json() for comparison in check.comparisons],
        "not_checked": check.unchecked,
        "set_aside": check.set_aside,
        "largest_differences": [dataclasses.asdict(figure) for figure in check.figures],
        "known_differences": [_finding(finding) for finding in check.findings],
        "warnings": check.warnings,
    }


def _finding(finding: DifferenceMet) -> dict[str, Any]:
    difference = finding.difference
    return {
        "key": difference.key,
        "kind": difference.kind.value,
        "r_does": difference.r_does,
        "remedy": difference.remedy,
        "problem": finding.problem,
        "changes": [dataclasses.asdict(change) for change in finding.changes],
        "largest_changes": [
            {"quantity": f.quantity, "area": f.area, "r": f.r, "corrected": f.ours, "change": f.difference}
            for f in finding.figures
        ],
    }


def _described(name: str, value: RValue, *, is_column: bool) -> tuple[str, bool]:
    """An argument in a few words, and whether it is data or code, which the report gives a hash of."""
    if value.kind == "result":
        return f"the result of call {value.values}", False
    if value.kind in ("null", "formula"):
        return value.values or "NULL", False
    if value.inherits("data.frame"):
        return f"a table of {height(value):,} rows and {len(value.values)} columns", True
    if value.kind == "list":
        return f"a list of {len(value.values)}", True
    if value.kind not in ATOMIC:
        return "an R function" if value.kind == "function" else "an R object", True
    names_a_column = name in _COLUMN_NAMES and value.kind == "character" and is_column
    if (name in _SETTINGS or names_a_column) and 0 < len(value.values) <= (
        1 if name in ("dom", "ps") else 10
    ):
        words = {1: "TRUE", 0: "FALSE"} if value.kind == "logical" else {}
        shown = [
            words.get(item, f"{item:.10g}" if value.kind == "double" else str(item)) for item in value.values
        ]
        return ", ".join(shown), False
    shape = " × ".join(f"{extent:,}" for extent in value.attribute("dim") or [len(value.values)])
    return "1 value" if shape == "1" else f"{shape} values", True


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
