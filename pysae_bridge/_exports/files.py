"""Public names for files and presentation."""

NAMES = {
    "PublicationRules": "pysae_bridge.presentation._flags",
    "read_neighbours": "pysae_bridge.files._neighbours",
    "read_table": "pysae_bridge.files._read",
}
