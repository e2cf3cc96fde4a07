"""What is kept of one run of a script."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pysae_native.errors import InputError
from pysae_native.r_random import RStream
from pysae_validation.bridge._values import RValue

# The packages whose functions `pysae_bridge.compat` has under their own names.
COMPAT_PACKAGES = ("sae", "emdi", "povmap")


@dataclass(frozen=True, eq=False)
class CapturedCall:
    """One call that the script made.

    Among the `arguments`, a value of kind "result" is the result of the earlier call whose number it holds.
    An unnamed argument has the name "". `variables` gives the script's own names for arguments, if any.
    `callbacks` holds, by the path of each R function among the arguments, what it was asked and answered.
    `coded_formula` is the script's formula, if the arguments hold the columns of R's model matrix instead.
    For a package with an adapter, the arguments and the result are the adapter's inputs and figures.

    `target` is the R object that the result went into. `origins` has the R code behind each short numeric
    argument, or "" if the author typed the number. `formula_template` is the formula with `{name}` in place
    of each of the `formula_constants`, whose origins are under that same `{name}`.
    """

    number: int
    package: str
    name: str
    is_method: bool
    line: int
    arguments: list[tuple[str, RValue]]
    variables: dict[str, str]
    state_before: np.ndarray
    state_after: np.ndarray
    result: RValue
    seconds: float
    obstacle: str = ""
    coded_formula: str = ""
    callbacks: dict[str, np.ndarray] = field(default_factory=dict)
    file: str = ""
    target: str = ""
    origins: dict[str, str] = field(default_factory=dict)
    formula_template: str = ""
    formula_constants: dict[str, float] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.package}::{self.name}"

    @property
    def original(self) -> str:
        """The title, with povmap's functions under the name of emdi, from which they descend."""
        return f"emdi::{self.name}" if self.package == "povmap" else self.title

    @property
    def is_adapted(self) -> bool:
        return self.package not in COMPAT_PACKAGES

    @property
    def draws(self) -> bool:
        return not np.array_equal(self.state_before, self.state_after)

    @property
    def has_default_generator(self) -> bool:
        try:
            RStream().state = self.state_before.tolist()
        except InputError:
            return False
        return True

    @property
    def sources(self) -> list[int]:
        """The numbers of the calls whose results this one takes."""
        return [number for _, value in self.arguments for number in _results_in(value)]

    def option(self, name: str) -> object:
        """The first element of an argument that is a plain vector; None if it was not given."""
        value = dict(self.arguments).get(name)
        return (
            value.values[0] if value and isinstance(value.values, np.ndarray) and value.values.size else None
        )


def _results_in(value: RValue) -> Iterator[int]:
    if value.kind == "result":
        yield value.values
    elif value.kind == "list":
        for item in value.values:
            yield from _results_in(item)


@dataclass(frozen=True)
class ListedCall:
    """Calls, from one line, to a model function that we do not repeat.

    They are `essential` if they fit a mixed, Bayesian or small area model. The check is then incomplete.
    """

    title: str
    file: str
    line: int
    target: str
    count: int
    essential: bool


@dataclass(frozen=True)
class UsedFile:
    """A file that the script ran ("sourced") or named as data ("read")."""

    path: str
    role: str
    sha256: str


@dataclass(frozen=True, eq=False)
class Recording:
    """A run of a script.

    `failure` is why it stopped early, `gaps` names calls that could not be seen, and `confirmed` holds the
    numbers of the calls that agreed when it was captured. `outputs` has the tables that it wrote, by file
    name.
    """

    script: str
    script_sha256: str
    captured_at: str
    versions: dict[str, str]
    english_collation: bool
    failure: str
    gaps: list[str]
    calls: list[CapturedCall]
    confirmed: tuple[int, ...] = ()
    listed: list[ListedCall] = field(default_factory=list)
    files: list[UsedFile] = field(default_factory=list)
    outputs: dict[str, RValue] = field(default_factory=dict)

    def place(self, call: CapturedCall | ListedCall) -> str:
        """Where a call stands. The file is named only if it is not the script itself."""
        return f"line {call.line}" + f" of {call.file}" * (call.file not in ("", self.script))
