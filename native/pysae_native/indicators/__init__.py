"""The one set of poverty and inequality indicators, for surveys and simulated censuses alike."""
