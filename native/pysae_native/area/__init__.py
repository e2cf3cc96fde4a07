"""Area-level models: one linear mixed model, its covariance structures, and the estimators built on it."""
