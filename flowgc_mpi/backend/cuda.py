"""The GPU back end: CuPy arrays, the kernels in kernels/, and batched library calls for the large matrices.

A singular matrix gives values that are not finite. They reach ln det, where the callers check for them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.algebra import Algebra, Formula, Matrix, copied
from flowgc_mpi.backend.arrays import ArrayAlgebra
from flowgc_mpi.backend.base import Array, Backend, Scales, Tests
from flowgc_mpi.backend.program import COLUMNS, ROWS, Program, program_of

KERNELS = ("run_program", "hop", "tree_propose", "tree_weigh", "phases_at", "metropolis", "where_each")
NVRTC_OPTIONS = ("--std=c++17",)

_THREADS, _MOST_THREADS = 128, 1024  # in a thread block
_BYTES_A_SITE = 8192  # well above what the joins of a region take for each of its sites
_BUFFERS = 15  # the inputs and outputs that run_program takes
_TERMS, _PAIRS = 3, 7  # what the kernels metropolis and where_each take
# Beyond this size of K, or this many multiplications, one thread block is too little for a member of the batch.
_LARGEST_FUSED, _MOST_FUSED_WORK = 64, 2e6


def _team(entries: int, n: int, threads: int) -> int:
    """A power of two of threads for one member: one for each entry, if the device has so many `threads` for it."""
    return 1 << (max(min(entries, threads, _MOST_THREADS), n, 8) - 1).bit_length()


def _shared_bytes(n: int, team: int) -> int:
    """The size of a team's `Tile` in kernels/program.cu, for a K of n rows."""
    return 16 * n * (n + 6) + 8 * team


def kernel_source() -> str:
    folder = Path(__file__).parent / "kernels"
    names = ("complex.cuh", "program.cu", "wilson.cu", "tree.cu", "entries.cu")
    return "\n".join((folder / name).read_text("ascii") for name in names)


def _taken(ops: Algebra, geometry: tuple[bytes, bytes, bool], matrix: Matrix) -> tuple[Matrix]:
    rows, columns, hermitian = geometry
    return (ops.take(matrix, np.frombuffer(rows, np.intp), np.frombuffer(columns, np.intp), hermitian),)


class _LibraryAlgebra(ArrayAlgebra):
    """CuPy's operations, except that a submatrix is one launch of `run_program`, which needs no table of its places."""

    def take(self, matrix: Array, rows: np.ndarray, columns: np.ndarray, hermitian: bool = True) -> Array:
        return self._backend.evaluate(_taken, (rows.tobytes(), columns.tobytes(), hermitian), matrix)[0][0]


