"""The CPU back end: NumPy arrays, BLAS and Numba kernels."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np

from flowgc_mpi.backend import cpu_join, cpu_wilson
from flowgc_mpi.backend.base import Array, Backend, Recipe, Scales, Seam
from flowgc_mpi.backend.cpu_blocks import build_blocks


def _keep_freed_memory() -> None:
    """Have glibc reuse the megabyte temporaries of each step, which it would return to the kernel and fault in anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 1 << 30)
        libc.mallopt(mmap_threshold, 1 << 25)


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    leaf_extent = 16

    def __init__(self) -> None:
        _keep_freed_memory()

    def describe(self) -> str:
        return "cpu"

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def constant(self, array: np.ndarray) -> np.ndarray:
        return array

    def to_torch(self, array: np.ndarray) -> Any:
        import torch

        return torch.from_numpy(array)

    def from_torch(self, tensor: Any) -> np.ndarray:
        return tensor.numpy()

    def prepare(self, dirac: bool) -> None:
        first = np.zeros(1, np.intp)
        site, _ = self.blocks(np.zeros((1, 2, 1)), np.eye(4, dtype=complex), Recipe((0,)))
        seam = Seam(first, first, first, first)
        self.join(site, site, seam)
        self.log_det(self.seam_rows(site, site, seam, range(1)))
        self.restrict(site, first)
        if dirac:
            psi = np.zeros((2, 4, 4), complex)
            self.hop(psi.copy(), psi, psi, (psi, psi), 0, (1.0, 1.0, 1.0, 1.0))
            self.cell_dots(psi, psi, (2, 2))
            self.combine(psi, 1.0, psi, 1.0)

    def blocks(self, links: np.ndarray, site: np.ndarray, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
        return build_blocks(links, site, recipe)

    def restrict(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return cpu_join.restrict(np.ascontiguousarray(matrices), rows)

    def join(self, a: np.ndarray, b: np.ndarray, seam: Seam) -> tuple[np.ndarray, np.ndarray]:
        size = len(seam.outer_a) + len(seam.outer_b)
        out, log_dets = np.empty((len(a), size, size), complex), np.empty(len(a), complex)
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        cpu_join.join(a, b, seam.inner_a, seam.inner_b, seam.outer_a, seam.outer_b, out, log_dets)
        return out, log_dets

    def seam_rows(self, a: np.ndarray, b: np.ndarray, seam: Seam, rows: range) -> np.ndarray:
        return cpu_join.seam_rows(a, b, seam.inner_a, seam.inner_b, rows.start, rows.stop)

    def log_det(self, matrices: np.ndarray) -> np.ndarray:
        return cpu_join.log_det(matrices)

    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        cpu_wilson.hop(out, base, psi, links[parity], links[1 - parity], parity, scales)

    def cell_dots(self, a: np.ndarray, b: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
        dots = np.empty(((a.shape[1] - 2) // cell[0], (a.shape[2] - 2) // cell[1]))
        cpu_wilson.cell_dots(a.view(float), b.view(float), dots)
        return dots

    def combine(self, y: np.ndarray, keep: float, x: np.ndarray, gain: float) -> None:
        cpu_wilson.combine(y.ravel().view(float), keep, x.ravel().view(float), gain)
