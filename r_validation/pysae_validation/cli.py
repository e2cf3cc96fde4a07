"""The `pysae-validate` command."""

from __future__ import annotations

import dataclasses
import json
import platform
import sys
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from pysae_bridge._console import forgiving_console, rare_garbage_collection
from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._outputs import check_outputs
from pysae_native.errors import InputError
from pysae_validation.bridge._session import RUnavailableError
from pysae_validation.script._calls import CapturedCall, ListedCall, Recording
from pysae_validation.suite import Case, catalogue, markdown_table
from pysae_validation.suite._runner import Outcome, record_case, run_case

AGREES, DISAGREES, FAILED, INCOMPLETE = 0, 1, 2, 3
_COLOURS = {"agrees": "green", "disagrees": "bold red", "failed": "bold red"}

app = typer.Typer(
    help="Check pysae-bridge against R.\n\n"
    "Exit codes: 0 agreement, 1 disagreement, 2 failure, 3 something was not checked.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
Patterns = Annotated[
    list[str] | None,
    typer.Argument(
        help="Shell patterns over the names of cases or of their modules.", metavar="[PATTERN]..."
    ),
]


@app.command()
def script(
    path: Annotated[
        Path, typer.Argument(help="The R script, or R Markdown or Quarto file. It runs unchanged.")
    ],
    arguments: Annotated[list[str] | None, typer.Argument(help="Its own arguments, after `--`.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The folder to write. Default: NAME-validation.")
    ] = None,
    english_collation: Annotated[
        bool, typer.Option("--english-collation", help="Make R order text as in an English locale.")
    ] = False,
) -> None:
    """Run an R script, repeat each of its model calls in Python, and compare.

    Writes an HTML and a JSON report, the equivalent Python script with its inputs, and a recording.
    """
    from pysae_validation.script._capture import capture

    folder = (output or Path(f"{path.stem}-validation")).absolute()
    check_outputs([("folder", folder)], [path])
    _check_calls(capture(path, arguments or (), english_collation=english_collation), folder, live=True)


@app.command()
def accelerate(
    path: Annotated[Path, typer.Argument(help="The R script, or an .Rmd or .qmd file. It runs unchanged.")],
    arguments: Annotated[list[str] | None, typer.Argument(help="Its own arguments, after `--`.")] = None,
    log: Annotated[Path | None, typer.Option(help="The log to write. Default: NAME-accelerate.log.")] = None,
    correct: Annotated[bool, typer.Option("--correct", help="Correct R's known defects.")] = False,
) -> None:
    """Run an R script as Rscript would, with its slow calls to sae, emdi and povmap computed natively.

    The exit code is the script's own.
    """
    from pysae_validation.accelerate import _run

    log_file = (log or Path(f"{path.stem}-accelerate.log")).absolute()
    raise typer.Exit(_run.accelerate(path, arguments or (), log_file, correct=correct))


@app.command()
def replay(
    recording: Annotated[Path, typer.Argument(help="The recording.zip that `script` wrote.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the reports and the Python script here.")
    ] = None,
) -> None:
    """Repeat the calls of a recorded script in Python, and compare with what R gave. Needs no R."""
    from pysae_validation.script._storage import load

    check_outputs([("folder", output)] if output else [], [recording])
    _check_calls(load(recording), output, live=False)


def _described(recording: Recording, call: CapturedCall | ListedCall) -> str:
    return f"{call.title:22} {recording.place(call):9} {call.target:12}"


def _check_calls(recording: Recording, folder: Path | None, *, live: bool) -> None:
    from pysae_validation.script import _outputs, _replay, _report

    checks = []
    for check in _replay.replay(recording):
        checks.append(check)
        call = check.call
        _print_row(check.verdict, f"{call.number:3} {_described(recording, call)}", check.detail)
    for listed in recording.listed:
        times = f"{listed.count:,} calls; " * (listed.count > 1)
        effect = (
            "it has no counterpart" if listed.essential else "listed only: it does not affect the verdict"
        )
        _print_row("not checked", f"    {_described(recording, listed)}", times + effect)
    if live:
        confirmed = tuple(check.call.number for check in checks if check.verdict == "agrees")
        recording = dataclasses.replace(recording, confirmed=confirmed)
    content = _report.report(recording, checks, live=live)
    for known in content["known_differences"]:
        calls = ", ".join(map(str, known["calls"][:10])) + ", ..." * (len(known["calls"]) > 10)
        opening = "Caution" if known["caution"] else "Note"
        typer.echo(f"{opening}: known difference {known['key']}, in call {calls}. {known['r_does']}")
    for gap in recording.gaps:
        typer.echo(f"Not checked: {gap}")
    typer.echo(_report.summary(content))
    if recording.failure:
        typer.echo(recording.failure, err=True)
    if folder:
        _outputs.write_outputs(folder, recording, checks, content)
        typer.echo(f"Report: {folder / 'report.html'}")
    codes = {"agrees": AGREES, "disagrees": DISAGREES, "failed": FAILED, "incomplete": INCOMPLETE}
    raise typer.Exit(codes[content["verdict"]])


@app.command()
def run(
    patterns: Patterns = None,
    recorded: Annotated[bool, typer.Option("--recorded", help="Use R's stored answers. Needs no R.")] = False,
    json_path: Annotated[Path | None, typer.Option("--json", help="Write every comparison here.")] = None,
) -> None:
    """Run the catalogue of cases in R and in Python, and compare each quantity."""
    check_outputs([("record", json_path)] if json_path else [])
    outcomes = _run_all(catalogue(patterns or ()), lambda case: run_case(case, recorded=recorded))
    if json_path:
        report = {
            "format": "pysae-validation-run",
            "version": 1,
            "source": "recordings" if recorded else "live R",
            "versions": {"pysae-bridge": __version__, "Python": platform.python_version()}
            | {name: version for outcome in outcomes for name, version in outcome.versions.items()},
            "counts": Counter(outcome.status for outcome in outcomes),
            "cases": [outcome.to_json() for outcome in outcomes],
        }
        with atomic_write(json_path) as temporary:
            temporary.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n", "utf-8")
    raise typer.Exit(_exit_code(outcomes))


@app.command()
def record(patterns: Patterns = None) -> None:
    """Store R's answers to the cases, so that they can be checked with no R."""
    raise typer.Exit(_exit_code(_run_all(catalogue(patterns or ()), record_case)))


@app.command("list")
def list_cases(
    patterns: Patterns = None,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Replay them, and print a Markdown table.")
    ] = False,
) -> None:
    """List the cases and the R packages that each needs."""
    if markdown:
        typer.echo(markdown_table(patterns or ()))
        return
    for case in catalogue(patterns or ()):
        typer.echo(f"{case.name:48} {', '.join(case.packages)}".rstrip())


