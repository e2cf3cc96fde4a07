"""Makes each captured call again in Python, and compares the results."""

from __future__ import annotations

import dataclasses
import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import pandas as pd

from pysae_bridge.compat._differences import CONVENTIONS, CORRECTABLE, corrected, differences_met
from pysae_bridge.compat._known_differences import DIFFERENCES, Kind
from pysae_bridge.compat._runtime import r_stream
from pysae_bridge.compat.emdi._combine import EARLIER_ORDER
from pysae_native.errors import InputError
from pysae_validation._comparison import label
from pysae_validation.bridge._convert import dimension_names
from pysae_validation.bridge._values import NULL
from pysae_validation.script import _rules
from pysae_validation.script._arguments import Translator
from pysae_validation.script._callbacks import CallbackError, UnseenArgumentsError
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._figures import Withheld
from pysae_validation.script._judging import Check, DifferenceMet, judge, measure, moved_parts
from pysae_validation.script._translation import PythonCall, Translation, evaluated, silently
from pysae_validation.script.packages import translator_of
from pysae_validation.suite._case import compat_function, python_name

_OTHER_GENERATOR = "It rests on draws from another than R's default generator, which we cannot repeat."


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
        self.combined: pd.DataFrame | None = None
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
            self._first_run(check, sources)
        keys = [*met, *(key for source in sources for key in self.met.get(source.call.number, ()))]
        check.findings = [DifferenceMet(DIFFERENCES[key]) for key in dict.fromkeys(keys)]
        if (call.number, "") in self.results:
            for finding in check.findings:
                if finding.difference.key in CORRECTABLE:
                    self._correct(check, finding)
                elif finding.difference.kind is Kind.BREAKDOWN and check.verdict == "disagrees":
                    check.reason = check.reason or "R breaks down on this input, and we do not follow it."
                    measure(check, finding, None, check.ours)
                elif finding.difference.key in _rules.OTHER_DRAWS and check.verdict != "agrees":
                    reason = _rules.why_rounding_decides(finding.difference.key, check.comparisons)
                    check.reason = check.reason or reason
                    measure(check, finding, None, check.ours)
            for function in check.arguments.functions if check.arguments else ():
                function.keep_answers()
        # What a fit meets is named again only in those later calls whose figures it moves, and a
        # convention only where it moves figures.
        self.met[call.number] = [finding.difference.key for finding in check.findings]
        check.findings = [
            finding
            for finding in check.findings
            if finding.changes or finding.problem or finding.difference.key in set(met) - set(CONVENTIONS)
        ]
        return check

    def _first_run(self, check: Check, sources: list[Check]) -> None:
        call = check.call
        try:
            check.translation = self._translate(check)
            if call.is_adapted:
                check.tolerance = max(check.translation.tolerance, check.tolerance, key=lambda t: t.relative)
            started = time.perf_counter()
            result, figures, check.warnings = self._run(check, check.translation, "")
            seconds = time.perf_counter() - started
            check.same_stream = r_stream().state == call.state_after.tolist()
            if call.draws and not call.is_adapted and not call.has_default_generator:
                other = self._run(check, _reseeded(check.translation), "", seed=2)[1]
                check.unchecked = dict.fromkeys(moved_parts(check, figures, other), _OTHER_GENERATOR)
            check.warnings += filter(None, [check.translation.note])
            check.unchecked |= check.translation.unconfirmed
            judge(check, figures, sources, check.translation.exceptions(result))
            if check.verdict == "disagrees":
                check.reason = check.reason or check.translation.suspicion
            check.result = self.results[call.number, ""] = result
            check.ours, check.seconds = figures, seconds
            if call.original == "emdi::combine_data":
                self.combined = result
        except UnseenArgumentsError as error:
            check.verdict, check.reason = "disagrees", str(error)
        except (InputError, CallbackError) as error:
            check.reason = str(error)
        except Exception as error:  # one call must not cost the report on the others
            check.reason = f"The Python call failed with {type(error).__name__}: {error}"

    def _translate(self, check: Check) -> Translation:
        call = check.call
        function = translator_of(call.package, call.name) if call.is_adapted else counterpart(call)
        arguments = check.arguments = self.translator.arguments(call)
        if call.is_adapted:
            return function(**arguments.named)
        # povmap would write every simulated income to this file, over the one that R wrote.
        arguments.named.pop("Ydump", None)
        if call.original == "emdi::fh":
            self._note_earlier_order(call, arguments.named)
        name = f"{call.package}.{python_name(call.name)}"
        return Translation(PythonCall(name, function, arguments.positional, arguments.named), check.tolerance)

    def _note_earlier_order(self, call: CapturedCall, named: dict[str, Any]) -> None:
        """Tell `fh` which order its positional arguments may have: R's tables do not carry that.

        It is that of the matrix's own row names, or else the one that the latest `combine_data` changed.
        """
        table, matrix = named.get("combined_data"), dict(call.arguments).get("corMatrix", NULL)
        if not isinstance(table, pd.DataFrame) or named.get("domains") not in table:
            return
        names = dimension_names(matrix, 0)
        is_labelled = bool(names) and set(names) <= set(map(label, table[named["domains"]]))
        # Row numbers may look like the codes of the domains.
        if is_labelled and names != [str(row) for row in range(1, len(names) + 1)]:
            table.attrs = {EARLIER_ORDER: "\n".join(names)}
        else:
            table.attrs = {} if self.combined is None else self.combined.attrs

    def _run(
        self, check: Check, translation: Translation, defect: str, seed: int = 1
    ) -> tuple[Any, Any, list[str]]:
        """Our result, figures and warnings, from R's random state, or from `seed` if that is foreign."""
        if check.call.has_default_generator:
            r_stream().state = check.call.state_before.tolist()
        else:
            r_stream(seed)
        with (
            silently() as raised,
            corrected(defect) if defect else nullcontext(),
        ):
            result = evaluated(
                translation.expression, lambda n: self.results.get((n, defect), self.results[n, ""])
            )
            figures = translation.figures(result)
        return result, figures, raised

    def _correct(self, check: Check, finding: DifferenceMet) -> None:
        assert check.translation is not None
        key = finding.difference.key
        try:
            result, figures, _ = self._run(check, check.translation, key)
        except Exception as error:
            finding.problem = f"The corrected call could not be made: {error}"
            return
        self.results[check.call.number, key] = result
        measure(check, finding, check.ours, figures)


def _reseeded(translation: Translation) -> Translation:
    """The call with other draws. emdi's functions seed themselves, even where they draw nothing."""
    call = translation.expression
    if "seed" not in inspect.signature(call.function).parameters:
        return translation
    named = call.named | {"seed": 2 + (call.named.get("seed") == 2)}
    return dataclasses.replace(translation, expression=dataclasses.replace(call, named=named))
