"""The CPU back end: NumPy arrays, BLAS and Numba kernels."""

from __future__ import annotations

import ctypes
import platform
from typing import Any

import numpy as np

from flowgc_mpi.backend import cpu_dense, cpu_wilson
from flowgc_mpi.backend.base import Backend, Recipe, Seam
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
        entry = self.take(site, first, first)
        self.assemble(site, site, Seam(first, first, first, first), entry, entry, entry)
        self.invert(site)
        if dirac:
            psi = np.zeros((2, 4, 4), complex)
            self.hop(psi.copy(), psi, psi, np.zeros((4, 2, 2), complex), 0, (1.0,) * 4)
            self.cell_dots(psi, psi, (2, 2))
            self.combine(psi, 1.0, psi, 1.0)

    def blocks(self, links: np.ndarray, site: np.ndarray, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
        return build_blocks(links, site, recipe)

    def take(self, matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return cpu_dense.take(np.ascontiguousarray(matrices), rows, columns)

    def assemble(
        self, a: np.ndarray, b: np.ndarray, seam: Seam, aa: np.ndarray, ba: np.ndarray, bb: np.ndarray
    ) -> np.ndarray:
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        return cpu_dense.assemble(a, b, seam.outer_a, seam.outer_b, aa, ba, bb)

    def invert(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = np.ascontiguousarray(matrices)
        return matrices, cpu_dense.factorise(matrices, invert=True)

    def log_det(self, matrices: np.ndarray) -> np.ndarray:
        return cpu_dense.factorise(np.ascontiguousarray(matrices), invert=False)

    def hop(
        self,
        out: np.ndarray,
        add: np.ndarray,
        psi: np.ndarray,
        links: np.ndarray,
        parity: int,
        scales: tuple[float, ...],
    ) -> None:
        cpu_wilson.hop(out, add, psi, links, parity, scales)

    def cell_dots(self, a: np.ndarray, b: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
        return cpu_wilson.cell_dots(a.view(float), b.view(float), cell[0], 2 * cell[1])

    def combine(self, y: np.ndarray, keep: float, x: np.ndarray, add: float) -> None:
        cpu_wilson.combine(y.ravel().view(float), keep, x.ravel().view(float), add)
