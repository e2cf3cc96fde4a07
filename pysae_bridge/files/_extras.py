"""Importing the optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType

from pysae_bridge._errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra of the distribution brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install the {extra!r} extra: in a clone of pysae-bridge, run pip install ".[{extra}]".'
        ) from error
