"""The CPU back end: NumPy arrays, BLAS and Numba kernels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from flowgc_mpi.backend import cpu_wilson
from flowgc_mpi.backend.algebra import Formula, copied
from flowgc_mpi.backend.base import Array, Backend, Scales
from flowgc_mpi.backend.cpu_lanes import run_in_lanes
from flowgc_mpi.backend.cpu_matrices import run_with_blas
from flowgc_mpi.backend.program import program_of


def log_det_of_lu(diagonal: np.ndarray, exchanges: Any) -> complex:
    """The ln det of a matrix, from the diagonal of its U and the number of rows that were exchanged."""
    with np.errstate(divide="ignore"):
        return complex(np.log(diagonal).sum() + 1j * np.pi * (exchanges % 2))


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    leaf_extent = 16
    sites_at_once = 64 * 64  # beyond this, a batch costs more in copies than it saves in calls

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

    def prepare_joins(self, sites: bool) -> None:
        """Compile one of the two ways in which `evaluate` runs a formula."""
        self.evaluate(copied, None, np.zeros((1, 1, 1), complex), sites=sites)
        self.evaluate(copied, None, np.broadcast_to(0j, (1, 1, 1)), sites=sites)  # Numba tells read-only arrays apart

    def prepare(self, dirac: bool) -> None:
        for sites in (False, True):
            self.prepare_joins(sites)
        if dirac:
            psi = np.zeros((2, 4, 4), complex)
            self.hop(psi.copy(), psi, psi, (psi, psi), 0, (1.0, 1.0, 1.0, 1.0))
            self.cell_dots(psi, psi, (2, 2))
            self.combine(psi, 1.0, psi, 1.0)
            self.hopping_force(np.concatenate([self.wrap_halo(psi), psi]), psi[:, :2, :2].copy(), 1.0)
            self.total(np.zeros(1))
            self.conjugate_gradients(psi, (psi, psi), 0.0, (1, 1), 1.0, 1)
            self.gauge_force(np.zeros((2, 3, 3)), 1.0)

    def evaluate(
        self, formula: Formula, geometry: Hashable, *matrices: np.ndarray, sites: bool = False
    ) -> tuple[list[np.ndarray], np.ndarray]:
        inputs = [np.ascontiguousarray(matrix, complex) for matrix in matrices]
        batch = matrices[0].shape[:-2]
        program = program_of(formula, geometry, tuple([matrix.shape[-2:] for matrix in matrices]), sites)
        outputs = [np.empty(batch + shape, complex) for shape in program.output_shapes]
        log_dets = np.empty(batch, complex)
        (run_in_lanes if sites else run_with_blas)(program, inputs + outputs, log_dets.reshape(-1))
        return outputs, log_dets

    # LAPACK sees the transpose of a row-major matrix. Its factors serve as well, and nothing has to be reordered.
    def lu(self, matrices: np.ndarray) -> tuple[Any, np.ndarray]:
        batch, n = matrices.shape[:-2], matrices.shape[-1]
        factors = matrices.copy()
        pivots = np.empty((*batch, n), int)
        log_dets = np.empty(batch, complex)
        for member in np.ndindex(batch):
            _, pivots[member], _ = lapack.zgetrf(factors[member].T, overwrite_a=True)
            log_dets[member] = log_det_of_lu(
                factors[member].diagonal(), np.count_nonzero(pivots[member] != np.arange(n))
            )
        return (factors, pivots), log_dets

    def inverse_rows(self, factors: Any, rows: range) -> np.ndarray:
        matrices, pivots = factors
        inverse = np.empty((*matrices.shape[:-2], len(rows), matrices.shape[-1]), complex)
        for member in np.ndindex(matrices.shape[:-2]):
            unit = np.eye(len(rows), matrices.shape[-1], rows.start, complex)
            inverse[member] = lapack.zgetrs(matrices[member].T, pivots[member], unit.T, overwrite_b=True)[0].T
        return inverse

    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        cpu_wilson.hop(out, base, psi, links[parity], links[1 - parity], parity, scales)

    def cell_dots(self, a: np.ndarray, b: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
        dots = np.empty(((a.shape[1] - 2) // cell[0], (a.shape[2] - 2) // cell[1]))
        cpu_wilson.cell_dots(a.view(float), b.view(float), dots)
        return dots

    def combine(self, y: np.ndarray, keep: float, x: np.ndarray, gain: float) -> None:
        cpu_wilson.combine(y.ravel().view(float), keep, x.ravel().view(float), gain)

    def total(self, dots: np.ndarray) -> float:
        return cpu_wilson.total(dots) if dots.size <= cpu_wilson.MOST_CELLS else super().total(dots)

    def conjugate_gradients(
        self, source: Array, links: Sequence[Array], kappa: float, grid: tuple[int, int], tolerance: float, limit: int
    ) -> tuple[Array, float, int] | None:
        if grid[0] * grid[1] > cpu_wilson.MOST_CELLS:
            return None
        return cpu_wilson.conjugate_gradients(source, links[0], links[1], kappa, np.empty(grid), tolerance**2, limit)

    def gauge_force(self, links: np.ndarray, beta: float) -> np.ndarray:
        return cpu_wilson.gauge_force(links, beta)

    def wrap_halo(self, psi: np.ndarray) -> np.ndarray:
        cpu_wilson.wrap_halo(psi)
        return psi

    def hopping_force(self, spinors: np.ndarray, phases: np.ndarray, kappa: float) -> np.ndarray:
        return cpu_wilson.hopping_force(spinors, phases, kappa)
