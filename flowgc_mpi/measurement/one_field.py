"""`measure`: one gauge field, from a file or an array."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flowgc_mpi.backend.adapters import on_host
from flowgc_mpi.backend.base import Array
from flowgc_mpi.channels.matrices import unpacked
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.square_sides import TOLERANCE, Errors
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.join import sign_of
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.lattice.geometry import BOUNDARIES, Pair
from flowgc_mpi.measurement.request import checked_options, fewest_groups, measured_quarks, measuring_lattice
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.channels import PREFIX
from flowgc_mpi.observables.own import OwnObservable
from flowgc_mpi.observables.plaquette_correlator import autocorrelation
from flowgc_mpi.observables.select import built_in, users_own
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import MeasureOptions, ObservableOptions
from flowgc_mpi.parameters.options import keywords_of
from flowgc_mpi.paths import path_of
from flowgc_mpi.planning.forecast import window_side
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.storage.fields import FieldHeader, read_field
from flowgc_mpi.storage.foreign import Hints, plain_field
from flowgc_mpi.storage.loading import is_path, make_hints, one_field
from flowgc_mpi.theory import Quarks, Theory

if TYPE_CHECKING:
    from mpi4py import MPI


def _as_json(value: np.ndarray) -> Any:
    return {"real": value.real.tolist(), "imag": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()


def _by_squares(fields: Fields, side: int) -> complex:
    """ln det D within the tolerance of a run, starting from squares of this side."""
    lattice, links, operators = fields.lattice, fields.links[0], Operators(fields.quarks.fermions, fields.quarks.masses)
    if fields.quarks.boundary != BOUNDARIES[0]:
        links = antiperiodic(lattice, links)  # which undoes the sign that `log_dets` puts in
    errors = Errors(lattice, links, operators, (side, log_dets(lattice, links, operators, side)))
    while errors.of(side) > TOLERANCE:
        larger = errors.sufficient(side, 2)
        side = larger if larger > side else 0
    return errors.value(side)[0]


def _results(
    fields: Fields, request: Request, users: list[OwnObservable], full: bool, flavours: int | None
) -> dict[str, Any]:
    lattice, quarks = fields.lattice, fields.quarks
    plaquette, charge = plaquette_and_charge(lattice, fields.links[0])
    results: dict[str, Any] = {"size": list(lattice.size), "m0": next(iter(quarks.masses), None)}
    results |= {"plaquette": float(plaquette), "charge": int(charge), "log_det": None, "sign": None}
    if quarks.masses:
        log_det = _by_squares(fields, request.window) if request.window else fields.operators[0].log_det[0]
        results |= {"log_det": float(log_det.real), "sign": int(sign_of(log_det))}
    if quarks.fermions != WILSON:
        results |= {"fermions": quarks.fermions.name}
        results |= {} if quarks.fermions.twist is None else {"mu": quarks.fermions.twist}
    request = request._replace(options=replace(request.options, equations=False))  # they hold only in the mean
    usual = [] if full else [one.name for one in built_in(request._replace(options=ObservableOptions()))]
    chosen = [one for one in built_in(request) if one.name not in usual]
    row = {name: column[0] for one in chosen for name, column in one.measure(fields).items()}
    if (sites := row.pop("sites", None)) is not None:
        del row["plaquettes"]
        names = row.keys() & {"susceptibility", "condensate", "pseudoscalar"}
        row |= {name: np.tensordot(sites / sites.sum(), row[name]).squeeze() for name in names}
    if "pseudoscalar_loops" in row and flavours is not None:
        row["eta"] = row["pseudoscalar"] - flavours * autocorrelation(row["pseudoscalar_loops"]) / lattice.size[1]
    for name in [name for name in row if name.startswith(PREFIX)]:
        if name.count(".") == 1:
            results.setdefault("channels", {})[name.removeprefix(PREFIX)] = unpacked(row[name]).tolist()
        del row[name]
    results |= {name: _as_json(value) for name, value in row.items()}
    if users:
        results["observables"] = {one.name: _as_json(one.measure(fields)["value"][0]) for one in users}
    return results


def _flavours_in_eta(sea: Theory, masses: tuple[float, ...]) -> int | None:
    """The flavours that share the measured mass. A valence mass stands in for the sea's, if that has only one."""
    if len(sea.masses) <= 1:
        return sea.flavours
    return dict(zip(sea.masses, sea.counts, strict=True)).get(masses[0])


