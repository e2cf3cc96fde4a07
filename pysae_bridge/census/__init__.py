"""Poverty maps: predictions of a unit-level model for every household of a census."""
