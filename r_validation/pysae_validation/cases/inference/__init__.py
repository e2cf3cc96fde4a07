"""Cases for `pysae_bridge.inference`."""
