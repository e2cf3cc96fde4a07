"""What all commands share: reading files, showing and writing a result, and reporting bad input."""

from __future__ import annotations

import functools
import inspect
import re
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pysae_bridge._unused import warn_unused
from pysae_native.errors import InputError, SaeWarning

if TYPE_CHECKING:
    from pysae_bridge.files._options import ReadOptions

Writer = tuple[Path | None, Callable[[Path], object]]

#: The kind of each option that names an output. Every other path of a command is an input.
_OUTPUTS = {
    "output": "table",
    "report": "report",
    "plot": "plot",
    "save": "model",
    "export": "table",
    "checkpoint": "folder",
}


def option(explanation: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    """An option whose default, if it is None, is that of the Python function."""
    return typer.Option(*names, help=explanation, rich_help_panel=panel, metavar=metavar, show_default=False)


def switch(explanation: str) -> Any:
    """An option with a `--no-` form. Beside others in `--help`, its two names would cut theirs short."""
    return option(explanation, panel="Switches")


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {
        name: value
        for name, value in options.items()
        if not (value is None or (isinstance(value, list) and not value))
    }


def number_or_column(text: str | None) -> float | str | None:
    """The value of an option that takes a number, or else a column's name."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def names(values: list[str] | None) -> list[str] | None:
    """The values of an option that may be repeated, or separated by commas."""
    return [name.strip() for value in values for name in value.split(",")] if values else None


_READING, _WRITING = "Reading files", "Output"


@dataclass(frozen=True)
class Reader:
    """The options of `read_table`. The last three concern only the command's main file."""

    encoding: Annotated[str | None, option("Encoding of text files, such as cp1250.", panel=_READING)] = None
    separator: Annotated[str | None, option("The character between cells.", panel=_READING)] = None
    decimal: Annotated[str | None, option("The decimal mark: . or ,", panel=_READING)] = None
    missing_values: Annotated[list[str] | None, option("A cell that means missing.", panel=_READING)] = None
    sheet: Annotated[str | None, option("The sheet of the main file.", panel=_READING)] = None
    skip_rows: Annotated[int | None, option("Rows above the main file's header.", panel=_READING)] = None
    text: Annotated[list[str] | None, option("A main-file column to keep as text.", panel=_READING)] = None

    def main(self, path: Path) -> ReadOptions:
        """The file, not yet read: the estimator reads the columns that it needs."""
        from pysae_bridge.files._read import table_file

        return table_file(path, shared=True, **given(**asdict(self)))

    def other(self, path: Path | None) -> ReadOptions | Path | None:
        """A further table, with the options that concern every file."""
        shared = Reader(self.encoding, self.separator, self.decimal, self.missing_values)
        return path if path is None or shared == Reader() else shared.main(path)


@dataclass(frozen=True)
class Output:
    """Where a result goes."""

    output: Annotated[
        Path | None, option("Write the estimates: .csv, .parquet or .xlsx.", "--output", "-o", panel=_WRITING)
    ] = None
    report: Annotated[Path | None, option("Write an HTML quality report.", panel=_WRITING)] = None
    plot: Annotated[Path | None, option("Write a plot: .png, .svg or .pdf.", panel=_WRITING)] = None
    flags: Annotated[bool, option("Add publication flags.", "--flags", panel=_WRITING)] = False
    details: Annotated[
        bool, option("Add direct estimates and other details.", "--details", panel=_WRITING)
    ] = False

    def __post_init__(self) -> None:
        if self.output is None:
            warn_unused("It adds columns to --output.", details=self.details or None)
        if self.output is None and self.report is None and self.plot is None:
            warn_unused("It applies to --output, --report and --plot.", flags=self.flags or None)

    def deliver(self, result: Any, *more: Writer) -> None:
        flags = self.flags or None
        deliver(
            result,
            (self.output, lambda path: result.write(path, flags=flags, details=self.details)),
            (self.report, lambda path: result.report(path, flags=flags)),
            (self.plot, lambda path: result.plot(path=path, flags=flags)),
            *more,
        )


def deliver(result: Any, *files: Writer) -> None:
    """Call each writer whose path is set, so that all the files appear or none; then print the summary."""
    from pysae_bridge.files._atomic import atomic_write_all

    wanted = [(path, write) for path, write in files if path is not None]
    with atomic_write_all([path for path, _ in wanted]) as temporaries:
        for (_, write), temporary in zip(wanted, temporaries, strict=True):
            write(temporary)
    typer.echo(result.summary())
    for path, _ in wanted:
        typer.echo(f"Wrote {path}")


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Make a function a command.

    A parameter whose type is a dataclass, such as `Reader`, becomes that class's options. The outputs
    are checked before the function runs. An `InputError` becomes one message and exit code 2.
    """
    parameters, groups = [], {}
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        members = [parameter]
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            members = list(inspect.signature(parameter.annotation, eval_str=True).parameters.values())
            groups[parameter.name] = (parameter.annotation, [member.name for member in members])
        parameters += [member.replace(kind=member.KEYWORD_ONLY) for member in members]
    known = [parameter.name for parameter in parameters if "OptionInfo" in repr(parameter.annotation)]

    @functools.wraps(function)
    def run(**options: Any) -> None:
        try:
            _check_paths(options)
            with warnings.catch_warnings():
                warnings.simplefilter("always", SaeWarning)
                warnings.showwarning = functools.partial(_show_warning, known, set())
                for name, (group, fields) in groups.items():
                    options[name] = group(**given(**{field: options.pop(field) for field in fields}))
                function(**options)
        except InputError as error:
            typer.secho(f"Error: {_as_flags(str(error), known)}", err=True, fg="red")
            raise typer.Exit(2) from None

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _check_paths(options: dict[str, Any]) -> None:
    paths = {name: value for name, value in options.items() if isinstance(value, Path)}
    if outputs := [(_OUTPUTS[name], path) for name, path in paths.items() if name in _OUTPUTS]:
        from pysae_bridge.files._outputs import check_outputs

        check_outputs(outputs, [path for name, path in paths.items() if name not in _OUTPUTS])


def _show_warning(
    options: Collection[str], shown: set[str], message: Warning | str, *_: Any, **__: Any
) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        with suppress(OSError):  # The result keeps its warnings, so a full log need not end the run.
            typer.secho(f"Warning: {_as_flags(str(message), options)}", err=True, fg="yellow")


def _as_flags(message: str, options: Collection[str]) -> str:
    """Spell the Python arguments of a message as the command's options: `a_b=1` becomes `--a-b 1`."""

    def flag(match: re.Match[str]) -> str:
        if match[1] not in options:
            return match[0]
        return f"--{match[1].replace('_', '-')}{' ' + match[2] if match[2] not in ('', 'True') else ''}"

    return re.sub(r"(?<![\w(])([a-z_]+)=(True|['\"\w\[]?)", flag, message)
