"""The Python script that does what the R script did, written for a person to maintain."""

from __future__ import annotations

import inspect
import keyword
import math
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat import emdi
from pysae_native.r_random import RStream
from pysae_validation.bridge._values import RValue
from pysae_validation.script._callbacks import RFunction
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._functions import python_source
from pysae_validation.script._judging import Check
from pysae_validation.script._links import Links, by_area, quoted, tables_in
from pysae_validation.script._names import DistinctNames, result_names
from pysae_validation.script._rules import shows_only
from pysae_validation.script._script_inputs import Saver, ScriptInputs
from pysae_validation.script._script_outputs import result_files, workbook_call, written_tables
from pysae_validation.script._translation import Earlier, PythonCall, parts_of
from pysae_validation.suite._case import python_name

RECORDING = "recording.zip"
_HEAD = '''"""The model calls of an R script, in Python. It writes its results to the folder outputs/.

Before you run it on new data, deal with each comment in capitals: those parts still hold what R computed.
"""'''
# In groups, each line under the name whose use makes it needed.
_IMPORTS = (
    {"Path": "from pathlib import Path", "Any": "from typing import Any"},
    {"np": "import numpy as np", "pd": "import pandas as pd"},
    {
        "sb": "import pysae_bridge as sb",
        "compat": "from pysae_bridge import compat",
        **{name: f"from pysae_bridge.compat import {name}" for name in ("emdi", "povmap", "sae", "stats")},
        "recorded_function": "from pysae_validation import recorded_function",
    },
)
_COMPUTED = "COMPUTED IN R, from the data of that run. For new data, compute each of these again."
_PREPARED = "PREPARED IN R, and saved as it was then. For new data, prepare each of these here."
# These tables are read by the names of their columns, and any other by position.
_BY_NAME = ("data", "combined_data", "smp_data", "pop_data")


def python_script(
    recording: Recording, checks: list[Check], folder: Path = Path()
) -> tuple[str, dict[str, Saver]]:
    """The text of a script to stand in `folder`, and for each input file a function that writes it."""
    writer = _ScriptWriter(recording, checks, folder)
    blocks = [writer.block(check) for check in checks]
    outputs = [
        line for check in checks for line in result_files(check, writer.results.get(check.call.number))
    ]
    outputs += written_tables(recording, writer.inputs)
    unchecked = [
        comment(f"NOT TRANSLATED. {call.title}, {recording.place(call)}") for call in recording.listed
    ]
    functions = list(writer.functions.values())
    if any("by_area(" in text for text in (*blocks, *outputs)):
        functions.insert(0, inspect.getsource(by_area).rstrip())
    sections = [
        comment(f"From {recording.script}, SHA-256 {recording.script_sha256}"),
        'HERE = Path(__file__).parent\nOUTPUT = HERE / "outputs"\nOUTPUT.mkdir(exist_ok=True)',
        _section("Settings of the R script.", writer.settings),
        _section(_COMPUTED, writer.computed),
        _section("The R script's own data files.", writer.inputs.reads),
        _section(_PREPARED, writer.inputs.saved),
        "\n" + "\n\n\n".join(functions) + "\n" if functions else "",
        *blocks,
        "\n".join(unchecked),
        _section("The results.", outputs),
    ]
    body = "\n\n".join(filter(None, sections))
    code = re.sub(r"^#.*", "", body, flags=re.MULTILINE)
    imports = [
        "\n".join(line for name, line in group.items() if re.search(rf"(?<![\w.]){name}[.(,)]", code))
        for group in _IMPORTS
    ]
    return "\n\n".join(filter(None, [_HEAD, *imports, body])) + "\n", writer.inputs.files


def comment(text: str) -> str:
    printable = re.sub(r"[\x00-\x08\x0e-\x1f]", " ", text)
    return "\n".join(f"# {line}".rstrip() for line in printable.splitlines())


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([comment(title), *lines]) if lines else ""


