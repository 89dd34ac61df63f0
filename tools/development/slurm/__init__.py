"""A real SLURM on test hosts, and the checks that it puts the templates through."""
