"""The names of the variables in the Python script. They are R's own, as far as Python allows."""

from __future__ import annotations

import builtins

from pysae_validation.script._functions import identifier
from pysae_validation.script._judging import Check

# What the script imports or defines itself.
_RESERVED = {
    *("np", "pd", "sb", "compat", "emdi", "povmap", "sae", "stats", "Path", "HERE", "OUTPUT", "by_area"),
    "recorded_function",
}


class DistinctNames:
    """Hands out names that differ even where a file system ignores case."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        stem = identifier(wanted)
        stem += "_" * (stem in _RESERVED or hasattr(builtins, stem))
        name, number = stem, 1
        while name.lower() in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name.lower())
        return name


def result_names(checks: list[Check], names: DistinctNames | None = None) -> dict[int, str]:
    """A name for the result of each call that we repeated, by the call's number."""
    names, found = names or DistinctNames(), {}
    for check, following in zip(checks, [*checks[1:], None], strict=False):
        call = check.call
        if check.seconds is not None:
            # In `table <- estimators(direct(...))` the object is the outer call's.
            is_inner = (
                following and call.number in following.call.sources and following.call.target == call.target
            )
            found[call.number] = names.new(
                call.target if call.target and not is_inner else f"{call.name}_result"
            )
    return found
