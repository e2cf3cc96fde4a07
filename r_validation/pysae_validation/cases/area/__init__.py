"""Cases for `pysae_bridge.area`."""
