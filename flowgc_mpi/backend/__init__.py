"""Where arrays live and what computes on them: NumPy with Numba, or CuPy with CUDA kernels."""
