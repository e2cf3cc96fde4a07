"""The estimators of pysae-bridge, on arrays. Internal: call them through `pysae_bridge`."""
