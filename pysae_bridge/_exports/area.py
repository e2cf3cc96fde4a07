NAMES = {
    "fay_herriot": "pysae_bridge.area._fay_herriot",
    "smooth_variances": "pysae_bridge.area._smoothing",
    "benchmark": "pysae_bridge.area._benchmark",
    "stepwise": "pysae_bridge.area._stepwise",
    "Bootstrap": "pysae_bridge.area._options",
    "MeasurementError": "pysae_bridge.area._options",
    "Pretest": "pysae_bridge.area._options",
    "Robust": "pysae_bridge.area._options",
    "Transform": "pysae_bridge.area._options",
}
EMDI = {
    "fh": "pysae_bridge.compat.emdi._fh",
    "combine_data": "pysae_bridge.compat.emdi._combine",
    "benchmark": "pysae_bridge.compat.emdi._fh_methods",
    "compare": "pysae_bridge.compat.emdi._fh_methods",
    "step": "pysae_bridge.compat.emdi._fh_step",
    "estimators": "pysae_bridge.compat.emdi._generics",
    "summary": "pysae_bridge.compat.emdi._generics",
}
