"""`measure`: one gauge field, from a file or an array."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.guests import on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.factorisation import BOUNDARIES
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.square_sides import TOLERANCE, Errors
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.join import sign_of
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.measurement.request import Request, fewest_groups, measuring_lattice
from flowgc_mpi.observables.base import Fields
from flowgc_mpi.observables.eigenvalues import Eigenvalues
from flowgc_mpi.observables.overlap_index import OverlapIndex
from flowgc_mpi.observables.own import OwnObservable
from flowgc_mpi.observables.plaquette_correlator import autocorrelation
from flowgc_mpi.observables.select import built_in, users_own
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.paths import path_of
from flowgc_mpi.planning.forecast import window_side
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.storage.fields import read_field
from flowgc_mpi.storage.foreign import Hints, plain_field
from flowgc_mpi.storage.loading import is_path, make_hints, one_field
from flowgc_mpi.theory import Theory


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
    fields: Fields, request: Request, users: list[OwnObservable], full: bool, flavours: int | None, window: int
) -> dict[str, Any]:
    lattice, quarks = fields.lattice, fields.quarks
    plaquette, charge = plaquette_and_charge(lattice, fields.links[0])
    results: dict[str, Any] = {"size": list(lattice.size), "m0": next(iter(quarks.masses), None)}
    results |= {"plaquette": float(plaquette), "charge": int(charge), "log_det": None, "sign": None}
    if quarks.masses:
        log_det = _by_squares(fields, window) if window else fields.operators[0].log_det[0]
        results |= {"log_det": float(log_det.real), "sign": int(sign_of(log_det))}
    if quarks.fermions != WILSON:
        results |= {"fermions": quarks.fermions.name}
        results |= {} if quarks.fermions.twist is None else {"mu": quarks.fermions.twist}
    every = built_in(quarks, lattice.size, request, window)
    chosen = [one for one in every if full or isinstance(one, Eigenvalues | OverlapIndex)]
    row = {name: column[0] for one in chosen for name, column in one.measure(fields).items()}
    if (sites := row.pop("sites", None)) is not None:
        del row["plaquettes"]
        names = row.keys() & {"susceptibility", "condensate", "pseudoscalar"}
        row |= {name: np.tensordot(sites / sites.sum(), row[name]).squeeze() for name in names}
    if "pseudoscalar_loops" in row and flavours is not None:
        row["eta"] = row["pseudoscalar"] - flavours * autocorrelation(row["pseudoscalar_loops"]) / lattice.size[1]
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


def _read(ranks: Communicator, source: Any, hints: Hints) -> tuple[Callable[[Lattice], Array], Pair, dict[str, Any]]:
    """What gives each rank its patch, the size and the attributes. Other codes' files go through rank 0."""
    links = None

    def read() -> tuple[Pair, dict[str, Any], bool]:
        nonlocal links
        if is_path(source) and (found := plain_field(path_of(source), hints)):
            return *found, True
        links, attributes = one_field(source, hints)
        # A field without a seed must not share its noise with others, or the noise would not average out.
        return (links.shape[1], links.shape[2]), {"seed": int(_hash_of(links), 16)} | attributes, False

    def patch(lattice: Lattice) -> Array:
        if in_parts:
            return lattice.backend.xp.asarray(read_field(lattice.comm, path_of(source), lattice.patch)[0])
        return lattice.scatter(links)

    size, attributes, in_parts = ranks.on_root(read)
    return patch, size, attributes


def measure(
    path: Any,
    m0: float | None = None,
    *,
    kappa: float | None = None,
    full: bool = False,
    sources: int = 4,
    size: Any = None,
    index: int | None = None,
    time_axis: int | None = None,
    device: str = "auto",
    comm: Any = None,
    boundary: str = "antiperiodic",
    momenta: int = 0,
    observe: Any = (),
    fermions: Any = None,
    mu: float | None = None,
    eigenvalues: int = 0,
    overlap_index: bool = False,
) -> dict[str, Any]:
    """The plaquette, charge, ln|det D| and sign of det D of one field, in a file or an array. Collective.

    `full` adds all the observables of a run's measurement. A file of this code supplies its fermions and first mass.
    """
    ranks = world(comm)
    with ranks.abort_on_failure(), plugin_scope():
        valence = {"m0": m0, "kappa": kappa, "boundary": boundary, "fermions": fermions, "mu": mu}
        wanted = {"full": full, "sources": sources, "momenta": momenta, "observe": observe}
        wanted |= {"eigenvalues": eigenvalues, "overlap_index": overlap_index}
        reading = {"field": _name_of_field(path), "size": size, "index": index, "time_axis": time_axis}
        request = Request("measure", ranks, device=device, **valence, **wanted, **reading)
        patch, extents, stored = _read(ranks, path, make_hints(size, index, time_axis))

        parameters = json.loads(stored["parameters"]) if "parameters" in stored else {}
        if request.m0 is None and not parameters:
            raise InputError(f"{path if is_path(path) else 'an array'} does not state a mass. Give --m0 or --kappa.")
        quarks = request.quarks(parameters, extents)
        quarks = quarks._replace(masses=quarks.masses[:1])
        flavours = _flavours_in_eta(Theory.stored(parameters), quarks.masses) if parameters else 2
        window = window_side(parameters, quarks) if parameters else 0
        users = ranks.on_all(lambda: users_own(quarks, request.observe))
        streams = Streams(stored["seed"], stored.get("step", 0))

        number, group = ranks.split(fewest_groups(ranks.size, extents))  # only the first has work
        with measuring_lattice(ranks, group, extents, request.device) as lattice:

            def work() -> dict[str, Any]:
                fields = Fields(lattice, patch(lattice)[None], [streams], quarks)
                return _results(fields, request, users, full or request.momenta > 0, flavours, window)

            return ranks.broadcast(ranks.on_all(work if number == 0 else dict))
