"""Ranks, simultaneous intervals and benchmarks, from estimates and their joint errors."""
