"""The machine's ScaLAPACK, for factorisations that are spread over ranks. Everything works without it."""

from __future__ import annotations

import ctypes
import importlib
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.cpu import log_det_of_lu
from flowgc_mpi.parallel.communicator import Communicator, Kept

_ROOTS = ("SCALAPACK_ROOT", "SCALAPACK_DIR", "SCALAPACK_HOME", "EBROOTSCALAPACK")
_LIBSCI_ROOTS = ("CRAY_PE_LIBSCI_PREFIX_DIR", "CRAY_LIBSCI_PREFIX_DIR")
_MKL = "libmkl_scalapack_lp64"
_VERSIONS = ("", ".2.2", ".2.1", ".2")


def _by_address(value: Any) -> Any:
    return ctypes.c_void_p(value.ctypes.data) if isinstance(value, np.ndarray) else ctypes.byref(ctypes.c_int(value))


class Scalapack:
    def __init__(self, name: str, library: ctypes.CDLL) -> None:
        self.name, self._library = name, library

    def _grid(self, comm: Communicator, workers: range) -> int:
        """A BLACS grid of one row. Collective over the workers, on first use."""
        made, library = comm.cache(), self._library
        if workers not in made:
            everyone = comm.mpi.Get_group()
            members = everyone.Incl(workers)
            team = comm.mpi.Create_group(members)
            members.Free()
            everyone.Free()
            handle = library.Csys2blacs_handle(ctypes.c_void_p(team.handle))
            context = ctypes.c_int(handle)
            library.Cblacs_gridinit(ctypes.byref(context), b"Row", 1, len(workers))

            def release() -> None:
                library.Cblacs_gridexit(context)
                library.Cfree_blacs_system_handle(handle)
                team.Free()

            made[workers] = Kept(context.value, release)
        return made[workers].value

    def eliminate(self, comm: Communicator, workers: range, rows: np.ndarray, cycle: int, invert: bool) -> np.ndarray:
        """This rank's part of ln det, for a batch of matrices whose rows are dealt out `cycle` at a time.

        `rows` is (rows, batch, n), and gets those of the inverse if that is wanted. Fortran sees the transposes.
        """
        count, batch, n = rows.shape
        descriptor = np.array([1, self._grid(comm, workers), n, n, cycle, cycle, 0, 0, n], np.int32)
        own = np.flatnonzero(np.arange(n) // cycle % len(workers) == workers.index(comm.rank))
        pivots = np.zeros(n + cycle, np.int32)
        status = np.zeros(1, np.int32)
        log_dets = np.empty(batch, complex)
        for member in range(batch):
            matrix = np.ascontiguousarray(rows[:, member])
            common = (matrix, 1, 1, descriptor, pivots)
            self._library.pzgetrf_(*map(_by_address, (n, n, *common, status)))
            log_dets[member] = log_det_of_lu(matrix[np.arange(count), own], np.count_nonzero(pivots[own] != own + 1))
            if invert:
                work, integers = np.empty((n + cycle) * cycle, complex), np.empty(2 * (n + cycle), np.int32)
                self._library.pzgetri_(
                    *map(_by_address, (n, *common, work, len(work), integers, len(integers), status))
                )
                rows[:, member] = matrix
            if status[0] < 0:
                raise RuntimeError(f"ScaLAPACK ({self.name}) refused its argument {-status[0]}")
        return log_dets


def _mpi_entry(library: ctypes.CDLL) -> int | None:
    """The address to which a library's calls of MPI lead."""
    return ctypes.cast(library.PMPI_Comm_rank, ctypes.c_void_p).value if hasattr(library, "PMPI_Comm_rank") else None


def _load_mkl(path: Path, family: str) -> ctypes.CDLL:
    """MKL's parts name neither each other nor an MPI, so they are opened lazily and for all to see."""
    from mpi4py import MPI

    # Torch has an MKL of its own, and must bind to that before another can be seen.
    importlib.import_module("torch")
    dlopen = ctypes.CDLL(None).dlopen  # ctypes itself insists on resolving every symbol at once
    dlopen.restype = ctypes.c_void_p
    blacs = "blacs_openmpi_lp64" if family == "openmpi" else "blacs_intelmpi_lp64"
    names = (f"libmkl_{part}.so" for part in ("core", "sequential", "gf_lp64", blacs))
    # The parts of one release have different version numbers, and a wheel has no names without one.
    parts = [max(path.parent.glob(f"{name}*"), default=path.with_name(name)) for name in names]
    for file in (Path(MPI.__file__), *parts, path):
        if not dlopen(os.fsencode(file), os.RTLD_LAZY | os.RTLD_GLOBAL):
            raise OSError(f"{file} cannot be loaded")
    return ctypes.CDLL(None)


def _candidates(family: str) -> list[str]:
    def folders(roots: Sequence[str], *below: str) -> list[Path]:
        return [Path(os.environ[root], lib) for root in roots if os.environ.get(root) for lib in below]

    names = [str(folder / "libscalapack.so") for folder in folders(_ROOTS, "lib", "lib64")]
    names += [f"libscalapack{kind}.so{version}" for kind in (f"-{family}", "") for version in _VERSIONS]
    for places, pattern in (
        (folders(_LIBSCI_ROOTS, "lib"), "libsci_*_mpi.so"),
        (folders(["MKLROOT"], "lib", "lib/intel64"), f"{_MKL}.so*"),
    ):
        names += [str(path) for folder in places for path in sorted(folder.glob(pattern))]
    return names


@cache
def find_scalapack(choice: str) -> tuple[Scalapack | None, str]:
    """The library, if one was built for the MPI in use. Otherwise None, and why. `choice` is a path, none or empty."""
    from mpi4py import MPI

    if choice.lower() == "none":
        return None, "FLOWGC_SCALAPACK turns it off"
    family = "openmpi" if MPI.get_vendor()[0] == "Open MPI" else "mpich"
    reason = "no library was found"
    for name in [choice] if choice else _candidates(family):
        try:
            library = _load_mkl(Path(name), family) if Path(name).name.startswith(_MKL) else ctypes.CDLL(name)
        except OSError as error:
            reason = f"{error}" if choice else reason
            continue
        if not all(hasattr(library, symbol) for symbol in ("pzgetrf_", "pzgetri_", "Csys2blacs_handle")):
            reason = f"{name} is not a ScaLAPACK with its BLACS"
        elif _mpi_entry(library) != _mpi_entry(ctypes.CDLL(MPI.__file__)):
            reason = f"{name} was built for another MPI"
        else:
            return Scalapack(name, library), ""
    return None, reason


def scalapack_of(comm: Communicator) -> tuple[Scalapack | None, str]:
    """The library, if all the ranks have one. Collective."""
    library, reason = find_scalapack(os.environ.get("FLOWGC_SCALAPACK", ""))
    reason = comm.first_of(reason)
    return None if reason else library, reason
