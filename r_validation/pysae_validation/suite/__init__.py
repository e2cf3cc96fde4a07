"""The catalogue of comparisons with R, and what is needed to add one."""

from pysae_validation._comparison import Tolerance
from pysae_validation._tolerances import MIXED_MODEL, R_SEARCH, ROUNDING, SAME_STEPS
from pysae_validation.suite import data
from pysae_validation.suite._case import Call, Case, Code, Function, same_call
from pysae_validation.suite._catalogue import catalogue
from pysae_validation.suite._markdown import markdown_table
from pysae_validation.suite._runner import run_case

__all__ = [
    "MIXED_MODEL",
    "ROUNDING",
    "R_SEARCH",
    "SAME_STEPS",
    "Call",
    "Case",
    "Code",
    "Function",
    "Tolerance",
    "catalogue",
    "data",
    "markdown_table",
    "run_case",
    "same_call",
]
