"""Bayesian area-level models: one latent Gaussian model for every family and effect.

    linear predictor = structured part + the row's own effect
    structured part  = offset + covariates + effects that rows share

`integrals` integrates each row's own effect out. `gaussian` and `approximation` then give a normal law for
the structured part at fixed hyperparameters, `support` places weighted points on those, and `posterior`
draws from the mixture and corrects the draws by importance weights.
"""
