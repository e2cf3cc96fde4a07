NAMES = {
    **dict.fromkeys(
        "InputError SaeWarning BoundaryWarning ConvergenceWarning DataWarning EstimateWarning RDefectWarning".split(),
        "pysae_native.errors",
    ),
    **dict.fromkeys(["Result", "Fit", "FitResult"], "pysae_bridge._results"),
    "example_data": "pysae_bridge._example",
    "allocate": "pysae_bridge.allocation._allocate",
}
