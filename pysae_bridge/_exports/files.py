"""Public names for files and presentation."""

NAMES = {
    "read_table": "pysae_bridge.files._read",
}
