"""The tolerances that recur, each with its reason."""

from pysae_validation._comparison import Tolerance

ROUNDING = Tolerance(1e-10, "A closed form: only rounding differs.")
SAME_STEPS = Tolerance(1e-8, "The iteration starts and stops as R's does: only rounding differs.")
R_SEARCH = Tolerance(1e-5, "R's one-dimensional search stops early, at a point that rounding can move.")
MIXED_MODEL = Tolerance(5e-5, "lme4 and nlme stop short of the optimum, which we reach.")