class CudaBackend(Backend):
    """The back end of one GPU. Messages go through the host, unless `cuda_aware_mpi` hands MPI device memory."""

    name = "cuda"
    leaf_extent = 4

    def __init__(self, cupy: Any, device: int, cuda_aware_mpi: bool = False) -> None:
        self.xp, self._device, self._cuda_aware = cupy, device, cuda_aware_mpi
        self._module = cupy.RawModule(code=kernel_source(), options=NVRTC_OPTIONS)
        self._constants: dict[tuple[str, tuple[int, ...], bytes], Array] = {}
        self._tables: dict[Program, tuple[Array, Array]] = {}
        properties = cupy.cuda.runtime.getDeviceProperties(device)
        self._most_shared = properties["sharedMemPerBlockOptin"]
        self.sites_at_once = properties["totalGlobalMem"] // _BYTES_A_SITE
        self._all_threads = properties["multiProcessorCount"] * properties["maxThreadsPerMultiProcessor"]

    @cached_property
    def _kernels(self) -> dict[str, Any]:
        kernels = {name: self._module.get_function(name) for name in KERNELS}
        kernels["run_program"].max_dynamic_shared_size_bytes = self._most_shared  # 48 KB unless more is asked for
        return kernels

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
        is_pending = tensor.is_conj() or tensor.is_neg()
        return self.xp.from_dlpack(tensor.resolve_conj().resolve_neg() if is_pending else tensor)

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
        unit = self.xp.eye(2)[None] + 0j
        (same,), _ = self.evaluate(copied, None, unit @ unit)
        self.to_host(self.lu(same)[1])

    def launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any, shared: int = 0
    ) -> None:
        """Kernels take contiguous arrays, 32-bit integers and doubles. Outputs must be contiguous already."""

        def typed(value: Any) -> Any:
            if isinstance(value, int | float):
                return np.int32(value) if isinstance(value, int) else np.float64(value)
            return self.xp.ascontiguousarray(value)

        self._kernels[name](grid, block, tuple(map(typed, arguments)), shared_mem=shared)

    def _fits_a_team(self, program: Program) -> bool:
        n = program.largest_inverse
        is_small = n <= _LARGEST_FUSED and program.work <= _MOST_FUSED_WORK
        return is_small and _shared_bytes(n, _MOST_THREADS) <= self._most_shared

    def evaluate(
        self, formula: Formula, geometry: Hashable, *matrices: Array, sites: bool = False
    ) -> tuple[list[Array], Array]:
        program = program_of(formula, geometry, tuple(matrix.shape[-2:] for matrix in matrices))
        if sites or self._fits_a_team(program):
            return self._run(program, matrices)
        ops = _LibraryAlgebra(self, matrices[0].shape[:-2])
        return list(formula(ops, geometry, *matrices)), ops.log_det

    def _run(self, program: Program, matrices: Sequence[Array]) -> tuple[list[Array], Array]:
        xp, batch, n = self.xp, matrices[0].shape[:-2], program.largest_inverse
        outputs = [xp.empty(batch + shape, complex) for shape in program.output_shapes]
        log_dets, count = xp.empty(batch, complex), math.prod(batch)
        if program not in self._tables:
            self._tables[program] = xp.asarray(program.table), xp.asarray(program.lists)
        arrays, sizes = [*matrices, *outputs], [program.workspace, *program.buffers[1:, 1]]
        workspace = xp.empty(count * program.workspace + 1, complex)
        buffers = [workspace, *arrays, *[log_dets] * (_BUFFERS - len(arrays))]
        tables = (*self._tables[program], self.constant(np.array(sizes, np.int32)))

        entries = int((program.table[:, ROWS] * program.table[:, COLUMNS]).max(initial=1))
        threads = max(self._all_threads // count, 1)
        team = _team(entries, n, threads)
        members = min(max(_THREADS // team, 1), count, self._most_shared // _shared_bytes(n, team))  # in a block
        across = -(-min(entries, threads) // team) if len(program.table) == 1 and not n else 1  # blocks for a member
        arguments = (log_dets, count, len(program.table), n, *tables, *buffers)
        grid, shared = (-(-count // members), across), members * _shared_bytes(n, team)
        self.launch("run_program", grid, (team, members), *arguments, shared=shared)
        return outputs, log_dets

    def _launch_by_entry(self, name: str, entries: int, *arguments: Any, arrays: int = 1) -> None:
        if entries:
            self.launch(name, (-(-entries // _THREADS), arrays), (_THREADS,), *arguments)

    def phases_at(self, angles: Array, places: np.ndarray) -> Array:
        out = self.xp.empty((len(places), len(angles), places.shape[1]), complex)
        operands = (angles.astype(float, copy=False), self.constant(places))
        self._launch_by_entry("phases_at", math.prod(out.shape), out, *operands, *out.shape, angles.shape[1])
        return out

    def metropolis(self, weights: Array, new: Sequence[Array], old: Sequence[Array], thresholds: Array) -> Tests:
        xp, shape, count = self.xp, thresholds.shape, math.prod(thresholds.shape)
        tests = Tests(xp.empty(shape, bool), xp.empty(shape), xp.empty((len(new), *shape)))
        sizes = (count, shape[0], len(new), math.prod(new[0].shape[len(shape) :]))
        terms = [*chain(*zip(new, old, strict=True)), *[tests.change] * (2 * (_TERMS - len(new)))]
        self._launch_by_entry("metropolis", count, *tests, weights, thresholds, *sizes, *terms)
        return tests

    def where_each(self, accept: Array, pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
        chosen, count = [self.xp.empty(new.shape, new.dtype) for new, _ in pairs], math.prod(accept.shape)
        sizes = [math.prod(out.shape) * out.dtype.itemsize // (8 * count) for out in chosen]  # in doubles
        arrays = [array for out, pair in zip(chosen, pairs, strict=True) for array in (out, *pair)]
        arguments = (accept, count, self.constant(np.array(sizes, np.int32)), *arrays)
        unused = [accept] * (3 * (_PAIRS - len(pairs)))
        self._launch_by_entry("where_each", count * max(sizes, default=0), *arguments, *unused, arrays=len(pairs))
        return chosen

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
        self.launch(
            "hop", grid, block, out, base, psi, links[parity], links[1 - parity], rows, columns, parity, *scales
        )
