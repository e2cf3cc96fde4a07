"""Cases for `pysae_bridge.compat`."""
