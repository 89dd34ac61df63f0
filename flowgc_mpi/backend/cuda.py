"""The GPU back end: CuPy arrays, the kernels in kernels/, and batched library calls for the large matrices.

A singular matrix gives values that are not finite. They reach ln det, where the callers check for them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.algebra import Formula, copied
from flowgc_mpi.backend.arrays import ArrayAlgebra
from flowgc_mpi.backend.base import Array, Backend, Scales
from flowgc_mpi.backend.program import program_of

KERNELS = ("run_program", "hop")
NVRTC_OPTIONS = ("--std=c++17",)

_THREADS = 128
_BUFFERS = 15  # the inputs and outputs that run_program takes
# Beyond this size of K, or this many multiplications, one thread block is too little for a member of the batch.
_LARGEST_FUSED, _MOST_FUSED_WORK = 64, 2e6


def kernel_source() -> str:
    folder = Path(__file__).parent / "kernels"
    return "\n".join((folder / name).read_text("ascii") for name in ("complex.cuh", "program.cu", "wilson.cu"))


class CudaBackend(Backend):
    """The back end of one GPU. Messages go through the host, unless `cuda_aware_mpi` hands MPI device memory."""

    name = "cuda"
    leaf_extent = 4

    def __init__(self, cupy: Any, device: int, cuda_aware_mpi: bool = False) -> None:
        self.xp, self._device, self._cuda_aware = cupy, device, cuda_aware_mpi
        self._module = cupy.RawModule(code=kernel_source(), options=NVRTC_OPTIONS)
        self._constants: dict[tuple[str, tuple[int, ...], bytes], Array] = {}

    def describe(self) -> str:
        name = self.xp.cuda.runtime.getDeviceProperties(self._device)["name"].decode()
        return f"cuda:{self._device} ({name})"

    @contextmanager
    def active(self) -> Iterator[None]:
        """CuPy allocates and launches on the current device, and Torch exports only the tensors that are on it."""
        import torch

        with self.xp.cuda.Device(self._device), torch.cuda.device(self._device):
            yield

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
        """DLPack refuses a conjugation that is still pending, and drops a change of sign without a word."""
        return self.xp.from_dlpack(tensor.resolve_conj().resolve_neg())

    def outgoing(self, array: Array) -> Any:
        return self.settled(self.xp.ascontiguousarray(array)) if self._cuda_aware else super().outgoing(array)

    def incoming(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return self.settled(self.xp.empty(shape, dtype)) if self._cuda_aware else super().incoming(shape, dtype)

    def settled(self, buffer: Array) -> Array:
        """MPI knows nothing of streams, and a queued kernel may still be using this memory."""
        if self._cuda_aware:
            self.xp.cuda.get_current_stream().synchronize()
        return buffer

    def prepare(self, dirac: bool) -> None:
        """Load the kernels, use each library once, and wait for the result, so that whatever is missing shows now."""
        for name in KERNELS:
            self._module.get_function(name)
        unit = self.xp.eye(2)[None] + 0j
        (same,), _ = self.evaluate(copied, None, unit @ unit)
        self.to_host(self.lu(same)[1])

    def _launch(self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
        """Kernels take contiguous arrays, 32-bit integers and doubles. Outputs must be contiguous already."""

        def typed(value: Any) -> Any:
            if isinstance(value, int | float):
                return np.int32(value) if isinstance(value, int) else np.float64(value)
            return self.xp.ascontiguousarray(value)

        self._module.get_function(name)(grid, block, tuple(map(typed, arguments)))

    def evaluate(
        self, formula: Formula, geometry: Hashable, *matrices: Array, sites: bool = False
    ) -> tuple[list[Array], Array]:
        xp, batch = self.xp, matrices[0].shape[:-2]
        program = program_of(formula, geometry, tuple(matrix.shape[-2:] for matrix in matrices))
        if not sites and (program.largest_inverse > _LARGEST_FUSED or program.work > _MOST_FUSED_WORK):
            ops = ArrayAlgebra(self, batch)
            return list(formula(ops, geometry, *matrices)), ops.log_det
        outputs = [xp.empty(batch + shape, complex) for shape in program.output_shapes]
        count = math.prod(batch)
        log_dets = xp.empty(batch, complex)
        arrays = [*matrices, *outputs]
        workspace = xp.empty(count * program.workspace + 1, complex)
        sizes = np.array([program.workspace, *(array.shape[-2] * array.shape[-1] for array in arrays)], np.int32)
        team = 8 if sites or program.work < 1e4 else 32 if program.work < 1e5 else _THREADS
        members = min(_THREADS // team, count)  # in one thread block
        tables = [self.constant(values) for values in (program.table, program.lists, sizes)]
        buffers = [workspace, *arrays, *[log_dets] * (_BUFFERS - len(arrays))]
        arguments = (log_dets, count, len(program.table), *tables, *buffers)
        self._launch("run_program", (-(-count // members),), (team, members), *arguments)
        return outputs, log_dets

    # CuPy has no batched LU whose factors can be used again, and Torch has.
    def lu(self, matrices: Array) -> tuple[Any, Array]:
        import torch

        factors, pivots, _ = torch.linalg.lu_factor_ex(self.to_torch(matrices))
        stayed = pivots == torch.arange(1, pivots.shape[-1] + 1, device=pivots.device)
        diagonal = factors.diagonal(dim1=-2, dim2=-1)
        log_dets = torch.where(stayed, diagonal, -diagonal).log().sum(-1)
        return (self.from_torch(factors), self.from_torch(pivots.long())), self.from_torch(log_dets)

    def inverse_rows(self, factors: Any, rows: range) -> Array:
        import torch

        matrices, pivots = map(self.to_torch, factors)
        *batch, n = pivots.shape
        unit = torch.eye(n, dtype=matrices.dtype, device=matrices.device)[rows.start : rows.stop]
        # One batch axis: Torch 2.6 exports any stride for an axis of length 1, and then steps through the batch by it.
        matrices, pivots = matrices.reshape(math.prod(batch), n, n), pivots.int().reshape(math.prod(batch), n)
        inverse = torch.linalg.lu_solve(matrices, pivots, unit.expand(len(pivots), -1, -1), left=False)
        return self.from_torch(inverse.reshape(*batch, *unit.shape))

    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        rows, columns, block = out.shape[1] - 2, out.shape[2] - 2, (32, _THREADS // 32)
        grid = (-(-columns // block[0]), -(-rows // block[1]))
        self._launch(
            "hop", grid, block, out, base, psi, links[parity], links[1 - parity], rows, columns, parity, *scales
        )
