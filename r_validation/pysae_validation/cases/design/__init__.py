"""Cases for `pysae_bridge.design`."""
