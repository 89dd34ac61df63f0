"""The GPU back end: CuPy arrays, the kernels in kernels/, and batched cuBLAS and cuSOLVER calls.

CuPy reports a singular matrix by values that are not finite. They reach ln det, where the callers check for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array, Backend, Recipe, Scales, Seam

KERNELS = ("site_matrices", "join_small", "hop")
NVRTC_OPTIONS = ("--std=c++17",)

_THREADS = 128
_SHARED_BYTES = 48 * 1024  # what a thread block gets on any device without asking for more
_LARGEST_BATCHED = 256  # cuBLAS's batched inverse suits small matrices, and cuSOLVER the few large ones


def kernel_source() -> str:
    folder = Path(__file__).parent / "kernels"
    return "\n".join((folder / name).read_text("utf-8") for name in ("complex.cuh", "blocks.cu", "wilson.cu"))


class CudaBackend(Backend):
    """With `cuda_aware_mpi`, MPI is handed device memory. Otherwise messages go through the host."""

    name = "cuda"
    leaf_extent = 1

    def __init__(self, cupy: Any, device: int, cuda_aware_mpi: bool = False) -> None:
        self.xp, self._device, self._cuda_aware = cupy, device, cuda_aware_mpi
        cupy.cuda.Device(device).use()
        self._module = cupy.RawModule(code=kernel_source(), options=NVRTC_OPTIONS)
        self._constants: dict[tuple[str, tuple[int, ...], bytes], Array] = {}

    def describe(self) -> str:
        name = self.xp.cuda.runtime.getDeviceProperties(self._device)["name"].decode()
        return f"cuda:{self._device} ({name})"

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def constant(self, array: np.ndarray) -> Array:
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in self._constants:
            self._constants[key] = self.xp.asarray(array)
        return self._constants[key]

    # In DLPack the consumer names its stream, and the producer makes that stream wait for its own work.
    def to_torch(self, array: Array) -> Any:
        import torch

        return torch.from_dlpack(array)

    def from_torch(self, tensor: Any) -> Array:
        return self.xp.from_dlpack(tensor)

    def outgoing(self, array: Array) -> Any:
        return self._settled(self.xp.ascontiguousarray(array)) if self._cuda_aware else super().outgoing(array)

    def incoming(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return self._settled(self.xp.empty(shape, dtype)) if self._cuda_aware else super().incoming(shape, dtype)

    def _settled(self, buffer: Array) -> Array:
        """MPI knows nothing of streams, and a queued kernel may still be using this memory."""
        self.xp.cuda.get_current_stream().synchronize()
        return buffer

    def prepare(self, dirac: bool) -> None:
        for name in KERNELS:
            self._module.get_function(name)

    def _launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any, shared: int = 0
    ) -> None:
        """Kernels take contiguous arrays, 32-bit integers and doubles. Outputs must be contiguous already."""

        def typed(value: Any) -> Any:
            if isinstance(value, int | float):
                return np.int32(value) if isinstance(value, int) else np.float64(value)
            return self.xp.ascontiguousarray(value)

        self._module.get_function(name)(grid, block, tuple(map(typed, arguments)), shared_mem=shared)

    def blocks(self, links: Array, site: np.ndarray, recipe: Recipe) -> tuple[Array, Array]:
        count = len(links)
        out = self.xp.empty((count, 4, 4), complex)
        self._launch(
            "site_matrices", (-(-16 * count // _THREADS),), (_THREADS,), out, links, self.constant(site), count
        )
        return out, self.xp.ones(count)

    def restrict(self, matrices: Array, rows: np.ndarray) -> Array:
        return self._take(matrices, rows, rows)

    def _take(self, matrices: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        return matrices[:, self.constant(rows)[:, None], self.constant(columns)]

    def join(self, a: Array, b: Array, seam: Seam) -> tuple[Array, Array]:
        count, n, p, q = len(a), len(seam.inner_a), len(seam.outer_a), len(seam.outer_b)
        shared = 16 * n * (3 * n + 3 * p + 2 * q)
        if shared > _SHARED_BYTES:
            return self._join_by_libraries(a, b, seam)
        team = min(_THREADS, max(8, 1 << (n + p + q - 1).bit_length()))  # a thread for each column of the system
        joins = min(_THREADS // team, _SHARED_BYTES // max(shared, 1))
        rows = self.constant(np.concatenate([seam.inner_a, seam.inner_b, seam.outer_a, seam.outer_b]).astype(np.int32))
        out, log_det = self.xp.empty((count, p + q, p + q), complex), self.xp.empty(count, complex)
        arguments = (out, log_det, a, b, rows, count, a.shape[1], b.shape[1], n, p, q)
        self._launch("join_small", (-(-count // joins),), (team, joins), *arguments, shared=shared * joins)
        return out, log_det

    def seam_rows(self, a: Array, b: Array, seam: Seam, rows: range) -> Array:
        product = self._take(a, seam.inner_a[rows], seam.inner_a) @ self.restrict(b, seam.inner_b)
        return self.xp.eye(len(rows), len(seam.inner_a), rows.start) - product

    def log_det(self, matrices: Array) -> Array:
        sign, log_abs = self.xp.linalg.slogdet(matrices)
        return log_abs + 1j * self.xp.angle(sign)

    def _join_by_libraries(self, a: Array, b: Array, seam: Seam) -> tuple[Array, Array]:
        xp, take, n, p, q = self.xp, self._take, len(seam.inner_a), len(seam.outer_a), len(seam.outer_b)
        a_ii, b_ii = self.restrict(a, seam.inner_a), self.restrict(b, seam.inner_b)
        k = xp.eye(n) - a_ii @ b_ii
        out, log_det = xp.empty((len(a), p + q, p + q), complex), self.log_det(k)
        if p + q == 0:
            return out, log_det
        one_by_one = n > _LARGEST_BATCHED or len(k) == 1
        inverse = xp.stack([xp.linalg.inv(matrix) for matrix in k]) if one_by_one else xp.linalg.inv(k)
        a_oi, b_oi = take(a, seam.outer_a, seam.inner_a), take(b, seam.outer_b, seam.inner_b)
        from_a = inverse @ take(a, seam.inner_a, seam.outer_a)
        from_b = inverse @ (a_ii @ take(b, seam.inner_b, seam.outer_b))
        out[:, :p, :p] = self.restrict(a, seam.outer_a) + a_oi @ (b_ii @ from_a)
        out[:, p:, p:] = self.restrict(b, seam.outer_b) + b_oi @ from_b
        out[:, p:, :p] = across = b_oi @ from_a
        out[:, :p, p:] = across.conj().swapaxes(1, 2)
        return (out + out.conj().swapaxes(1, 2)) / 2, log_det

    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        rows, columns, block = out.shape[1] - 2, out.shape[2] - 2, (32, _THREADS // 32)
        grid = (-(-columns // block[0]), -(-rows // block[1]))
        self._launch(
            "hop", grid, block, out, base, psi, links[parity], links[1 - parity], rows, columns, parity, *scales
        )
