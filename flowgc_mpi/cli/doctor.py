"""flowgc doctor: report the installation as the launched ranks see it."""

from __future__ import annotations

import platform
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import h5py

from flowgc_mpi.backend.select import cuda_backend
from flowgc_mpi.parallel.communicator import Communicator, mpi_library
from flowgc_mpi.parallel.launcher import detect_launch
from flowgc_mpi.parallel.threads import cores_per_rank
from flowgc_mpi.version import VERSION
from flowgc_mpi.views.table import table


class Finding(NamedTuple):
    topic: str
    text: str
    advice: str = ""
    failed: bool = False


def _mpi(comm: Communicator) -> Iterator[Finding]:
    try:
        yield Finding("MPI", mpi_library())
    except (ImportError, RuntimeError, OSError):
        advice = "one rank runs without it; for more, load an MPI module or install the openmpi extra"
        yield Finding("MPI", "no library found", advice)
    launch = detect_launch()
    hosts = ", ".join(f"{count} on {host}" for host, count in Counter(comm.hosts).items())
    advice = "" if launch else "to check a launcher too, run mpiexec -n 2 flowgc doctor"
    yield Finding("ranks", f"{comm.size} ({hosts}), started by {launch.launcher if launch else 'no launcher'}", advice)


def _hdf5() -> Finding:
    version = f"HDF5 {h5py.version.hdf5_version}, h5py {h5py.__version__}"
    if h5py.get_config().mpi:
        return Finding("parallel HDF5", f"yes ({version})")
    return Finding(
        "parallel HDF5", f"no ({version})", "files go through rank 0; for MPI-IO, build h5py as in docs/install.md"
    )


def _threads(comm: Communicator) -> Finding:
    cores = min(comm.allgather(cores_per_rank(comm)))
    advice = "ranks share cores, which is slow; start fewer ranks on a node" if cores < 1 else ""
    return Finding(
        "threads",
        f"cores a rank: {cores:g}; a run takes 1 thread, or up to {max(1, int(cores))} with --threads",
        advice,
    )


def _scalapack(comm: Communicator) -> Finding:
    from flowgc_mpi.backend.scalapack import scalapack_of

    try:
        library, reason = scalapack_of(comm)
    except (ImportError, RuntimeError):
        library, reason = None, "there is no MPI library"
    if library:
        return Finding("ScaLAPACK", f"{library.name}, built for this MPI")
    return Finding(
        "ScaLAPACK", f"none: {reason}", "each LU stays on one rank, which matters from 256²; see docs/install.md"
    )


def _gpus(comm: Communicator) -> Iterator[Finding]:
    backend, trouble = cuda_backend(comm)
    if backend is None:
        yield Finding("GPU", f"none: {trouble}", "runs use the CPU; see docs/gpu.md")
        return
    from flowgc_mpi.cli import device_check

    for rank, (name, deviations) in enumerate(comm.allgather((backend.describe(), device_check.deviations(backend)))):
        failed = not all(value < device_check.TOLERANCE for value in deviations.values())
        text = f"{name}; differences from the CPU: " + ", ".join(
            f"{key} {value:.0e}" for key, value in deviations.items()
        )
        yield Finding(
            f"GPU of rank {rank}", text, "the GPU gives wrong results; use --device cpu" if failed else "", failed
        )


def examine(comm: Communicator) -> int:
    """Print the findings, and return the exit status. Collective."""
    version = Finding("flowgc_mpi", f"{VERSION} on Python {platform.python_version()}")
    findings = [version, *_mpi(comm), _hdf5(), _scalapack(comm), _threads(comm), *_gpus(comm)]
    if comm.is_root:
        rows = []
        for finding in findings:
            rows.append([finding.topic, finding.text])
            if finding.advice:
                rows.append(["", f"→ {finding.advice}"])
        print(table(rows))
    return int(any(one.failed for one in findings))
