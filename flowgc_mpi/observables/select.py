"""The observables of a measurement: ours, and then the user's."""

from __future__ import annotations

from collections.abc import Callable

from flowgc_mpi.errors import InputError
from flowgc_mpi.observables.base import Observable, Request
from flowgc_mpi.observables.channels import channel_matrices
from flowgc_mpi.observables.condensate import Condensate
from flowgc_mpi.observables.correlators import Correlators
from flowgc_mpi.observables.currents import Currents
from flowgc_mpi.observables.eigenvalues import Eigenvalues
from flowgc_mpi.observables.equations import Equations
from flowgc_mpi.observables.loops import Loops
from flowgc_mpi.observables.momenta import Momenta
from flowgc_mpi.observables.orbits import Orbits
from flowgc_mpi.observables.overlap_index import OverlapIndex
from flowgc_mpi.observables.own import OwnObservable, name_of
from flowgc_mpi.observables.plaquette_correlator import PlaquetteCorrelator
from flowgc_mpi.observables.polyakov_loop import PolyakovLoop
from flowgc_mpi.observables.wilson_loops import WilsonLoops
from flowgc_mpi.observables.windows import Windows
from flowgc_mpi.plugins import load_name, working_folder

OBSERVABLES: tuple[Callable[[Request], Observable], ...] = (
    WilsonLoops,
    PolyakovLoop,
    PlaquetteCorrelator,
    Windows,
    Condensate,
    Loops,
    Correlators,
    Currents,
    Momenta,
    Eigenvalues,
    OverlapIndex,
    Equations,
    Orbits,
)


def built_in(request: Request) -> list[Observable]:
    """The built-in observables that the request includes, and its channels. Not collective."""
    every = [make(request) for make in OBSERVABLES]
    if len({observable.name for observable in every}) < len(every):
        raise ValueError("two of the built-in observables have one name")
    return [observable for observable in every if observable.is_wanted()] + [*channel_matrices(request)]


def users_own(request: Request) -> list[OwnObservable]:
    """The user's observables, from functions and from FILE.py:NAME or MODULE:NAME. Not collective."""
    chosen: dict[str, OwnObservable] = {}
    for item in request.options.observe:
        function = load_name(item, "observable") if isinstance(item, str) else item
        name = item.rpartition(":")[2] if isinstance(item, str) else name_of(item)
        if not callable(function):
            raise InputError(f"the observable {item} must be a function, not {type(function).__name__}")
        if name in chosen:
            raise InputError(f"two observables have the name {name}; give each function its own")
        chosen[name] = OwnObservable(request, name, function, working_folder(item) if isinstance(item, str) else None)
    return list(chosen.values())
