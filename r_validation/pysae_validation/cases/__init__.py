"""Validation cases. Each module lists its own in ``CASES``; one whose name starts with ``_`` is not searched."""
