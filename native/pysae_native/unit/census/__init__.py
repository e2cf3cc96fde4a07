"""What the unit-level models give the census engine: their draws, expectations and bootstraps."""
