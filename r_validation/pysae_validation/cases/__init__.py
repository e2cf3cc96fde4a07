"""Validation cases. Each module lists its own in ``CASES``, unless its name starts with ``_``."""
