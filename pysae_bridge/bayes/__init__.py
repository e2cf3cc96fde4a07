"""Bayesian area-level models."""
