"""The Python script that makes the same calls as the R script, and the inputs that it reads."""

from __future__ import annotations

import keyword
import math
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat import emdi
from pysae_native.r_random import RStream
from pysae_validation.script._arguments import Earlier
from pysae_validation.script._callbacks import RFunction
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._replay import Check
from pysae_validation.script._rules import shows_only
from pysae_validation.suite._case import python_name

RECORDING = "recording.zip"
INPUTS = "inputs"
_HEAD = '''"""The calls that an R script made to sae and emdi, in Python, on the inputs that they had in R.

The script's own preparation of its data, and its loops, are not translated. The result of the call that the
report numbers 1 is `call_1`, and so on.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from pysae_bridge import compat
from pysae_bridge.compat import emdi, sae
'''
_TAKEN = {"np", "pd", "compat", "emdi", "sae", "Path", "HERE", "print", "float", "recorded_function"}
Saver = Callable[[Path], object]


def python_script(recording: Recording, checks: list[Check]) -> tuple[str, dict[str, Saver]]:
    """The script's text, and for each input file a function that writes it."""
    writer = _ScriptWriter()
    blocks = [writer.block(check) for check in checks]
    head = _HEAD + ("from pysae_validation import recorded_function\n" if writer.has_functions else "")
    origin = _comment(f"From {recording.script}, SHA-256 {recording.script_sha256}")
    loading = "\n".join(["HERE = Path(__file__).parent", *writer.loads])
    return "\n\n".join([head.rstrip(), origin, loading, *blocks]) + "\n", writer.files


def _comment(text: str) -> str:
    printable = re.sub(r"[\x00-\x08\x0e-\x1f]", " ", text)
    return "\n".join(f"# {line}".rstrip() for line in printable.splitlines())


def seed_of(state: np.ndarray) -> int | None:
    """The seed, if `state` is what set.seed leaves: its first word is step 52 of s -> 69069 s + 1."""
    if len(state) < 3:
        return None
    seed = int(state[2])
    for _ in range(52):
        seed = (seed - 1) * pow(69069, -1, 2**32) % 2**32
    seed -= 2**32 * (seed >= 2**31)
    return seed if RStream(seed).state == state.tolist() else None


class _ScriptWriter:
    def __init__(self) -> None:
        self.loads: list[str] = []
        self.files: dict[str, Saver] = {}
        self.has_functions = False
        self._saved: list[tuple[Any, str]] = []
        self._stream: list[int] | None = None

    def block(self, check: Check) -> str:
        call, arguments = check.call, check.arguments
        title = f"Call {call.number}, line {call.line}: {call.title} ({check.verdict})"
        if arguments is None or check.seconds is None:
            note = textwrap.fill(f"NOT TRANSLATED. {check.reason}", 100)
            if shows_only(call) and hasattr(emdi, python_name(call.name)):
                results = ", ".join(f"call_{number}" for number in call.sources)
                note += f"\nIn Python: emdi.{python_name(call.name)}({results or 'result'}, ...)"
            return _comment(f"{title}\n{note}")
        lines = [_comment(title)]
        if call.coded_formula:
            lines.append(
                _comment(
                    "TRANSLATE THIS R FORMULA. R computed the columns that stand for its terms.\n"
                    f"    {call.coded_formula}"
                )
            )
        for function in arguments.functions:
            self.has_functions = True
            lines.append(
                _comment(
                    f"TRANSLATE THIS R FUNCTION, the argument {function.path}.\n"
                    "Its stand-in repeats the answers that it gave in R, and fails on any other data.\n"
                    + textwrap.indent(function.source, "    ")
                )
            )
        lines += self._seeding(check)
        listed = [self._text(value, call, "input") for value in arguments.positional]
        r_names = {python_name(name): name for name, _ in call.arguments}
        for name, value in arguments.named.items():
            text = self._text(value, call, call.variables.get(r_names[name], name))
            listed.append(f"{name}={text}" if _is_name(name) else f"**{{{name!r}: {text}}}")
        start = f"call_{call.number} = {call.package}.{python_name(call.name)}("
        line = f"{start}{', '.join(listed)})"
        return "\n".join(
            [*lines, line if len(line) <= 100 else "\n".join([start, *(f"    {a}," for a in listed), ")"])]
        )

    def _seeding(self, check: Check) -> list[str]:
        call = check.call
        if not call.draws:
            # emdi may have seeded itself, and come back to the same state by the same draws.
            self._stream = self._stream if call.package == "sae" else None
            return []
        follows_on = self._stream == call.state_before.tolist()
        self._stream = call.state_after.tolist() if check.same_stream else None
        seed = dict(call.arguments).get("seed")
        seeds_itself = call.title in ("emdi::fh", "emdi::ebp", "emdi::direct") and not (
            seed and seed.kind == "null"
        )
        if follows_on or seeds_itself:
            return []
        if (number := seed_of(call.state_before)) is not None:
            return [f"compat.set_seed({number})"]
        state = self._input(call.state_before, f"random_state_{call.number}")
        return [f"compat.set_seed({state})  # R's .Random.seed at this point"]

    def _text(self, value: Any, call: CapturedCall, name: str) -> str:
        match value:
            case Earlier(number):
                return f"call_{number}"
            case RFunction():
                return f'recorded_function(HERE / "{RECORDING}", {call.number}, {_quoted(value.path)})'
            case dict():
                return (
                    "{" + ", ".join(f"{_quoted(k)}: {self._text(v, call, k)}" for k, v in value.items()) + "}"
                )
            case list():
                return "[" + ", ".join(self._text(item, call, name) for item in value) + "]"
            case str():
                return _quoted(value)
            case float() if not math.isfinite(value):
                return f'float("{value}")'
            case None | int() | float():
                return repr(value)
            case pd.DataFrame() | pd.Series() | np.ndarray():
                return self._input(value, name)
        return f"{self._input(pd.Series([value]), name)}.iloc[0]"

    def _input(self, value: Any, name: str) -> str:
        """The variable that holds a table or an array, which is saved once."""
        for known, variable in self._saved:
            if known is value or (type(known) is type(value) and _equal(known, value)):
                return variable
        stem = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:40]
        stem = (
            stem
            if _is_name(stem) and stem not in _TAKEN and not stem.startswith("call_")
            else f"input_{stem}"
        )
        variable, used = stem, {variable.lower() for _, variable in self._saved}
        for number in range(2, len(used) + 2):
            if variable.lower() in used:
                variable = f"{stem}_{number}"
        self._saved.append((value, variable))
        if isinstance(value, np.ndarray):
            array = value.astype(str) if value.dtype == object else value
            self.files[f"{variable}.npy"] = lambda path: np.save(path, array, allow_pickle=False)
            self.loads.append(f'{variable} = np.load(HERE / "{INPUTS}/{variable}.npy")')
        else:
            is_column = isinstance(value, pd.Series)
            self.files[f"{variable}.parquet"] = (value.to_frame("values") if is_column else value).to_parquet
            column = '["values"]' if is_column else ""
            self.loads.append(f'{variable} = pd.read_parquet(HERE / "{INPUTS}/{variable}.parquet"){column}')
        return variable


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if first.shape != second.shape or not first.equals(second):
        return False
    # pandas overlooks the order of levels, which decides the reference level.
    columns = zip(pd.DataFrame(first).items(), pd.DataFrame(second).items(), strict=True)
    return all(
        a.cat.categories.equals(b.cat.categories) for (_, a), (_, b) in columns if a.dtype == "category"
    )


def _is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _quoted(text: str) -> str:
    literal = repr(text)
    return literal if '"' in text or "'" in text else f'"{literal[1:-1]}"'
