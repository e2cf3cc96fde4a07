"""Design-based simulation studies: repeated samples from a known population, and their scores."""
