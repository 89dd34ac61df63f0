"""What `measure` and `measure_run` share: their checked arguments, and the lattice on which they work."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import fermions_named, has_wilson_mass, name_or_own, refuse_kappa
from flowgc_mpi.lattice.distributed import Lattice, most_ranks, natural_cell
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.declared import MeasureOptions
from flowgc_mpi.parameters.options import convert_fields, plain
from flowgc_mpi.parameters.parameters import mass_from
from flowgc_mpi.theory import Quarks


def checked_options(call: str, ranks: Communicator, given: Mapping[str, Any], **others: object) -> MeasureOptions:
    """The options that were `given` to a call. They and its `others` must be the same on every rank. Collective."""
    options = MeasureOptions(**given)
    ranks.require_alike(call, {name: plain(value) for name, value in (vars(options) | others).items()})
    if options.fermions is not None:
        options = replace(options, fermions=ranks.on_root(lambda: name_or_own(options.fermions)))
    convert_fields(options)
    if options.momenta and options.sources == 0:
        raise InputError("momenta need wall sources, and sources is 0")
    return options


def measured_quarks(options: MeasureOptions, sea: Quarks, size: Pair) -> Quarks:
    """The quarks that were asked for. What was not given is that of the sea, which may have no mass."""
    m0, fermions = mass_from(options.m0, options.kappa), sea.fermions
    if options.fermions is not None or options.mu is not None:
        own_twist = sea.fermions.twist if sea.fermions.name == "twisted" else None
        kind = options.fermions or (sea.fermions if own_twist is None else "twisted")
        fermions = fermions_named(kind, own_twist if options.mu is None and kind == "twisted" else options.mu)
    refuse_kappa(fermions, options.kappa)
    is_comparable = has_wilson_mass(fermions) and has_wilson_mass(sea.fermions)
    if m0 is None and fermions != sea.fermions and not (is_comparable and sea.masses):
        raise InputError(f"the run has no mass for {fermions.name} quarks. Give theirs as --m0.")
    masses = sea.masses if m0 is None else (m0,)
    fermions.check(masses, size)
    return Quarks(masses, options.boundary, fermions)


def fewest_groups(ranks: int, size: Pair) -> int:
    """The fewest groups into which the ranks must split for each to have a cell of the lattice."""
    return -(-ranks // most_ranks(size, natural_cell(size)))


@contextmanager
def measuring_lattice(ranks: Communicator, group: Communicator, size: Pair, device: str) -> Iterator[Lattice]:
    backend = select_backend(device, ranks)
    with limited_threads(ranks), backend.active():
        prepare_kernels(backend, ranks, dirac=False)
        yield Lattice(size, natural_cell(size), group, backend)
