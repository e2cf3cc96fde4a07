"""Runs a script with its model calls watched, and brings those calls over."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pysae_validation.bridge import _session
from pysae_validation.bridge._values import RValue
from pysae_validation.script._calls import COMPAT_PACKAGES, CapturedCall, ListedCall, Recording
from pysae_validation.script._rules import without_foreign_detail
from pysae_validation.script._running import ScriptRun, r_side, run_script

_ENGINES = ("lme4", "nlme", "saeRobust", "spdep", "boot", "srvyr")
_OTHER_PROCESSES = {
    "makeCluster", "makePSOCKcluster", "multisession", "registerDoParallel", "callr", "mirai", "Rscript",
}  # fmt: skip
_REPLACING = {"assignInNamespace", "fixInNamespace"}


def capture(script: Path, arguments: Sequence[str] = (), *, english_collation: bool = False) -> Recording:
    """Run the script as Rscript would. It changes this process's R for good, so it serves one script."""
    run = run_script(
        script, arguments, english_collation=english_collation, prepare=lambda: r_side("start_watching")()
    )
    seen = _session.pull(r_side("stop_watching")())
    inputs = seen.get("inputs").values
    calls = [_call(number, record, inputs) for number, record in enumerate(seen.get("calls").values, 1)]
    listed = [_listed(record) for record in seen.get("unchecked").values]
    used = [*(call.package for call in calls), *(call.title.partition(":")[0] for call in listed)]
    loaded = [name for name in (*COMPAT_PACKAGES, *_ENGINES) if name in seen.get("loaded").values]
    return Recording(
        script=script.name,
        script_sha256=run.sha256,
        captured_at=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=_session.versions(name for name in dict.fromkeys([*used, *loaded]) if name != "stats"),
        english_collation=_session.has_english_collation(),
        failure=run.failure,
        gaps=_gaps(run, seen.get("forked")),
        calls=calls,
        listed=listed,
        files=run.files,
        outputs=dict(seen.get("outputs").items()),
    )


def _gaps(run: ScriptRun, forked: RValue) -> list[str]:
    counts = Counter(forked.values if forked.kind == "character" else ())
    gaps = [f"{name} was called {count} times in forked processes." for name, count in sorted(counts.items())]
    if used := sorted(_OTHER_PROCESSES & run.names_used):
        gaps.append(f"The script uses {used[0]}, and calls in other R processes cannot be seen.")
    gaps = [f"{gap} To check such calls, run them in the script's own process." for gap in gaps]
    if used := sorted(_REPLACING & run.names_used):
        gaps.append(f"The script uses {used[0]}, and calls to a function that it replaces cannot be seen.")
    return gaps + run.gaps


def _first(record: RValue, name: str) -> Any:
    return record.get(name).values.tolist()[0]


def _listed(record: RValue) -> ListedCall:
    fields = {name: _first(record, name) for name in ("title", "file", "line", "count")}
    return ListedCall(**fields, target=_first(record, "object"), essential=bool(_first(record, "essential")))


def _call(number: int, record: RValue, inputs: list[RValue]) -> CapturedCall:
    def items(name: str) -> list[tuple[str, RValue]]:
        return list(record.get(name).items()) if record.get(name).kind == "list" else []

    texts = ("package", "name", "obstacle", "coded_formula", "formula_template", "file")
    return CapturedCall(
        number=number,
        **{name: _first(record, name) for name in (*texts, "line", "seconds")},
        target=_first(record, "object"),
        is_method=bool(_first(record, "is_method")),
        arguments=[(name, _resolved(value, inputs)) for name, value in items("arguments")],
        variables={name: value.values[0] for name, value in items("variables")},
        origins={name: value.values[0] for name, value in items("origins")}
        | {f"{{{name}}}": _first(constant, "origin") for name, constant in items("formula_constants")},
        formula_constants={name: _first(constant, "value") for name, constant in items("formula_constants")},
        state_before=record.get("state_before").values,
        state_after=record.get("state_after").values,
        result=without_foreign_detail(record.get("result")),
    )


def _resolved(value: RValue, inputs: list[RValue]) -> RValue:
    if value.inherits("pysae_input"):
        return inputs[value.values[0] - 1]
    if value.inherits("pysae_result"):
        return RValue("result", int(value.values[0]))
    if value.inherits("pysae_function"):
        function, definition = value.get("f"), _resolved(value.get("definition"), inputs)
        attributes = {**function.attributes, "definition": definition}
        return RValue("function", function.values, attributes, function.handle)
    if value.kind == "list" and not value.attribute("class"):
        return RValue("list", [_resolved(item, inputs) for item in value.values], value.attributes)
    return value
