"""Choose the back end, and a GPU for each rank."""

from __future__ import annotations

import importlib
from typing import Any

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.parallel.communicator import Communicator


def find_cupy() -> tuple[Any, str]:
    """CuPy, if it and Torch can both use a GPU. Otherwise None, and what is missing. Not collective."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return None, "CuPy is not installed (the extras cuda12 and cuda13 bring it)"
        return None, f"CuPy does not load ({' '.join(str(error).replace('=', '').split())[:200]})"
    try:
        found = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError:
        found = 0
    if not found:
        return None, "CuPy finds no GPU"
    if not importlib.import_module("torch").cuda.is_available():
        return None, "this build of Torch cannot use the GPU (install one for your CUDA version)"
    return cupy, ""


def gpu_of_rank(comm: Communicator, visible: int) -> int:
    """The ranks of a node take its visible GPUs in turn. A rank that is shown only one takes that. Collective."""
    return comm.node_ranks.index(comm.rank) % visible


def select_backend(device: str, comm: Communicator, cuda_aware_mpi: bool = False) -> Backend:
    """The back end for auto, cpu or cuda. All ranks take the same kind. Collective."""
    if device != "cpu":
        cupy, missing = find_cupy()
        missing = next(filter(None, comm.allgather(missing)), "")
        if not missing:
            from flowgc_mpi.backend.cuda import CudaBackend

            return CudaBackend(cupy, gpu_of_rank(comm, cupy.cuda.runtime.getDeviceCount()), cuda_aware_mpi)
        if device == "cuda":
            raise InputError(f"device cuda cannot be used: {missing}")
    from flowgc_mpi.backend.cpu import CpuBackend

    return CpuBackend()


def prepare_kernels(backend: Backend, comm: Communicator, dirac: bool) -> None:
    """Rank 0 compiles first, because ranks that fill one cache together crash on network file systems. Collective."""
    comm.on_root(lambda: backend.prepare(dirac))
    backend.prepare(dirac)
