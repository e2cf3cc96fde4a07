NAMES = {"MedianShare": "pysae_bridge.census._indicators"}
SAE = {"ebBHF": "pysae_bridge.compat.sae._eb", "pbmseebBHF": "pysae_bridge.compat.sae._eb"}
EMDI = {
    "ebp": "pysae_bridge.compat.emdi._ebp",
    "data_transformation": "pysae_bridge.compat.emdi._ebp_transform",
}