def _hash_of(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()[:15]


def _name_of_field(source: Any) -> Any:
    """What the ranks compare: a path, or the hash of an array. What is neither is refused when it is read."""
    try:
        return source if is_path(source) else _hash_of(on_host("the field", source))
    except InputError:
        return type(source).__name__


def _read(ranks: Communicator, source: Any, hints: Hints) -> tuple[Callable[[Lattice], Array], FieldHeader]:
    """What gives each rank its patch, and the header. Other codes' files go through rank 0."""
    links = None

    def read() -> tuple[FieldHeader, bool]:
        nonlocal links
        if is_path(source) and (header := plain_field(path_of(source), hints)) and header.seed is not None:
            return header, True
        links, header = one_field(source, hints)
        # A field without a seed must not share its noise with others, or the noise would not average out.
        seed = int(_hash_of(links), 16) if header.seed is None else header.seed
        return header._replace(size=(links.shape[1], links.shape[2]), seed=seed), False

    def patch(lattice: Lattice) -> Array:
        if in_parts:
            return lattice.backend.xp.asarray(read_field(lattice.comm, path_of(source), lattice.patch)[0])
        return lattice.scatter(links)

    header, in_parts = ranks.on_root(read)
    return patch, header


@keywords_of(MeasureOptions)
def measure(
    path: str | os.PathLike[str] | ArrayLike,
    m0: float | None = None,
    *,
    full: bool = False,
    size: int | str | Pair | None = None,
    index: int | None = None,
    time_axis: int | None = None,
    keep_order: bool = False,
    comm: MPI.Comm | None = None,
    **options: object,
) -> dict[str, Any]:
    """The plaquette, charge, ln|det D| and sign of det D of one field, as `flowgc measure --json` prints. Collective.

    Args:
        path: a file, or the links themselves as an array (2, L0, L1)
        m0: the bare mass. A file of this code supplies its fermions and its first mass.
        full: whether to add all the observables of a run's measurement
        size: the extents of a text file that is not square, time first
        index: which field of several, from 0
        time_axis: which direction of the file is time
        keep_order: whether to keep the file's index order, though another gives smoother fields
        comm: the ranks that share the work; by default all that were launched
        **options

    Example:
        >>> flowgc_mpi.measure(numpy.zeros((2, 8, 8)), m0=0.1)["plaquette"]
        1.0
    """
    ranks = world(comm)
    with ranks.abort_on_failure(), plugin_scope():
        reading = {"field": _name_of_field(path), "size": size, "index": index, "time_axis": time_axis}
        reading["keep_order"] = keep_order
        wanted = checked_options("measure", ranks, options | {"m0": m0}, full=full, **reading)
        patch, header = _read(ranks, path, make_hints(size, index, time_axis, keep_order))
        run, extents = header.definition, header.size
        if wanted.m0 is None and wanted.kappa is None and not run:
            raise InputError(f"{path if is_path(path) else 'an array'} does not state a mass. Give --m0 or --kappa.")
        quarks = measured_quarks(wanted, run.quarks if run else Quarks(()), extents)
        quarks = quarks._replace(masses=quarks.masses[:1])
        flavours = _flavours_in_eta(run.theory, quarks.masses) if run else 2
        request = Request(extents, quarks, wanted, window_side(run, quarks) if run else 0, run.theory if run else None)
        users = ranks.on_all(lambda: users_own(request))
        streams = Streams(header.seed or 0, header.step)

        number, group = ranks.split(fewest_groups(ranks.size, extents))  # only the first has work
        with measuring_lattice(ranks, group, extents, wanted.device) as lattice:

            def work() -> dict[str, Any]:
                fields = Fields(lattice, patch(lattice)[None], [streams], quarks)
                return _results(fields, request, users, full or wanted.momenta > 0, flavours)

            return ranks.broadcast(ranks.on_all(work if number == 0 else dict))
