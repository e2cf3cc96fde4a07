NAMES = {
    "fay_herriot": "pysae_bridge.area._fay_herriot",
    "Bootstrap": "pysae_bridge.area._options",
    "MeasurementError": "pysae_bridge.area._options",
    "Pretest": "pysae_bridge.area._options",
    "Robust": "pysae_bridge.area._options",
    "Transform": "pysae_bridge.area._options",
}
