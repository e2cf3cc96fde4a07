"""What is kept of one run of a script."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pysae_validation.bridge._values import RValue


@dataclass(frozen=True, eq=False)
class CapturedCall:
    """One call that the script made.

    Among the `arguments`, a value of kind "result" is the result of the earlier call whose number it holds.
    An unnamed argument has the name "". `variables` gives the script's own names for arguments, if any.
    `callbacks` holds, by the path of each R function among the arguments, what it was asked and answered.
    `coded_formula` is the script's formula, if the arguments hold the columns of R's model matrix instead.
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

    @property
    def title(self) -> str:
        return f"{self.package}::{self.name}"

    @property
    def draws(self) -> bool:
        return not np.array_equal(self.state_before, self.state_after)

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


@dataclass(frozen=True, eq=False)
class Recording:
    """A run of a script.

    `failure` is why it stopped early, `gaps` names calls that could not be seen, and `confirmed` holds the
    numbers of the calls that agreed when it was captured.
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
