"""The list of commands. They import their estimators late, so that `--help` is quick."""

from __future__ import annotations

from typing import Annotated

import typer

from pysae_bridge._version import __version__
from pysae_bridge.cli import _bayes, _estimate, _planning, _production, _selection, _unit_level
from pysae_bridge.cli._command import command

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
for function in (
    _production.demo,
    _estimate.direct,
    _estimate.fay_herriot,
    _bayes.bayes_area,
    _selection.select_covariates,
    _unit_level.nested_error,
    _unit_level.poverty_map,
    _planning.allocate,
    _production.run,
):
    app.command()(command(function))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"pysae-bridge {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Small area estimation. Options have the names and defaults of the Python functions."""
