"""The observables of a measurement: ours, and then the user's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.observables.base import Observable, Quarks
from flowgc_mpi.observables.condensate import Condensate
from flowgc_mpi.observables.correlators import Correlators
from flowgc_mpi.observables.currents import Currents, has_currents
from flowgc_mpi.observables.eigenvalues import Eigenvalues
from flowgc_mpi.observables.loops import Loops, has_loops
from flowgc_mpi.observables.momenta import Momenta
from flowgc_mpi.observables.overlap_index import OverlapIndex
from flowgc_mpi.observables.own import OwnObservable, name_of
from flowgc_mpi.observables.plaquette_correlator import PlaquetteCorrelator
from flowgc_mpi.observables.polyakov_loop import PolyakovLoop
from flowgc_mpi.observables.wilson_loops import WilsonLoops
from flowgc_mpi.observables.windows import Windows
from flowgc_mpi.plugins import load_name, working_folder


def built_in(quarks: Quarks, size: Pair, wanted: Any, window: int = 0) -> list[Observable]:
    """`wanted` has the options sources, momenta, eigenvalues and overlap_index as attributes.

    Without a mass or without sources there are no correlators. With the side of a `window`, those take their place.
    """
    chosen: list[Observable] = [WilsonLoops(), PolyakovLoop(), PlaquetteCorrelator()]
    if window:
        if wanted.momenta:
            raise InputError("a field this large is measured in windows, which have no momenta")
        chosen += [Windows(quarks, window, wanted.sources)]
    elif quarks.masses and wanted.sources != 0:
        chosen += [Condensate(quarks)]
        chosen += [Loops(quarks)] if has_loops(quarks.fermions) else []
        chosen += [Correlators(quarks, wanted.sources)]
        chosen += [Currents(quarks, wanted.sources)] if has_currents(quarks.fermions) else []
        chosen += [Momenta(quarks, wanted.sources, wanted.momenta)] if wanted.momenta else []
    if wanted.eigenvalues:
        if not quarks.masses:
            raise InputError("a quenched run without a mass has no eigenvalues; give --m0")
        if wanted.eigenvalues > (rows := quarks.fermions.components * size[0] * size[1]):
            raise InputError(f"eigenvalues must be at most {rows}, the rows of D")
        chosen += [Eigenvalues(quarks, wanted.eigenvalues)]
    return chosen + ([OverlapIndex()] if wanted.overlap_index else [])


def users_own(quarks: Quarks, given: Sequence[str | Callable[..., Any]]) -> list[OwnObservable]:
    """From functions, and from FILE.py:NAME or MODULE:NAME. Not collective."""
    chosen: dict[str, OwnObservable] = {}
    for item in given:
        function = load_name(item, "observable") if isinstance(item, str) else item
        name = item.rpartition(":")[2] if isinstance(item, str) else name_of(item)
        if not callable(function):
            raise InputError(f"the observable {item} must be a function, not {type(function).__name__}")
        if name in chosen:
            raise InputError(f"two observables have the name {name}; give each function its own")
        chosen[name] = OwnObservable(quarks, name, function, working_folder(item) if isinstance(item, str) else None)
    return list(chosen.values())