def seed_of(state: np.ndarray) -> int | None:
    """The seed, if `state` is what set.seed leaves: its first word is step 52 of s -> 69069 s + 1."""
    if len(state) < 3:
        return None
    seed = int(state[2])
    for _ in range(52):
        seed = (seed - 1) * pow(69069, -1, 2**32) % 2**32
    seed -= 2**32 * (seed >= 2**31)
    return seed if RStream(seed).state == state.tolist() else None


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = ", ".join(map(_literal, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return quoted(value) if isinstance(value, str) else repr(value)


def _is_number(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(isinstance(item, int | float) and not isinstance(item, bool) for item in items)


def _is_formula(text: str, argument: str) -> bool:
    """A condition counts as one, unless it is only the name of a column."""
    return "~" in text or (argument == "where" and not text.isidentifier())


class _ScriptWriter:
    def __init__(self, recording: Recording, checks: list[Check], folder: Path) -> None:
        self.recording, self.names = recording, DistinctNames()
        self.results = result_names(checks, self.names)
        self.settings: list[str] = []
        self.computed: list[str] = []
        self.functions: dict[str, str] = {}
        self.links = Links(lambda name, value: self._constant(name, value, name))
        self.inputs = ScriptInputs(recording.files, folder, self.names, self.links)
        self._constants: dict[tuple[str, str], str] = {}
        self._function_names: dict[str, str] = {}
        self._stream: list[int] | None = None
        expressions = [check.translation.expression for check in checks if check.translation]
        self._texts = {part for part in parts_of(expressions) if isinstance(part, str)}
        # With a dot in a formula, or with incomplete rows dropped, any column may count.
        self._needs_all = any(check.call.option("na.rm") for check in checks) or any(
            re.search(r"~.*(?<![\w.])\.(?![\w.])", text) for text in self._texts
        )

    def block(self, check: Check) -> str:
        call = check.call
        title = comment(f"Call {call.number}, {self.recording.place(call)}: {call.title} ({check.verdict})")
        if check.translation is None or check.seconds is None:
            return f"{title}\n{workbook_call(call, self.results) or comment(self._apology(check))}"
        notes = [title, *filter(None, [comment(textwrap.fill(check.translation.note, 100))])]
        if call.coded_formula:
            advice = "TRANSLATE THIS R FORMULA. R computed the columns that stand for its terms."
            notes.append(comment(f"{advice}\n    {call.coded_formula}"))
        for function in check.arguments.functions if check.arguments else ():
            if not function.confirmations:
                advice = (
                    f"TRANSLATE THIS R FUNCTION, the argument {function.path}.\n"
                    "Its stand-in repeats the answers that it gave in R, and fails on any other data.\n"
                )
                notes.append(comment(advice + textwrap.indent(function.source, "    ")))
        seeding = self._seeding(check)
        variable = self.results[call.number]
        statement = (
            f"{variable} = {self._code(check.translation.expression, call, 'data', len(variable) + 3)}"
        )
        lines = [*notes, *self.inputs.pending, *seeding, statement]
        self.inputs.pending.clear()
        self.links.note_result(check.result, variable, min(check.tolerance.relative, 1e-3))
        for code, table in tables_in(check.result, variable):
            if isinstance(table, pd.DataFrame) and table.index.equals(pd.RangeIndex(len(table))):
                self.inputs.note_table(code, table)
        return "\n".join(lines)

    def _apology(self, check: Check) -> str:
        call = check.call
        note = textwrap.fill(f"NOT TRANSLATED. {check.reason}", 100)
        if shows_only(call) and hasattr(emdi, python_name(call.name)):
            results = ", ".join(self.results.get(number, "result") for number in call.sources)
            note += f"\nIn Python: {call.package}.{python_name(call.name)}({results or 'result'}, ...)"
        return note

    def _seeding(self, check: Check) -> list[str]:
        call = check.call
        if not call.draws or call.is_adapted:
            # emdi may have seeded itself, and come back to the same state by the same draws.
            self._stream = self._stream if call.package == "sae" or call.is_adapted else None
            return []
        follows_on = self._stream == call.state_before.tolist()
        self._stream = call.state_after.tolist() if check.same_stream else None
        seed = dict(call.arguments).get("seed")
        seeds_itself = call.original in ("emdi::fh", "emdi::ebp", "emdi::direct") and not (
            seed and seed.kind == "null"
        )
        if follows_on or seeds_itself:
            return []
        if (number := seed_of(call.state_before)) is not None:
            return [f"compat.set_seed({number})"]
        if not call.has_default_generator:
            return ["compat.set_seed(1)  # R drew from another generator, so its draws cannot be repeated."]
        state = self.inputs.code(call.state_before, f"random_state_{call.number}")
        return [f"compat.set_seed({state})  # R's .Random.seed at this point"]

    def _code(self, value: Any, call: CapturedCall, argument: str, used: int = 0) -> str:
        """Code for the value of an argument. `used` is the width that its line has already."""
        name = call.variables.get(argument, argument)
        match value:
            case PythonCall():
                return self._call(value, call, used)
            case Earlier(number):
                return self.results[number]
            case RFunction() if value.confirmations:
                return self._function(name, value.value, value.confirmations)
            case RFunction():
                return f'recorded_function(HERE / "{RECORDING}", {call.number}, {quoted(value.path)})'
            case str() if call.formula_constants and _is_formula(value, argument):
                return self._formula(call)
            case dict():
                items = [f"{_literal(k)}: {self._code(v, call, str(k), 50)}" for k, v in value.items()]
                return _wrapped("{", items, "}", used)
            case _ if _is_number(value):
                linked = self.inputs.linked(value, name) if isinstance(value, list) else None
                return linked or self._number(value, call, argument)
            case list():
                return _wrapped("[", [self._code(item, call, argument) for item in value], "]", used)
            case None | str() | bool():
                return _literal(value)
            case pd.DataFrame() if call.is_adapted and argument == "data":
                return self.inputs.code(value, name, list(value.columns))
            case pd.DataFrame() if argument in _BY_NAME and not self._needs_all:
                return self.inputs.code(value, name, [key for key in value.columns if self._mentions(key)])
            case pd.DataFrame() | pd.Series() | np.ndarray():
                return self.inputs.code(value, name)
        return f"{self.inputs.code(pd.Series([value]), name)}.iloc[0]"

    def _mentions(self, column: str) -> bool:
        pattern = re.compile(rf"(?<![\w.]){re.escape(column)}(?![\w.])")
        return any(pattern.search(text) for text in self._texts)

    def _call(self, made: PythonCall, call: CapturedCall, used: int) -> str:
        r_names = {python_name(name): name for name, _ in call.arguments}
        opening, positional, role = f"{made.name}(", made.positional, "data" if call.is_adapted else "input"
        if made.name.startswith("."):
            owner, *positional = positional
            opening, role = self._call(owner, call, used) + opening, "population"
        items = [self._code(value, call, role, 4) for value in positional]
        for name, value in made.named.items():
            code = self._code(value, call, r_names.get(name, name), len(name) + 5)
            is_name = name.isidentifier() and not keyword.iskeyword(name)
            items.append(f"{name}={code}" if is_name else f"**{{{name!r}: {code}}}")
        return _wrapped(opening, items, ")", used)

    def _number(self, value: Any, call: CapturedCall, argument: str) -> str:
        """A number that the author typed stays in its call. Any other gets a name at the top."""
        origin = call.origins.get(argument, "")
        if not origin and any(float(f"{item:.8g}") != item for item in np.ravel(value) if np.isfinite(item)):
            origin = argument
        if origin or argument in call.variables:
            return self._constant(call.variables.get(argument, argument), value, origin)
        return _literal(value)

    def _constant(self, name: str, value: Any, origin: str) -> str:
        key = name, _literal(value)
        if key not in self._constants:
            variable = self._constants[key] = self.names.new(name)
            note = f"  {comment('R: ' + ' '.join(origin.split()))}" if origin not in ("", name) else ""
            (self.computed if origin else self.settings).append(f"{variable} = {key[1]}{note}")
        return self._constants[key]

    def _formula(self, call: CapturedCall) -> str:
        text = call.formula_template.replace("{", "{{").replace("}", "}}")
        for name, value in call.formula_constants.items():
            number = int(value) if float(value).is_integer() else value
            variable = self._constant(name, number, call.origins.get(f"{{{name}}}", name))
            text = text.replace(f"`{{{{{name}}}}}`", f"({{{variable}}})" if value < 0 else f"{{{variable}}}")
        return f"f{quoted(text)}"

    def _function(self, name: str, function: RValue, confirmations: int = 0) -> str:
        def name_of(r_name: str, value: Any, origin: str) -> str:
            is_function = isinstance(value, RValue)
            return self._function(r_name, value) if is_function else self._constant(r_name, value, origin)

        source = python_source(function, "translated", name_of)
        if source not in self._function_names:
            variable = self._function_names[source] = self.names.new(name)
            proof = f", and gives its {confirmations:,} answers" * bool(confirmations)
            heading = comment(
                f"Translated from this R function{proof}:\n{textwrap.indent(function.values, '    ')}"
            )
            self.functions[variable] = f"{heading}\n{source.replace('translated', variable, 1)}"
        return self._function_names[source]


def _wrapped(opening: str, items: list[str], closing: str, used: int) -> str:
    line = f"{opening}{', '.join(items)}{closing}"
    if used + len(line) <= 100 and "\n" not in line:
        return line
    return "\n".join([opening, *(textwrap.indent(f"{item},", "    ") for item in items), closing])
