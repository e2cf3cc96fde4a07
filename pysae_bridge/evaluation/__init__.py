"""Choosing between estimators, by drawing repeated samples from a known population."""
