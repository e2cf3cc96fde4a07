"""Small area estimation in Python, checked against R."""

from typing import Any

from pysae_bridge._exports import lookup
from pysae_bridge._version import __version__ as __version__


def __getattr__(name: str) -> Any:
    return lookup("NAMES", name)
