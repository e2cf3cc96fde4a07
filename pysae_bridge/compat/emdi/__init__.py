"""The functions of R's emdi package, under their own names."""

from typing import Any

from pysae_bridge._exports import lookup


def __getattr__(name: str) -> Any:
    return lookup("EMDI", name)
