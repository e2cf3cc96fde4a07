"""Checks `pysae_bridge` against R. Only this package imports rpy2, and importing it starts no R."""

from pysae_validation.bridge._convert import evaluate, from_r, to_r
from pysae_validation.bridge._session import RError, RUnavailableError
from pysae_validation.script._callbacks import recorded_function

__all__ = ["RError", "RUnavailableError", "evaluate", "from_r", "recorded_function", "to_r"]
