"""R's formulas: the one layer that codes a sample, and applies that coding to a census. Internal."""

from pysae_bridge.formula._categories import warn_of_survey_only_categories
from pysae_bridge.formula._coding import INTERCEPT, Coding, learn_coding
from pysae_bridge.formula._rank import check_rank
from pysae_bridge.formula._terms import Formula, parse_formula
from pysae_bridge.formula._use import used_columns

__all__ = [
    "INTERCEPT",
    "Coding",
    "Formula",
    "check_rank",
    "learn_coding",
    "parse_formula",
    "used_columns",
    "warn_of_survey_only_categories",
]
