"""Makes each captured call again in Python, and compares the results."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any, Literal

import numpy as np

from pysae_bridge._errors import listing
from pysae_bridge.compat._differences import corrected, differences_met
from pysae_bridge.compat._known_differences import DIFFERENCES, Difference, Kind
from pysae_bridge.compat._runtime import r_stream
from pysae_native.errors import InputError, RDefectWarning, SaeWarning
from pysae_validation._comparison import (
    WHOLE,
    Comparison,
    Tolerance,
    compare,
    differences,
    leaves,
    numbers,
    our_entries,
    pick,
    r_entries,
)
from pysae_validation.bridge._values import ATOMIC
from pysae_validation.script import _figures, _rules
from pysae_validation.script._arguments import Arguments, Earlier, Translator
from pysae_validation.script._callbacks import CallbackError, UnseenArgumentsError
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._figures import Figure, Withheld
from pysae_validation.suite._case import compat_function

Verdict = Literal["agrees", "disagrees", "partly checked", "not checked"]


@dataclass(frozen=True)
class Change:
    """How one quantity moves when a defect is corrected. Relative changes are over the entries that move."""

    quantity: str
    changed: int
    size: int
    median: float
    largest: float


@dataclass
class Finding:
    """A known difference that a call meets, and what correcting it does to the figures."""

    difference: Difference
    changes: list[Change] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    problem: str = ""


@dataclass
class Check:
    """What became of one call. `unchecked` holds figures that were not compared, `set_aside` other parts."""

    call: CapturedCall
    tolerance: Tolerance
    verdict: Verdict = "not checked"
    reason: str = ""
    arguments: Arguments | None = None
    seconds: float | None = None
    same_stream: bool = False
    comparisons: list[Comparison] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    withheld: Withheld = field(default_factory=Withheld)

    @property
    def worst(self) -> Comparison | None:
        return max(self.comparisons, key=lambda comparison: comparison.severity, default=None)

    @property
    def detail(self) -> str:
        parts = [self.worst.summary if self.worst else "", self.reason.removesuffix(".")]
        parts += [f"not confirmed: {listing(list(self.unchecked), 4)}" if self.unchecked else ""]
        parts += [f"known difference {finding.difference.key}" for finding in self.findings]
        return "; ".join(filter(None, parts))


def replay(recording: Recording) -> Iterator[Check]:
    """Check the calls in order. The compat layer's random stream is left as it was."""
    run, state = _Replay(), r_stream().state
    try:
        for call in recording.calls:
            check = run.check(call)
            # Otherwise a call that has begun to fail would look like one that never could be checked.
            if call.number in recording.confirmed and check.verdict in ("not checked", "partly checked"):
                check.verdict = "disagrees"
                check.reason = f"It agreed at capture, and can no longer be compared. {check.reason}".strip()
            yield check
    finally:
        r_stream().state = state


def counterpart(call: CapturedCall) -> Callable[..., Any]:
    try:
        function = compat_function(call.package, call.name)
    except AttributeError:
        function = None
    # A recording is a file from anywhere, so it reaches nothing but the compat functions.
    is_compat = getattr(function, "__module__", "").startswith("pysae_bridge.compat.")
    if function is None or not is_compat or call.name.replace(".", "_").startswith("_"):
        raise InputError(f"pysae_bridge.compat has no counterpart of {call.title}.")
    return function


class _Replay:
    def __init__(self) -> None:
        self.translator = Translator()
        self.checks: dict[int, Check] = {}
        self.met: dict[int, list[str]] = {}
        # Our results by call, and by the defect that was corrected ("" for none).
        self.results: dict[tuple[int, str], Any] = {}

    def check(self, call: CapturedCall) -> Check:
        sources = [self.checks[number] for number in call.sources]
        check = Check(call, _rules.tolerance(call, [source.tolerance for source in sources]))
        check.withheld = Withheld.of(call, [source.withheld for source in sources])
        self.checks[call.number] = check
        check.reason = _rules.why_not_replayed(call, [source.call for source in sources])
        if lost := [source.call.number for source in sources if (source.call.number, "") not in self.results]:
            check.reason = check.reason or f"It takes the result of call {lost[0]}, which was not replayed."
        if check.reason:
            return check
        with differences_met() as met:
            self._first_run(check)
        keys = [*met, *(key for source in sources for key in self.met.get(source.call.number, ()))]
        check.findings = [Finding(DIFFERENCES[key]) for key in dict.fromkeys(keys)]
        if (call.number, "") in self.results:
            _judge(check, self.results[call.number, ""], sources)
            for finding in check.findings:
                if finding.difference.kind is Kind.WRONG_FORMULA:
                    self._correct(check, finding)
                elif finding.difference.kind is Kind.BREAKDOWN and check.verdict == "disagrees":
                    check.reason = check.reason or "R breaks down on this input, and we do not follow it."
                    _measure(check, finding, None, self.results[call.number, ""])
            for function in check.arguments.functions if check.arguments else ():
                function.keep_answers()
        # What a fit meets is named again only in those later calls whose figures it moves.
        self.met[call.number] = [finding.difference.key for finding in check.findings]
        check.findings = [f for f in check.findings if f.difference.key in met or f.changes or f.problem]
        return check

    def _first_run(self, check: Check) -> None:
        try:
            function = counterpart(check.call)
            check.arguments = self.translator.arguments(check.call)
            started = time.perf_counter()
            check.warnings = self._run(check, function, "")
            check.seconds = time.perf_counter() - started
            check.same_stream = r_stream().state == check.call.state_after.tolist()
        except UnseenArgumentsError as error:
            check.verdict, check.reason = "disagrees", str(error)
        except (InputError, CallbackError) as error:
            check.reason = str(error)
        except Exception as error:  # one call must not cost the report on the others
            check.reason = f"The Python call failed with {type(error).__name__}: {error}"

    def _run(self, check: Check, function: Callable[..., Any], defect: str) -> list[str]:
        """Make the call from R's random state, keep its result, and return its warnings."""

        def filled(value: Any) -> Any:
            if isinstance(value, Earlier):
                return self.results.get((value.number, defect), self.results[value.number, ""])
            if isinstance(value, dict):
                return {name: filled(item) for name, item in value.items()}
            return [filled(item) for item in value] if isinstance(value, list) else value

        assert check.arguments is not None
        try:
            r_stream().state = check.call.state_before.tolist()
        except InputError:
            if check.call.draws:
                raise
        with (
            warnings.catch_warnings(record=True) as raised,
            redirect_stdout(StringIO()),
            corrected(defect) if defect else nullcontext(),
        ):
            warnings.simplefilter("always")
            result = function(*filled(check.arguments.positional), **filled(check.arguments.named))
        self.results[check.call.number, defect] = result
        ours = [w for w in raised if issubclass(w.category, SaeWarning) and w.category is not RDefectWarning]
        return list(dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in ours))

    def _correct(self, check: Check, finding: Finding) -> None:
        call, key = check.call, finding.difference.key
        try:
            self._run(check, counterpart(call), key)
        except Exception as error:
            finding.problem = f"The corrected call could not be made: {error}"
            return
        _measure(check, finding, self.results[call.number, ""], self.results[call.number, key])


