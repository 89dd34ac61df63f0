"""Checks of the manual, the notebooks, the CUDA kernels and the SLURM templates."""
