"""Cases for `pysae_bridge.census`."""
