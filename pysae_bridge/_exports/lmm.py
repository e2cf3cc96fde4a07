"""Public names for the area-level models with correlated effects."""

NAMES = {
    "choudhry_hidiroglou": "pysae_bridge.area._panel_regression",
    "multivariate_fay_herriot": "pysae_bridge.area._multivariate",
    "rao_yu": "pysae_bridge.area._panel",
    "spatial_tests": "pysae_bridge.area._spatial_tests",
}
SAE = {
    "diagonalizematrix": "pysae_bridge.compat.sae._area_panel",
    "eblupFH": "pysae_bridge.compat.sae._area",
    "eblupSFH": "pysae_bridge.compat.sae._area_spatial",
    "eblupSTFH": "pysae_bridge.compat.sae._area_panel",
    "mseFH": "pysae_bridge.compat.sae._area",
    "mseSFH": "pysae_bridge.compat.sae._area_spatial",
    "npbmseSFH": "pysae_bridge.compat.sae._area_spatial",
    "pbmseSFH": "pysae_bridge.compat.sae._area_spatial",
    "pbmseSTFH": "pysae_bridge.compat.sae._area_panel",
}
EMDI = {"spatialcor_tests": "pysae_bridge.compat.emdi._spatialcor"}
