"""The unit of time, and timings that are taken in turn with it, so that a drift of the machine cancels."""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import cache
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.worker import PHYSICS
from flowgc_mpi import Dirac, Parameters
from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.chain import Chains


def chains_of(device: str = "cpu", replicas: int = 1, **values: Any) -> Chains:
    """After their thermalisation."""
    alone = Communicator()
    chains = Chains.begin(Parameters(**PHYSICS | values), alone, select_backend(device, alone), range(1, replicas + 1))
    while chains.steps[0] < 0:
        chains.advance()
    return chains


@cache
def wilson_matrix() -> sparse.csc_matrix:
    """That of a 128² field, with the two spins of a site next to each other."""
    by_site = np.arange(2 * 128**2).reshape(2, -1).T.ravel()
    return Dirac(chains_of(thermalize=0).state.links[0], 0.0).sparse()[by_site][:, by_site].tocsc()


def lu_seconds() -> float:
    """One LU: SuperLU on the 128² Wilson matrix, with its best ordering, on one thread."""
    matrix = wilson_matrix()
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return timeit.timeit(lambda: splu(matrix, **settings, options={"SymmetricMode": True}), number=1)


def in_lu(jobs: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The median time of each job in LU. A round gives each about half a second, between two timings of the unit."""
    repeats = {name: max(int(0.5 / min(timeit.repeat(job, number=1, repeat=2))), 1) for name, job in jobs.items()}
    ratios: dict[str, list[float]] = {name: [] for name in jobs}
    units = [lu_seconds()]
    for _ in range(rounds):
        seconds = {name: median(timeit.repeat(job, number=1, repeat=repeats[name])) for name, job in jobs.items()}
        units.append(lu_seconds())
        for name, value in seconds.items():
            ratios[name].append(2 * value / (units[-1] + units[-2]))
    print(f"one LU takes {median(units):.2f} s ({min(units):.2f} to {max(units):.2f})\n")
    return {name: median(values) for name, values in ratios.items()}
