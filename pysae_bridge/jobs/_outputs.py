"""Checking what a job will write, before its first step."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path

import pysae_bridge as sb
from pysae_bridge._errors import InputError
from pysae_bridge._unused import warn_unused
from pysae_bridge.files._outputs import check_outputs
from pysae_bridge.jobs._job import FUNCTIONS, Job, JobStep

WRITERS = {"estimates": "write", "report": "report", "plot": "plot", "model": "save"}
#: The files that each further key of `write` acts on.
ACTS_ON = {
    "flags": ("estimates", "report", "plot"),
    "details": ("estimates",),
    **dict.fromkeys(["shapes", "domain", "layer", "title"], ("report",)),
}


def check_job_outputs(job: Job) -> None:
    if not any(step.files for step in job.steps.values()):
        raise InputError('The job writes nothing. Give a step write = { estimates = "estimates.csv" }.')
    check_outputs(_outputs(job), [job.path, *(source.path for source in job.inputs.values())])
    for name, step in job.steps.items():
        _require_writers(name, step)
        for key, value in step.presentation.items():
            if key in ACTS_ON and not step.files.keys() & ACTS_ON[key]:
                remedy = f"Step '{name}' needs write.{ACTS_ON[key][0]} for it."
                warn_unused(remedy, **{f"write.{key}": value})
        if "report" in step.files and "shapes" in step.presentation:
            _try_shapes(job, name, step)


def _outputs(job: Job) -> Iterator[tuple[str, Path]]:
    for step in job.steps.values():
        yield from (("table" if kind == "estimates" else kind, path) for kind, path in step.files.items())
        if "export" in step.arguments:
            yield "table", step.arguments["export"]
        if "checkpoint" in step.arguments:
            yield "folder", step.arguments["checkpoint"]
    yield "record", job.record


def _require_writers(name: str, step: JobStep) -> None:
    """Refuse a file that the step's kind of result does not write, as far as its call tells the kind."""
    if step.call in ("differences", "ranks", "exceedance", "draws"):
        if others := [key for key in (*step.files, *step.presentation) if key != "estimates"]:
            raise InputError(
                f"Step '{name}' gives a plain table, so write.{others[0]} cannot apply. Leave it out."
            )
        return
    result: type | None = sb.Result
    if step.call in FUNCTIONS:
        result = getattr(sb, str(inspect.signature(getattr(sb, step.call)).return_annotation), None)
    for kind in step.files:
        if result is not None and not hasattr(result, WRITERS[kind]):
            raise InputError(
                f"In write.{kind} of step '{name}': This step's result has no {kind} to write. Move "
                f"write.{kind} to another step."
            )


def _try_shapes(job: Job, name: str, step: JobStep) -> None:
    from pysae_bridge.files._shapes import read_shapes

    source = job.inputs.get(step.presentation["shapes"].name)
    if source is None:
        raise InputError(f"write.shapes of step '{name}' must refer to an input of kind \"shapes\".")
    try:
        read_shapes(source.path, step.presentation.get("domain"), step.presentation.get("layer"))
    except InputError as error:
        raise InputError(f"In write.shapes of step '{name}': {error}") from error
