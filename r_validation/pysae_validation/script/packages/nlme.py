"""nlme's models with random intercepts, which are those of lme4."""

from pysae_validation.script.packages.lme4 import linear

TRANSLATIONS = {"lme": linear}
