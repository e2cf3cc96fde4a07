"""Reading a job file. It is data: it can name only the calls listed here, and their own arguments."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pysae_bridge as sb
from pysae_bridge._errors import InputError, did_you_mean, listing, whole_number

FORMAT_VERSION = 1
FUNCTIONS = (
    "direct", "calibrate", "greg", "synthetic", "composite", "smooth_variances", "fay_herriot", "stepwise",
    "rao_yu", "choudhry_hidiroglou", "multivariate_fay_herriot", "nested_error", "logistic_mixed",
    "multivariate_nested_error", "benchmark", "change", "allocate", "bayes_area", "select_covariates",
    "compare_covariates", "compare_transformations", "add_census_means",
)  # fmt: skip
METHODS = ("predict", "predict_means")
QUESTIONS = ("aggregate", "differences", "change", "ranks", "exceedance", "draws", "diagnose")
OPTIONS = (
    "Bootstrap",
    "MeasurementError",
    "MedianShare",
    "Pretest",
    "ReplicateWeights",
    "Robust",
    "Transform",
)
PARTS = ("formula", "survey", "census")
READERS = {"table": "read_table", "neighbours": "read_neighbours", "model": "load_model", "shapes": None}
OUTPUTS = ("estimates", "report", "plot", "model")


@dataclass(frozen=True)
class Reference:
    """`"@name"`: an input, or an earlier step's result. `"@name.part"` is one of its `PARTS`."""

    name: str
    part: str | None = None


@dataclass(frozen=True)
class Input:
    path: Path
    kind: str
    options: dict[str, Any]


@dataclass(frozen=True)
class JobStep:
    """One call, the files to write of its result, and the arguments of those writers."""

    call: str
    arguments: dict[str, Any]
    files: dict[str, Path]
    presentation: dict[str, Any]


@dataclass(frozen=True)
class Job:
    path: Path
    inputs: dict[str, Input]
    steps: dict[str, JobStep]
    record: Path
    seed: int | None


def read_job(path: Path) -> Job:
    """The job in a file, checked as far as that is possible without its data."""
    try:
        content = path.read_bytes()
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the job file '{path}': {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The job file '{path}' is not valid TOML in UTF-8: {error}. Text needs quotes, and a Windows "
            "path needs single quotes or forward slashes."
        ) from None
    version = document.get("format_version")
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(
            f"The job file '{path}' has format_version = {version!r}. This release reads "
            f"format_version = {FORMAT_VERSION}: put that on the first line, or upgrade for a later format."
        )
    _keys(document, ("format_version", "seed", "record", "inputs", "steps"), "the job file", ("steps",))
    folder = path.parent
    inputs = {
        name: _input(name, entry, folder) for name, entry in _table(document.get("inputs", {}), "[inputs]")
    }
    steps: dict[str, JobStep] = {}
    for name, entry in _table(document["steps"], "[steps]"):
        if name in inputs:
            raise InputError(f"'{name}' names both an input and a step. Rename one of them.")
        steps[name] = _step(f"[steps.{name}]", entry, [*inputs, *steps], folder)
    record = _path(document.get("record", f"{path.stem}-record.json"), "record", folder)
    seed = document.get("seed")
    return Job(path, inputs, steps, record, None if seed is None else whole_number("seed", seed))


def owner_of(call: str, arguments: Mapping[str, Any]) -> str | None:
    """The argument whose method the call is; None for a function. `change` is both."""
    if call in QUESTIONS and (call not in FUNCTIONS or "result" in arguments):
        return "result"
    return None if call in FUNCTIONS else "model"


