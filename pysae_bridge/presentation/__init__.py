"""Publication flags, plots, maps and the quality report."""
