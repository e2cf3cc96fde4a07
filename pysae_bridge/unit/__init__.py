"""Unit-level models: the public functions and their results."""