def check_arguments(function: Callable[..., Any], arguments: Mapping[str, Any], place: str) -> None:
    """Refuse unknown and absent arguments, and a file's name where an input belongs."""
    # stepwise hands the options that it does not know to fay_herriot.
    takers = [sb.fay_herriot, function] if function.__name__ == "stepwise" else [function]
    parameters = {
        name: parameter
        for taker in takers
        for name, parameter in inspect.signature(taker).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    _keys(arguments, parameters, place, required)
    for name, value in arguments.items():
        annotation = str(parameters[name].annotation)
        is_table = (
            "Table" in annotation or "Result" in annotation or name in ("neighbours", "census", "shapes")
        )
        if is_table and isinstance(value, str):
            raise InputError(
                f"{name} = '{value}' in {place} must refer to an input or a step, as in \"@survey\". "
                "List every file under [inputs], so that the record holds its hash."
            )


def _table(value: Any, place: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table of keys and values, but is {value!r}.")
    return iter(value.items())


def _keys(entry: Any, known: Collection[str], place: str, required: Collection[str] = ()) -> None:
    for key, _ in _table(entry, place):
        if key not in known:
            raise InputError(
                f"Unknown key '{key}' in {place}.{did_you_mean(key, known)} "
                f"The keys are {listing(known, 40)}."
            )
    if absent := [key for key in required if key not in entry]:
        raise InputError(f"{listing(absent)} must be set in {place}.")


def _one_of(value: Any, known: Collection[str], key: str, place: str) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"{key} = {value!r} in {place} is not one of {listing(known, 40)}.{did_you_mean(value, known)}"
        )
    return value


def _path(value: Any, place: str, folder: Path) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(f"{place} must be the path of a file, in quotes, but is {value!r}.")
    return folder / value


def _input(name: str, entry: Any, folder: Path) -> Input:
    place = f"the input '{name}'"
    options = dict(entry) if isinstance(entry, dict) else {"path": entry}
    kind = _one_of(options.pop("kind", "table"), READERS, "kind", place)
    reader = READERS[kind]
    known = list(inspect.signature(getattr(sb, reader)).parameters)[1:] if reader else []
    _keys(options, ["path", "kind", *known], place, ["path"])
    return Input(_path(options.pop("path"), f"path in {place}", folder), kind, options)


def _step(place: str, entry: Any, earlier: list[str], folder: Path) -> JobStep:
    arguments = dict(_table(entry, place))
    call = _one_of(arguments.pop("call", None), (*FUNCTIONS, *METHODS, *QUESTIONS), "call", place)
    write = arguments.pop("write", {})
    _keys(write, (*OUTPUTS, "flags", "details", "shapes", "domain", "layer", "title"), f"write of {place}")
    arguments = {key: _value(value, earlier, place) for key, value in arguments.items()}
    if owner_of(call, arguments) == "result":
        if not isinstance(arguments.get("result"), Reference):
            raise InputError(f'{place} needs result = "@name": an earlier step that has estimates.')
        if call != "diagnose":  # its options depend on the kind of result, so they are checked when it runs
            check_arguments(getattr(sb.Result, call), arguments, place)
    elif call in FUNCTIONS:
        check_arguments(getattr(sb, call), arguments, place)
    elif not isinstance(arguments.get("model"), Reference):
        raise InputError(f'{place} needs model = "@name": an earlier fit, or an input of kind "model".')
    if "checkpoint" in arguments:
        arguments["checkpoint"] = _checkpoint(arguments["checkpoint"], place, folder)
    if "export" in arguments:
        arguments["export"] = _path(arguments["export"], f"export of {place}", folder)
    files = {key: _path(write[key], f"write.{key} of {place}", folder) for key in OUTPUTS if key in write}
    presentation = {key: _value(value, earlier, place) for key, value in write.items() if key not in OUTPUTS}
    if isinstance(presentation.get("flags"), dict):
        check_arguments(sb.PublicationRules, presentation["flags"], f"write.flags of {place}")
        presentation["flags"] = sb.PublicationRules(**presentation["flags"])
    for key in ("flags", "details"):
        if isinstance(presentation.get(key), str):
            raise InputError(f"write.{key} of {place} must be true or false, without quotes.")
    if not isinstance(presentation.get("shapes", Reference("")), Reference):
        raise InputError(
            f'write.shapes of {place} must refer to an input of kind "shapes", as in "@borders".'
        )
    return JobStep(call, arguments, files, presentation)


def _value(value: Any, earlier: list[str], place: str) -> Any:
    """A TOML value as an argument: `"@name"` is a reference, and `{ Pretest = {...} }` an option object."""
    if isinstance(value, str) and value.startswith("@"):
        name, _, part = value[1:].rpartition(".")
        if value[1:] not in earlier and name in earlier:
            return Reference(name, _one_of(part, PARTS, f"The part of '@{name}'", place))
        return Reference(_one_of(value, [f"@{name}" for name in earlier], "The reference", place)[1:])
    if isinstance(value, list):
        return [_value(each, earlier, place) for each in value]
    return _with_options(value, place)


def _with_options(value: Any, place: str) -> Any:
    """Option objects may also be the entries of a table, as named poverty lines are."""
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (name := next(iter(value))) in OPTIONS:
        check_arguments(getattr(sb, name), value[name], f"{name} of {place}")
        return getattr(sb, name)(**value[name])
    return {key: _with_options(item, place) for key, item in value.items()}


def _checkpoint(value: Any, place: str, folder: Path) -> Path:
    """A checkpoint's folder. The first release put it in the working folder, where it is still resumed."""
    path = _path(value, f"checkpoint of {place}", folder)
    if value.startswith("~") or (not path.exists() and Path(value, "bootstrap.npz").is_file()):
        return Path(value).expanduser()
    return path
