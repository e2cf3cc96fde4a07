"""One adapter for each R package whose calls are repeated through the main API.

An adapter is two short files, named after the package, and nothing else needs to know of it.

``NAME.R`` calls ``adapter(package, checked, arguments, unchecked, essential)``:

- ``checked`` has a function ``read(result, given, caller)`` for each R function. It returns ``inputs`` (plain
  tables, formulas and options) and ``figures`` (R's answers), or calls ``refuse()`` with a reason.
  ``refusing(reason)`` makes one for a model that we lack.
- ``arguments`` names the arguments that are evaluated as the call begins, and handed over in ``given``.
- ``unchecked`` names the package's other model functions. Their calls are listed in the report, and make it
  incomplete if they are ``essential``.

``NAME.py`` has ``TRANSLATIONS``, with a function for each R function. It takes the inputs as keywords, and
returns a `Translation`.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable

from pysae_native.errors import InputError
from pysae_validation.script._translation import Translation

ADAPTED_PACKAGES = tuple(module.name for module in pkgutil.iter_modules(__path__))


def translator_of(package: str, name: str) -> Callable[..., Translation]:
    known = (
        importlib.import_module(f"{__name__}.{package}").TRANSLATIONS if package in ADAPTED_PACKAGES else {}
    )
    if name not in known:
        raise InputError(f"There is no adapter for {package}::{name}.")
    return known[name]