def _run_all(cases: list[Case], carry_out: Callable[[Case], Outcome]) -> list[Outcome]:
    width = max(len(case.name) for case in cases)
    _print_row("verdict", "case".ljust(width), "closest to its limit")
    outcomes = []
    for case in cases:
        outcomes.append(outcome := carry_out(case))
        _print_row(outcome.status, case.name.ljust(width), outcome.detail)
    counts = Counter(outcome.status for outcome in outcomes)
    others = "".join(f"; {status}: {count}" for status, count in counts.items() if status != "agrees")
    typer.echo(f"{counts['agrees']} of {len(outcomes)} cases agree with R{others}")
    return outcomes


def _print_row(status: str, name: str, detail: str) -> None:
    row = Text.assemble((f"{status:14}", _COLOURS.get(status, "yellow")), f"  {name}  {detail}")
    Console(soft_wrap=True).print(row)


def _exit_code(outcomes: list[Outcome]) -> int:
    statuses = {outcome.status for outcome in outcomes}
    if "disagrees" in statuses:
        return DISAGREES
    if "failed" in statuses:
        return FAILED
    return AGREES if "agrees" in statuses else INCOMPLETE


def main() -> None:
    try:
        with rare_garbage_collection(), forgiving_console():
            app()
    except (InputError, RUnavailableError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(FAILED)
    except Exception:  # Python's own exit code for this is 1, which here means a disagreement.
        traceback.print_exc()
        sys.exit(FAILED)


if __name__ == "__main__":
    main()
