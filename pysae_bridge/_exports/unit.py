NAMES = {
    "NestedErrorModel": "pysae_bridge.unit._model",
    "FitComparison": "pysae_bridge.unit._compare",
    "compare_fits": "pysae_bridge.unit._compare",
    "load_model": "pysae_bridge.unit._storage",
    "LogisticMixedModel": "pysae_bridge.unit._logistic",
    "logistic_mixed": "pysae_bridge.unit._logistic",
    "MultivariateNestedErrorModel": "pysae_bridge.unit._multivariate",
    "multivariate_nested_error": "pysae_bridge.unit._multivariate",
    "nested_error": "pysae_bridge.unit._nested_error",
}
SAE = {
    "bxcx": "pysae_bridge.compat.sae._bhf_transform",
    "eblupBHF": "pysae_bridge.compat.sae._bhf",
    "pbmseBHF": "pysae_bridge.compat.sae._bhf_bootstrap",
}
