NAMES = {
    **dict.fromkeys(
        [
            "InputError",
            "SaeWarning",
            "BoundaryWarning",
            "ConvergenceWarning",
            "DataWarning",
            "EstimateWarning",
            "RDefectWarning",
        ],
        "pysae_native.errors",
    ),
    **dict.fromkeys(["Result", "Fit", "FitResult"], "pysae_bridge._results"),
    "run_job": "pysae_bridge.jobs._run",
    "example_data": "pysae_bridge._example",
    "Allocation": "pysae_bridge.allocation._allocate",
    "AllocationSweep": "pysae_bridge.allocation._sweep",
    "allocate": "pysae_bridge.allocation._allocate",
}
