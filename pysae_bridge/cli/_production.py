"""`pysae demo` and `pysae run`."""

from pathlib import Path
from typing import Annotated

import typer

from pysae_bridge.cli._command import option


def demo(
    folder: Annotated[
        Path, option("The folder to write to; pysae-demo by default.", "--output", "-o", metavar="PATH")
    ] = Path("pysae-demo"),
) -> None:
    """Generate a survey and a census, and make a poverty map from them."""
    from pysae_bridge.cli._demo import run_demo

    run_demo(folder)


def run(job: Annotated[Path, typer.Argument(help="A job file, in TOML.")]) -> None:
    """Carry out a job file: estimates, report, and a record of versions, seed and input hashes."""
    from pysae_bridge.jobs._job import read_job
    from pysae_bridge.jobs._run import carry_out

    plan = read_job(job)
    for name, result in carry_out(plan).items():
        if plan.steps[name].files:
            typer.echo(f"{result}\n")
    for path in [*(path for step in plan.steps.values() for path in step.files.values()), plan.record]:
        typer.echo(f"Wrote {path}")
