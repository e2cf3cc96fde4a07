"""Running a job: its steps in order, then its files and its record, all together."""

from __future__ import annotations

import hashlib
import inspect
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

import pysae_bridge as sb
from pysae_bridge._errors import InputError, collect_warnings, resolve_seed, warning_text
from pysae_bridge._forks import never_hangs
from pysae_bridge._tables import FilePath
from pysae_bridge._unused import warn_unused
from pysae_bridge.files._atomic import atomic_write_all
from pysae_bridge.files._folders import files_below
from pysae_bridge.files._read import table_file
from pysae_bridge.files._write import write_table
from pysae_bridge.jobs._job import (
    READERS,
    Input,
    Job,
    JobStep,
    Reference,
    check_arguments,
    owner_of,
    read_job,
)
from pysae_bridge.jobs._outputs import ACTS_ON, WRITERS, check_job_outputs

RECORD_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "polars", "pandas", "numba")


@never_hangs
def run_job(path: FilePath) -> dict[str, Any]:
    """Carry out a job file, and return the result of each step by name.

    The job's files and a JSON record of versions, seed and hashes are written together, once every step
    has succeeded. Paths in the job are relative to the job file.

    Examples
    --------
    >>> import pathlib, pysae_bridge as sb
    >>> sb.example_data().survey.write_csv("survey.csv")
    >>> _ = pathlib.Path("job.toml").write_text('''
    ... format_version = 1
    ... inputs.survey = "survey.csv"
    ... [steps.income]
    ... call = "direct"
    ... y = "income"
    ... data = "@survey"
    ... domain = "region"
    ... write.estimates = "income.csv"
    ... ''')
    >>> sb.run_job("job.toml")["income"].estimates.height
    3
    """
    return carry_out(read_job(Path(path)))


def carry_out(job: Job) -> dict[str, Any]:
    with collect_warnings() as early:
        check_job_outputs(job)
    seed = resolve_seed(_saved_seed(job) if job.seed is None else job.seed)
    record: dict[str, Any] = {
        "format_version": RECORD_VERSION,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"pysae-bridge": sb.__version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "seed": seed,
        "job": _hashes(job.path, job),
        "inputs": {name: _hashes(source.path, job) for name, source in job.inputs.items()},
    }
    files = [(name, kind, path) for name, step in job.steps.items() for kind, path in step.files.items()]
    with atomic_write_all([*(path for *_, path in files), job.record]) as temporaries:
        with collect_warnings() as raised:
            values = {name: _load(name, source) for name, source in job.inputs.items()}
            for name, step in job.steps.items():
                with _within(f"step '{name}'"):
                    values[name] = _call(name, step, values, seed)
                # Written at once, so that a plot that cannot be drawn fails before the later steps run.
                for (owner, kind, _), temporary in zip(files, temporaries, strict=False):
                    if owner == name:
                        with _within(f"write.{kind} of step '{name}'"):
                            _write(values[name], kind, temporary, _resolved(step.presentation, values))
        record["steps"] = {
            name: {"call": step.call, "facts": dict(getattr(values[name], "facts", {}))}
            for name, step in job.steps.items()
        }
        record["warnings"] = list(dict.fromkeys(map(warning_text, early + raised)))
        record["outputs"] = {
            _name(path, job): _sha256(temporary)
            for (*_, path), temporary in zip(files, temporaries, strict=False)
        }
        temporaries[-1].write_text(
            json.dumps(record, indent=2, default=str, ensure_ascii=False) + "\n", "utf-8"
        )
    return {name: values[name] for name in job.steps}


def _saved_seed(job: Job) -> int | None:
    """The seed with which an interrupted run of the job began, if a step has saved it in a checkpoint."""
    for step in job.steps.values():
        if "checkpoint" in step.arguments and "seed" not in step.arguments:
            from pysae_bridge.census._checkpoint import load_checkpoint

            if (saved := load_checkpoint(step.arguments["checkpoint"])) is not None:
                return saved.seed
    return None


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where in the job an error arose. A value of the wrong type is the job file's fault too."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from error
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(f"In {place}: a value has the wrong type or form ({error}).") from error


def _load(name: str, source: Input) -> Any:
    reader = READERS[source.kind]
    # A table is read by the step that uses it, which knows the columns that it needs.
    if reader is None or (source.kind == "table" and not source.options):
        return source.path
    with _within(f"input '{name}'"):
        if source.kind == "table":
            return table_file(source.path, **source.options)
        return getattr(sb, reader)(source.path, **source.options)


def _resolved(arguments: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    def resolved(value: Any) -> Any:
        if isinstance(value, list):
            return [resolved(each) for each in value]
        if not isinstance(value, Reference):
            return value
        if value.part is not None and not hasattr(values[value.name], value.part):
            raise InputError(f"'@{value.name}' has no {value.part}. Refer to the step that gives it.")
        return values[value.name] if value.part is None else getattr(values[value.name], value.part)

    return {key: resolved(value) for key, value in arguments.items()}


def _call(name: str, step: JobStep, values: Mapping[str, Any], seed: int) -> Any:
    arguments = _resolved(step.arguments, values)
    if (owner := owner_of(step.call, arguments)) is None:
        function = getattr(sb, step.call)
    else:
        function = getattr(arguments.pop(owner), step.call, None)
        if function is None:
            kind = "a unit-level fit" if owner == "model" else "a result"
            raise InputError(f"{owner} must be {kind} that has {step.call}.")
        check_arguments(function, arguments, f"[steps.{name}]")
    if "seed" in inspect.signature(function).parameters:
        arguments.setdefault("seed", seed)
    return function(**arguments)


def _write(result: Any, kind: str, path: Path, presentation: dict[str, Any]) -> None:
    if isinstance(result, pl.DataFrame) and kind == "estimates":
        writer: Any = partial(write_table, result)
    else:
        writer = getattr(result, WRITERS[kind], None)
    if writer is None:
        raise InputError(f"This step's result has no {kind} to write. Move write.{kind} to another step.")
    accepted = inspect.signature(writer).parameters
    for key, value in presentation.items():
        if value and key not in accepted and kind in ACTS_ON[key]:
            warn_unused(f"This kind of result has no {key} for write.{kind}.", **{f"write.{key}": value})
    writer(path=path, **{key: value for key, value in presentation.items() if key in accepted})


def _hashes(path: Path, job: Job) -> dict[str, str]:
    """The SHA-256 of a file, of each file in a folder, or of each part of a shapefile."""
    if path.is_dir():
        files = [file for file in files_below(path, table_file(path)) if file.is_file()]
    elif path.suffix.lower() == ".shp":
        files = [path, *(file for file in path.parent.iterdir() if file.stem == path.stem)]
    else:
        files = [path]
    return {_name(file, job): _sha256(file) for file in sorted(files)}


def _name(path: Path, job: Job) -> str:
    folder = job.path.parent
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"Cannot read '{path}': {error.strerror}. Paths start from the job file's folder."
        ) from None
