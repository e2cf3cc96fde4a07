"""Runs a script or a notebook in the embedded R. That changes this process's R for good."""

from __future__ import annotations

import hashlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._text import as_utf8
from pysae_bridge.formula import parse_formula
from pysae_native.errors import InputError
from pysae_validation.bridge import _session
from pysae_validation.bridge._values import RValue, integers, named_list, strings
from pysae_validation.script._calls import COMPAT_PACKAGES, UsedFile
from pysae_validation.script._notebook import NOTEBOOK_SUFFIXES, Notebook, Piece, parse_notebook

_HERE = Path(__file__).parent


def r_side(name: str) -> Any:
    """A function of the R files in r/ and packages/, which share one environment."""
    return _session.r_functions(_HERE / "r", _HERE / "packages")[name]


@dataclass(frozen=True)
class ScriptRun:
    """How a run ended. `failure` is empty if it reached its end; `status` is Rscript's exit status."""

    sha256: str
    failure: str
    status: int
    files: list[UsedFile]
    names_used: set[str]
    gaps: list[str]


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def run_script(
    script: Path,
    arguments: Sequence[str] = (),
    *,
    english_collation: bool = False,
    prepare: Callable[[], object] = lambda: None,
) -> ScriptRun:
    """Run a script as Rscript would, or a notebook as knitr would. `prepare` is called once R has started."""
    document = _document(script.absolute(), script.name, script.suffix.lower() in NOTEBOOK_SUFFIXES)
    digest = file_sha256(script) if script.is_file() else ""
    _session.print_to(sys.stdout, sys.stderr)
    if english_collation:
        _session.use_english_collation()
    files = _FileLog(Path.cwd().resolve())
    prepare()
    with chdir("."):  # The script may call setwd().
        given = _session.push(strings(arguments))
        run = _session.pull(r_side("run_script")(_session.push(document), str(script), given, files.for_r()))
    names, gaps = (list(run.get(part).values) for part in ("names_used", "gaps"))
    status = int(run.get("status").values[0])
    return ScriptRun(digest, _failure(run, script.name, names), status, list(files.seen), set(names), gaps)


class _FileLog:
    """What R asks of Python during a run. Each file that the script uses is hashed at that moment."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.seen: dict[UsedFile, None] = {}

    def note(self, location: str, role: str) -> str:
        path = Path(location)
        name = (path.relative_to(self.folder) if path.is_relative_to(self.folder) else path).as_posix()
        self.seen[UsedFile(name, role, file_sha256(path) if os.access(path, os.R_OK) else "")] = None
        return name

    def notebook(self, location: str) -> RValue:
        try:
            return _document(Path(location), self.note(location, "sourced"), True)
        except (InputError, OSError) as error:
            return strings([str(error)])

    def for_r(self) -> Any:
        r = _session.interface()
        return _session.callable_from_r(
            is_readable=lambda formula: r.BoolSexpVector([_is_readable(formula[0])]),
            note_file=lambda path, role: r.StrSexpVector([self.note(path[0], role[0])]),
            read_notebook=lambda path: _session.push(self.notebook(path[0])),
        )


def _document(path: Path, name: str, is_notebook: bool) -> RValue:
    lines = _lines(path, name)
    notebook = parse_notebook(lines, name) if is_notebook else Notebook([Piece(1, lines)])

    def texts(options: dict[str, str]) -> RValue:
        return named_list({key: strings([code]) for key, code in options.items()})

    def described(piece: Piece) -> RValue:
        return named_list(
            {
                "line": integers(piece.line),
                "code": strings(piece.code),
                "options": texts(piece.options),
                "prints": integers(piece.prints, kind="logical"),
                "obstacle": strings([piece.obstacle]),
            }
        )

    return named_list(
        {
            "name": strings([name]),
            "path": strings([str(path)]),
            "is_notebook": integers(is_notebook, kind="logical"),
            "pieces": RValue("list", [described(piece) for piece in notebook.pieces]),
            "options": texts(notebook.options),
            "parameters": strings(notebook.parameters),
        }
    )


def _lines(path: Path, name: str) -> list[str]:
    """The text of a script, which an editor on Windows may have saved in another encoding than R's."""
    try:
        text = as_utf8(path.read_bytes(), ReadOptions(name=name)).decode()
    except OSError as error:
        raise InputError(f"Cannot read the script '{path}': {error.strerror}.") from error
    except InputError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"'{path}' is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")
    return re.split(r"\r\n?|\n", text)


def _is_readable(formula: str) -> bool:
    try:
        parse_formula(re.sub(r"(?<![\w.])\.(?![\w.])", "x", formula))  # A "." would need its table.
    except InputError:
        return False
    return True


def _failure(run: RValue, script: str, names_used: list[str]) -> str:
    if run.get("failure").kind == "null":
        return ""
    place, where = run.get("place"), "before its first statement"
    if place.kind == "list" and (line := place.get("line").values[0]):
        file = place.get("file").values[0]
        where = f"in the statement that begins on line {line}" + f" of {file}" * (file != script)
    wanted = [name for name in COMPAT_PACKAGES if name in names_used]
    if run.get("absent").kind == "character":
        wanted = list(run.get("absent").values)
    advice = _session.why_unavailable(wanted)
    return f"The script stopped {where}: {run.get('failure').values[0].strip()}" + f"\n{advice}." * bool(
        advice
    )
