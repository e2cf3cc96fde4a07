"""Priors as the user reads and writes them, such as "gamma(2, 0.5)"."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from pysae_bridge._errors import InputError, did_you_mean, listing
from pysae_native.bayes.effects import CORRELATION, MIXING

# The laws for each kind of parameter, with the names of their arguments.
_OF_COEFFICIENT = {"flat": (), "normal": ("mean", "scale")}
_OF_SHARE = {"beta": ("a", "b"), "uniform": ("low", "high"), "fixed": ("value",)}
_OF_DEVIATION = {
    "gamma": ("shape", "scale"),
    "exponential": ("scale",),
    "half_normal": ("scale",),
    "half_cauchy": ("scale",),
    "uniform": ("low", "high"),
    "uniform_variance": ("limit",),
    "fixed": ("value",),
}


def read_priors(
    given: Mapping[str, str] | None, of_coefficients: dict[str, str], of_effects: dict[str, str]
) -> dict[str, tuple[str, tuple[float, ...]]]:
    """Each parameter's law and arguments: as `given`, or else the default."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors must be a mapping such as {{'area': 'half_normal(1)'}}, but is {given!r}.")
    known = of_coefficients | of_effects
    for name in given or {}:
        if name not in known:
            raise InputError(
                f"priors names {name!r}, which this model does not have.{did_you_mean(name, known)} Its "
                f"parameters are {listing(known, 20)}."
            )
    return {
        name: _read(name, text, coefficient=name in of_coefficients)
        for name, text in {**known, **(given or {})}.items()
    }


def prior_text(law: str, *arguments: float) -> str:
    return f"{law}({', '.join(f'{value:.12g}' for value in arguments)})" if arguments else law


def _read(name: str, text: object, *, coefficient: bool) -> tuple[str, tuple[float, ...]]:
    laws = _OF_COEFFICIENT if coefficient else _OF_SHARE if name in (MIXING, CORRELATION) else _OF_DEVIATION
    match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    try:
        values = tuple(map(float, match[2].split(","))) if match and match[2] else ()
    except ValueError:
        match = None
    if not match or match[1] not in laws or len(values) != len(laws[match[1]]):
        forms = [f"{law}({', '.join(names)})" if names else law for law, names in laws.items()]
        raise InputError(f"The prior of '{name}' must be one of {listing(forms, 9)}, but is {text!r}.")
    law = match[1]
    lowest, highest = {MIXING: (0, 1), CORRELATION: (-1, 1)}.get(name, (0, math.inf))
    if law in ("uniform", "fixed"):
        valid = lowest <= values[0] <= values[-1] <= highest and (law == "fixed" or values[0] < values[1])
        rule = f"lie between {lowest} and {highest}, in increasing order"
    else:
        valid = all(value > 0 for value in values[law == "normal" :])
        rule = "have a positive scale" if law == "normal" else "have positive arguments"
    if not (valid and all(map(math.isfinite, values))):
        raise InputError(f"The prior of '{name}' must be finite and {rule}, but is {text!r}.")
    return law, values
