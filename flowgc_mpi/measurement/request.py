"""What `measure` and `measure_run` share: their checked arguments, and the lattice on which they work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.factorisation import BOUNDARIES
from flowgc_mpi.lattice.distributed import Lattice, most_ranks, natural_cell
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.options import choice, converted, integer, plain
from flowgc_mpi.parameters.parameters import DEVICES, MOMENTA, functions, mass_from


class Request:
    """Making one is collective. All that is `given` must be the same on every rank."""

    def __init__(self, call: str, ranks: Communicator, **given: Any) -> None:
        ranks.require_alike(call, {name: plain(value) for name, value in given.items()})
        self.m0 = mass_from(given["m0"], given["kappa"])
        self.boundary = converted("boundary", choice(*BOUNDARIES), given["boundary"])
        self.sources = None if given["sources"] is None else converted("sources", integer(0, 4096), given["sources"])
        self.momenta = converted("momenta", MOMENTA, given["momenta"])
        if self.momenta and self.sources == 0:
            raise InputError("momenta need wall sources, and sources is 0")
        self.observe = converted("observe", functions, given["observe"])
        self.device = converted("device", DEVICES, given["device"])


def fewest_groups(ranks: int, size: Pair) -> int:
    """Into which the ranks must split for each to have a cell of the lattice."""
    return -(-ranks // most_ranks(size, natural_cell(size)))


@contextmanager
def measuring_lattice(ranks: Communicator, group: Communicator, size: Pair, device: str) -> Iterator[Lattice]:
    backend = select_backend(device, ranks)
    with limited_threads(ranks), backend.active():
        prepare_kernels(backend, ranks, dirac=False)
        yield Lattice(size, natural_cell(size), group, backend)
