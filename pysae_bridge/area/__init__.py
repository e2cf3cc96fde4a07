"""Area-level models: Fay-Herriot, its relatives, and the production steps around them."""
