"""Unit-level models: fits from per-domain sums, and their predictors of domain means."""
