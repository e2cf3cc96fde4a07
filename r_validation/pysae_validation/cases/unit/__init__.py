"""Cases for `pysae_bridge.unit`."""
