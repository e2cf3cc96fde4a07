"""Joint errors of estimates: how replicates are made, and what every kind of source offers."""
