"""The public functions, and nothing else."""
