"""The public names of each topic, and the modules that define them."""

import importlib
import pkgutil
from typing import Any


def table(kind: str) -> dict[str, str]:
    names: dict[str, str] = {}
    for module in pkgutil.iter_modules(__path__):
        names |= getattr(importlib.import_module(f"{__name__}.{module.name}"), kind, {})
    return names


def lookup(kind: str, name: str) -> Any:
    names = table(kind)
    if name not in names:
        raise AttributeError(name)
    return getattr(importlib.import_module(names[name]), name)
