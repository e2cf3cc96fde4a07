"""Public names of design-based estimation and evaluation."""

NAMES = {
    "Calibration": "pysae_bridge.design._calibrate",
    "calibrate": "pysae_bridge.design._calibrate",
    "composite": "pysae_bridge.design._composite",
    "direct": "pysae_bridge.design._direct",
    "evaluate": "pysae_bridge.evaluation._evaluate",
    "greg": "pysae_bridge.design._greg",
    "synthetic": "pysae_bridge.design._synthetic",
}
SAE = dict.fromkeys(("direct", "pssynt", "ssd"), "pysae_bridge.compat.sae._design")
EMDI = {"direct": "pysae_bridge.compat.emdi._direct"}
