"""Finds the cases: each module in `pysae_validation.cases` lists its own in ``CASES``."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Sequence
from fnmatch import fnmatchcase

from pysae_native.errors import InputError
from pysae_validation import cases
from pysae_validation._comparison import Tolerance
from pysae_validation.suite._case import Case


def catalogue(patterns: Sequence[str] = ()) -> list[Case]:
    """The cases whose name or module fits one of the shell patterns; all of them if none is given.

    Examples
    --------
    >>> [case.name for case in catalogue(["bridge-*"])]
    ['bridge-collation']
    """
    found: dict[str, tuple[str, Case]] = {}
    for module in pkgutil.iter_modules(cases.__path__):
        for case in [] if module.name.startswith("_") else _cases_of(module.name):
            # Recordings are named after cases, and some file systems ignore letter case.
            if case.name.lower() in found:
                raise ValueError(f"Two cases are named {case.name!r}; one is in cases/{module.name}.py.")
            found[case.name.lower()] = module.name, case

    def fits(pattern: str, module: str, case: Case) -> bool:
        return fnmatchcase(case.name, pattern) or fnmatchcase(module, pattern)

    for pattern in patterns:
        if not any(fits(pattern, *entry) for entry in found.values()):
            raise InputError(f"No case fits {pattern!r}. `pysae-validate list` shows their names.")
    return [case for module, case in found.values() if any(fits(p, module, case) for p in patterns or ["*"])]


def _cases_of(module: str) -> list[Case]:
    """A module that cannot be imported becomes one failing case, so that the others still run."""
    try:
        return list(importlib.import_module(f"{cases.__name__}.{module}").CASES)
    except Exception as error:
        failure = error

        def fail() -> dict:
            raise failure

        return [Case(name=f"{module}-import", data=fail, r="", ours=fail, tolerance=Tolerance(0, "none"))]
