"""The census engine: exact expectations, simulation and bootstrap, block by block."""
