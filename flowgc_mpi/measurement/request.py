"""What `measure` and `measure_run` share: their checked arguments, and the lattice on which they work."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.factorisation import BOUNDARIES
from flowgc_mpi.fermions.select import fermions_named, has_wilson_mass, name_or_own, refuse_kappa
from flowgc_mpi.lattice.distributed import Lattice, most_ranks, natural_cell
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.observables.base import Quarks
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.declared import DEVICES, EIGENVALUES, MOMENTA, functions
from flowgc_mpi.parameters.options import choice, converted, integer, plain, real, switch
from flowgc_mpi.parameters.parameters import mass_from


class Request:
    """Making one is collective. All that is `given` must be the same on every rank."""

    def __init__(self, call: str, ranks: Communicator, **given: Any) -> None:
        ranks.require_alike(call, {name: plain(value) for name, value in given.items()})
        self.m0, self._kappa = mass_from(given["m0"], given["kappa"]), given["kappa"]
        self._kind = None if given["fermions"] is None else ranks.on_root(lambda: name_or_own(given["fermions"]))
        self._mu = None if given["mu"] is None else converted("mu", real(), given["mu"])
        self.eigenvalues = converted("eigenvalues", EIGENVALUES, given["eigenvalues"])
        self.overlap_index = converted("overlap_index", switch, given["overlap_index"])
        self.boundary = converted("boundary", choice(*BOUNDARIES), given["boundary"])
        self.sources = None if given["sources"] is None else converted("sources", integer(0, 4096), given["sources"])
        self.momenta = converted("momenta", MOMENTA, given["momenta"])
        if self.momenta and self.sources == 0:
            raise InputError("momenta need wall sources, and sources is 0")
        self.observe = converted("observe", functions, given["observe"])
        self.device = converted("device", DEVICES, given["device"])

    def quarks(self, parameters: Mapping[str, Any], size: Pair) -> Quarks:
        """Those that were asked for. What was not given is that of the run with these parameters, if there is one."""
        sea = Quarks.of_run(parameters) if parameters else Quarks(())
        if self._kind is None and self._mu is None:
            fermions = sea.fermions
        else:
            kind = self._kind or parameters.get("fermions", "wilson")
            mu = parameters.get("mu") if self._mu is None and kind == "twisted" else self._mu
            fermions = fermions_named(sea.fermions if isinstance(kind, dict) else kind, mu)
        refuse_kappa(fermions, self._kappa)
        is_comparable = fermions == sea.fermions or (has_wilson_mass(fermions) and has_wilson_mass(sea.fermions))
        if self.m0 is None and not (is_comparable and sea.masses) and fermions != sea.fermions:
            raise InputError(f"the run has no mass for {fermions.name} quarks. Give theirs as --m0.")
        masses = sea.masses if self.m0 is None else (self.m0,)
        fermions.check(masses, size)
        return Quarks(masses, self.boundary, fermions)


def fewest_groups(ranks: int, size: Pair) -> int:
    """Into which the ranks must split for each to have a cell of the lattice."""
    return -(-ranks // most_ranks(size, natural_cell(size)))


@contextmanager
def measuring_lattice(ranks: Communicator, group: Communicator, size: Pair, device: str) -> Iterator[Lattice]:
    backend = select_backend(device, ranks)
    with limited_threads(ranks), backend.active():
        prepare_kernels(backend, ranks, dirac=False)
        yield Lattice(size, natural_cell(size), group, backend)
