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

# Users' commands may choose modules by the names that the first release gave them.
_ALSO_CALLED = {
    "area.correlated": "lmm_correlated",
    "area.fay_herriot": "area_main",
    "census.prediction": "census_main",
    "compat.census": "census_compat",
    "compat.design": "design_compat",
    "compat.emdi_area": "area_emdi",
    "compat.emdi_output": "files_emdi",
    "compat.sae_area": "lmm_sae",
    "compat.sae_unit": "unit_sae",
    "design.survey": "design_survey",
    "unit.models": "unit_models",
}


def catalogue(patterns: Sequence[str] = ()) -> list[Case]:
    """The cases whose name or module fits one of the shell patterns; all of them if none is given.

    Examples
    --------
    >>> [case.name for case in catalogue(["bridge-*"])]
    ['bridge-collation']
    """
    found: dict[str, tuple[str, Case]] = {}
    for module in _modules():
        for case in _cases_of(module):
            # Recordings are named after cases, and some file systems ignore letter case.
            if case.name.lower() in found:
                raise ValueError(f"Two cases are named {case.name!r}; one is in cases.{module}.")
            found[case.name.lower()] = module, case

    def fits(pattern: str, module: str, case: Case) -> bool:
        return any(
            fnmatchcase(name, pattern) for name in (case.name, module, _ALSO_CALLED.get(module, module))
        )

    for pattern in patterns:
        if not any(fits(pattern, *entry) for entry in found.values()):
            raise InputError(f"No case fits {pattern!r}. `pysae-validate list` shows their names.")
    return [case for module, case in found.values() if any(fits(p, module, case) for p in patterns or ["*"])]


def _modules() -> list[str]:
    """The modules that hold cases, by names such as "area.fay_herriot"."""
    prefix = f"{cases.__name__}."
    found = (each.name for each in pkgutil.walk_packages(cases.__path__, prefix) if not each.ispkg)
    return [name.removeprefix(prefix) for name in found if "._" not in name]


def _cases_of(module: str) -> list[Case]:
    """A module that cannot be imported becomes one failing case, so that the others still run."""
    try:
        return list(importlib.import_module(f"{cases.__name__}.{module}").CASES)
    except Exception as error:
        failure = error

        def fail() -> dict:
            raise failure

        return [Case(name=f"{module}-import", data=fail, r="", ours=fail, tolerance=Tolerance(0, "none"))]
