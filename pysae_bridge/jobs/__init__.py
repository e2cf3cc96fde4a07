"""Production runs from a job file."""
