"""The bridge to R: its session, and values that cross in both directions."""
