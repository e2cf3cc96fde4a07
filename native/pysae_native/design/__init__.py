"""Design-based estimation: the sampling design, its variance, and the estimators built on them."""
