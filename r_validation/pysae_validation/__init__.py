"""Checks `pysae_bridge` against R. This is the only package that imports rpy2, and importing it starts no R."""

from pysae_validation.bridge._convert import evaluate, from_r, to_r
from pysae_validation.bridge._session import RError, RUnavailableError

__all__ = ["RError", "RUnavailableError", "evaluate", "from_r", "to_r"]
