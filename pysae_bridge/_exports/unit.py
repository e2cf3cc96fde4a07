NAMES = {
    "NestedErrorModel": "pysae_bridge.unit._model",
    "FitComparison": "pysae_bridge.unit._compare",
    "compare_fits": "pysae_bridge.unit._compare",
    "load_model": "pysae_bridge.unit._storage",
    "nested_error": "pysae_bridge.unit._nested_error",
}
SAE = {
    "bxcx": "pysae_bridge.compat.sae._bhf_transform",
    "eblupBHF": "pysae_bridge.compat.sae._bhf",
    "pbmseBHF": "pysae_bridge.compat.sae._bhf_bootstrap",
}
