"""Choose the back end, and a GPU for each rank."""

from __future__ import annotations

import ctypes
import importlib.util
import logging
import sys
from typing import Any

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.parallel.communicator import Communicator, mpi_library, mpi_takes_device_memory

NO_CUPY = "CuPy is not installed (the extras cuda12 and cuda13 bring it)"
_NO_GPU = "CuPy finds no GPU"


def _brief(error: BaseException) -> str:
    return " ".join(str(error).replace("=", "").split())[:200]


def torch_trouble(device: int = 0) -> str:
    """Why Torch cannot run a kernel on a GPU, or nothing. Not collective."""
    torch = importlib.import_module("torch")
    if not torch.cuda.is_available():
        return "this build of Torch cannot use the GPU (it needs one for your driver's CUDA version)"
    try:
        torch.ones(2, device=f"cuda:{device}").cos().sum().item()
    except Exception as error:  # each layer of CUDA has errors of its own
        return f"Torch cannot run a kernel on the GPU ({_brief(error)})"
    return ""


def _has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def find_cupy() -> tuple[Any, str]:
    """CuPy, if it finds a GPU. Otherwise None, and what is missing. Not collective."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") and not _has_driver():
        return None, _NO_GPU  # without the time and memory that CuPy takes to load
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return None, NO_CUPY
        return None, f"CuPy does not load ({_brief(error)})"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError:
        count = 0
    return (cupy, "") if count else (None, _NO_GPU)


def try_cuda(
    cupy: Any, device: int, cuda_aware_mpi: bool = False, for_good: bool = False
) -> tuple[Backend | None, str]:
    """The back end, after our kernels, the libraries and Torch have each run on the GPU. Not collective.

    `for_good` leaves the GPU current. A rank that went back to the first GPU would open a context on another's.
    """
    from flowgc_mpi.backend.cuda import CudaBackend

    if trouble := torch_trouble(device):
        return None, trouble
    try:
        if for_good:
            importlib.import_module("torch").cuda.set_device(device)
            cupy.cuda.Device(device).use()
        backend = CudaBackend(cupy, device, cuda_aware_mpi)
        with backend.active():
            backend.prepare(dirac=True)
    except Exception as error:
        return None, f"the GPU cannot run a kernel ({_brief(error)})"
    return backend, ""


def gpu_of_rank(comm: Communicator, visible: int) -> int:
    """The ranks of a node take its visible GPUs in turn. A rank that is shown only one takes that. Collective."""
    return comm.node_ranks.index(comm.rank) % visible


def cuda_backend(comm: Communicator, cuda_aware_mpi: bool = False) -> tuple[Backend | None, str]:
    """The back end if every rank has a GPU that works. Otherwise None, and why. Collective."""
    cupy, missing = find_cupy()
    if missing := comm.first_of(missing):
        return None, missing
    device = gpu_of_rank(comm, cupy.cuda.runtime.getDeviceCount())
    backend, trouble = try_cuda(cupy, device, cuda_aware_mpi, for_good=comm.size > 1)
    trouble = comm.first_of(trouble)
    return None if trouble else backend, trouble


def select_backend(device: str, comm: Communicator, cuda_aware_mpi: bool = False) -> Backend:
    """The back end for auto, cpu or cuda. All ranks take the same kind. Collective."""
    if device != "cpu":
        cuda, trouble = cuda_backend(comm, cuda_aware_mpi)
        if cuda is not None:
            if cuda_aware_mpi and comm.size > 1 and not all(comm.allgather(mpi_takes_device_memory())):
                raise InputError(
                    f"cuda_aware_mpi cannot be used: {mpi_library()} does not report that it takes GPU memory. "
                    "Leave the option out, and messages go through the host."
                )
            return cuda
        if device == "cuda":
            raise InputError(f"device cuda cannot be used: {trouble}")
        if trouble != NO_CUPY and comm.is_root:
            logging.getLogger("flowgc").info("taking the CPU, since %s", trouble)
    from flowgc_mpi.backend.cpu import CpuBackend

    backend = CpuBackend()
    if comm.size > 1:
        from flowgc_mpi.backend.scalapack import scalapack_of

        backend.scalapack = scalapack_of(comm)[0]
    return backend


def prepare_kernels(backend: Backend, comm: Communicator, dirac: bool) -> None:
    """Rank 0 compiles first, because ranks that fill one cache together crash on network file systems. Collective."""
    comm.on_root(lambda: backend.prepare(dirac))
    backend.prepare(dirac)