def _measure(check: Check, finding: Finding, following_r: Any, correct: Any) -> None:
    """How far the figures move. Where no result of ours follows R, they move from R's own."""
    for path, theirs in _shown(check):
        before = theirs if following_r is None else _numbers_at(following_r, path, len(theirs))
        after = _numbers_at(correct, path, len(theirs))
        if before is None or after is None:
            continue
        moved = differences(after, before) > check.tolerance.relative
        if moved.any():
            with np.errstate(all="ignore"):
                relative = np.where(moved, (after - before) / np.abs(before), 0.0)
                relative[np.isnan(relative)] = np.inf  # A figure appears or vanishes.
                median, extreme = np.median(relative[moved]), relative[np.abs(relative).argmax()]
            finding.changes.append(Change(path, int(moved.sum()), len(moved), float(median), float(extreme)))
            areas = _figures.area_labels(check.call.result, path, len(theirs))
            found = _figures.largest(path, areas, theirs, after, relative, check.withheld)
            finding.figures += [figure for figure in found if figure.difference]
    finding.figures = _figures.worst_by_area(finding.figures)


def _judge(check: Check, result: Any, sources: list[Check]) -> None:
    call = check.call
    doubtful = [source.call.number for source in sources if source.verdict == "partly checked"]
    for path, leaf in leaves(call.result):
        if leaf.kind == "null" or (leaf.kind in ATOMIC and not len(leaf.values)):
            continue
        if path == WHOLE and leaf.kind == "formula":
            texts = ["".join(str(text).split()) for text in (result, leaf.values)]
            check.comparisons.append(compare(path, texts[:1], np.array(texts[1:], object), check.tolerance))
        elif leaf.kind not in ATOMIC:
            check.set_aside[path] = "an R object, such as a formula or the model object of another package"
        elif copied := _rules.copied_input(path):
            check.set_aside[copied] = "a copy of an input"
        elif reason := _rules.why_not_reproducible(call, path):
            check.unchecked[path] = reason
        elif _has(result, path):
            limit = _rules.tolerance_at(path, check.tolerance)
            comparison = compare(path, result, r_entries(leaf), limit)
            if reason := _rules.why_inconclusive(call, comparison):
                check.unchecked[path] = reason
            elif comparison.agrees or not doubtful:
                check.comparisons.append(comparison)
            else:
                check.unchecked[path] = f"It builds on figures of call {doubtful[0]} that are not confirmed."
        elif _rules.is_incidental(path):
            check.set_aside[path] = "a copy of an input"
        else:
            check.unchecked[path] = "Our result has no such part."
    if not check.comparisons:
        check.reason = "Nothing in R's result could be compared."
    elif not all(comparison.agrees for comparison in check.comparisons):
        check.verdict = "disagrees"
        if causes := [source.call.number for source in sources if source.verdict != "agrees"]:
            check.reason = f"It builds on call {causes[0]}, which is not confirmed either."
    else:
        check.verdict = "partly checked" if check.unchecked else "agrees"
    for path, theirs in _shown(check):
        repeatable = not _rules.why_not_reproducible(call, path)
        if repeatable and (ours := _numbers_at(result, path, len(theirs))) is not None:
            areas = _figures.area_labels(call.result, path, len(theirs))
            sizes = differences(ours, theirs, _rules.tolerance_at(path, check.tolerance).absolute)
            check.figures += _figures.largest(path, areas, theirs, ours, sizes, check.withheld)
    check.figures = _figures.worst_by_area(check.figures)


def _has(result: Any, path: str) -> bool:
    try:
        pick(result, path)
    except KeyError:
        return False
    return True


def _shown(check: Check) -> Iterator[tuple[str, np.ndarray]]:
    """R's numbers that a report may show."""
    for path, leaf in leaves(check.call.result):
        is_number = leaf.kind in ("double", "integer") and not leaf.inherits("factor") and len(leaf.values)
        if is_number and _rules.may_show(check.call, path):
            yield path, r_entries(leaf)


def _numbers_at(result: Any, path: str, size: int) -> np.ndarray | None:
    try:
        values = numbers(our_entries(pick(result, path)))
    except (KeyError, ValueError, TypeError):
        return None
    return values if len(values) == size else None
