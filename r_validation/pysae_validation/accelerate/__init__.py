"""`pysae-validate accelerate`: an unchanged R script, with its slow model calls computed natively."""
