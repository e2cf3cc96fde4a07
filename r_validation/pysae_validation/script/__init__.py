"""The migration kit: a user's R script is captured, replayed in Python and reported on."""
