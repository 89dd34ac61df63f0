"""Whether a run fits the ranks and the memory that it has."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path

import psutil

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.distributed import natural_cell
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.parameters import Parameters

_LIBRARIES = 0.45e9  # Python with Torch, Numba and HDF5
_LEVEL = 256  # bytes a site in one level of the join tree


def cell_of(parameters: Parameters) -> Pair:
    return (2 * parameters.block,) * 2 if parameters.algorithm == "flowgc" else natural_cell(parameters.size)


def most_ranks(parameters: Parameters) -> int:
    cell = cell_of(parameters)
    return parameters.size[0] // cell[0] * (parameters.size[1] // cell[1])


def memory_per_rank(parameters: Parameters, ranks: int) -> float:
    """The peak bytes of the busiest rank. The factors are read off tools/benchmark.py scaling."""
    (n0, n1), volume = parameters.size, math.prod(parameters.size)
    # The top joins have the same size on any rank count, and are all on rank 0.
    arrays = _LEVEL * (5 * volume / ranks + 4 * min(n0, n1) ** 2)
    if parameters.algorithm == "sweep":
        window = math.prod(n / t + parameters.margin * (t > 1) for n, t in zip((n0, n1), parameters.tiles, strict=True))
        proposals = (parameters.n1 or 1) * (parameters.n2 or 2)
        arrays += window * (_LEVEL * math.log2(window / parameters.domain**2) + 40 * proposals)
    return _LIBRARIES + arrays


def node_memory() -> float:
    """The bytes of this node, or of this job's control group if that has fewer."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            group = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", folder / "memory.limit_in_bytes"):
                    if file.is_file() and file.read_text().strip().isdigit():
                        limits.append(int(file.read_text()))
    return min(limits)


def check_resources(parameters: Parameters, comm: Communicator) -> None:
    """Collective."""
    size, most = "x".join(map(str, parameters.size)), most_ranks(parameters)
    if comm.size > most:
        parts = "active blocks" if parameters.algorithm == "flowgc" else "cells"
        raise InputError(
            f"{comm.size} ranks are too many: the number of {parts} on {size} is {most}. Use at most {most}."
        )
    local = len(comm.node_ranks)
    needed, there = local * memory_per_rank(parameters, comm.size), min(comm.allgather(node_memory()))
    needed = max(comm.allgather(needed))
    if needed > there:
        spare = max(there - local * _LIBRARIES, 0) / (needed - local * _LIBRARIES)
        extent = int(math.sqrt(spare * math.prod(parameters.size))) // 32 * 32
        advice = f"A size of about {extent} would fit" if extent else "Use fewer ranks on a node"
        raise InputError(
            f"size {size} needs about {needed / 1e9:.3g} GB of memory on a node, "
            f"and there are {there / 1e9:.3g} GB. {advice}."
        )
