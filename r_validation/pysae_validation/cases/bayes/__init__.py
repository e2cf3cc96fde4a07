"""Cases for the Bayesian area-level model."""
