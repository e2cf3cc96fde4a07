"""The public API as lines of text. Run this file to add new lines to `public-api.txt`; it removes none."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer

PINNED = Path(__file__).with_name("public-api.txt")
MODULES = (
    "pysae_bridge",
    "pysae_bridge.compat",
    "pysae_bridge.compat.sae",
    "pysae_bridge.compat.emdi",
    "pysae_bridge.compat.povmap",
    "pysae_bridge.compat.stats",
    "pysae_validation",
    "pysae_validation.suite",
)
COMMANDS = {"pysae": "pysae_bridge.cli._app", "pysae-validate": "pysae_validation.cli"}


def _call(name, function, skip=0):
    """A line for each parameter, so that a new optional one changes no earlier line."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name}({', '.join(required)})"
    for position, parameter in enumerate(parameters):
        place = "keyword" if "KEYWORD" in parameter.kind.name.split("_OR_")[0] else position
        yield f"{name} [{place}] {parameter.replace(annotation=parameter.empty)}"


def _class(name, cls):
    """What a class inherits unchanged from a public class is listed there."""
    bases = [base for base in cls.__mro__[1:] if base.__name__ in _names() | {"ValueError"}]
    yield name
    yield from (f"{name} is a {base.__name__}" for base in bases)
    inherited = {field for base in bases for field in getattr(base, "__dataclass_fields__", ())}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield from (f"{name}.{field}" for field in fields if not field.startswith("_") and field not in inherited)
    if fields and not hasattr(cls, "summary") and cls.__name__ != "ExampleData":  # users build options
        yield from _call(name, cls)
    for member, value in inspect.getmembers(cls):
        if member.startswith("_") or any(getattr(base, member, None) is value for base in bases):
            continue
        if inspect.isfunction(value):
            yield from _call(f"{name}.{member}", value, skip=1)
        elif isinstance(value, property):
            yield f"{name}.{member}"


def _names():
    return {name for module in MODULES for name in importlib.import_module(module).__all__}


def _commands(program, module):
    for name, command in typer.main.get_command(importlib.import_module(module).app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield f"{program} {name} requires ({', '.join(p.name for p in command.params if p.required)})"
        yield from (f"{program} {name} [{i}] {p.name}" for i, p in enumerate(arguments))
        for option in (p for p in command.params if p not in arguments):
            yield from (f"{program} {name} {flag}" for flag in [*option.opts, *option.secondary_opts])


def current():
    lines = []
    for module in map(importlib.import_module, MODULES):
        for member in module.__all__:
            name, value = f"{module.__name__}.{member}", getattr(module, member)
            if inspect.isclass(value):
                lines += _class(name, value)
            else:
                lines += _call(name, value) if callable(value) else [name]
    for program, module in COMMANDS.items():
        lines += _commands(program, module)
    return set(lines)


def pinned():
    return set(PINNED.read_text("utf-8").splitlines()) if PINNED.exists() else set()


def broken():
    """The pinned lines that no longer hold. An argument that was required may have become optional."""
    lines = current()
    required = dict(line[:-1].split("(") for line in lines if re.fullmatch(r"[\w.]+\(.*\)", line))

    def relaxed(line):
        name, _, arguments = line[:-1].partition("(")
        if name in required:
            return set(required[name].split(", ")) <= {"", *arguments.split(", ")}
        return any(other.startswith(f"{line}=") for other in lines)

    return sorted(line for line in pinned() - lines if not relaxed(line))


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | current())), "utf-8")
