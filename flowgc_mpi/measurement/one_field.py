"""`measure`: one gauge field, from a file or an array."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from flowgc_mpi.backend.guests import on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.join import sign_of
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
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.storage.foreign import Hints
from flowgc_mpi.storage.loading import is_path, make_hints, one_field
from flowgc_mpi.theory import Theory


def _as_json(value: np.ndarray) -> Any:
    return {"real": value.real.tolist(), "imag": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()


def _results(
    fields: Fields, request: Request, users: list[OwnObservable], full: bool, flavours: int | None
) -> dict[str, Any]:
    lattice, quarks = fields.lattice, fields.quarks
    plaquette, charge = plaquette_and_charge(lattice, fields.links[0])
    results: dict[str, Any] = {"size": list(lattice.size), "m0": next(iter(quarks.masses), None)}
    results |= {"plaquette": float(plaquette), "charge": int(charge), "log_det": None, "sign": None}
    if quarks.masses:
        (log_det,) = fields.operators[0].log_det
        results |= {"log_det": float(log_det.real), "sign": int(sign_of(log_det))}
    if quarks.fermions != WILSON:
        results |= {"fermions": quarks.fermions.name}
        results |= {} if quarks.fermions.twist is None else {"mu": quarks.fermions.twist}
    chosen = [
        one for one in built_in(quarks, lattice.size, request) if full or isinstance(one, Eigenvalues | OverlapIndex)
    ]
    row = {name: column[0] for one in chosen for name, column in one.measure(fields).items()}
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


def _read(ranks: Communicator, source: Any, hints: Hints) -> tuple[np.ndarray | None, Pair, dict[str, Any]]:
    """The links on rank 0, since other codes' files cannot be read in parts, and the size and attributes on all."""
    links = None

    def read() -> tuple[Pair, dict[str, Any]]:
        nonlocal links
        links, attributes = one_field(source, hints)
        # A field without a seed must not share its noise with others, or the noise would not average out.
        return (links.shape[1], links.shape[2]), {"seed": int(_hash_of(links), 16)} | attributes

    size, attributes = ranks.on_root(read)
    return links, size, attributes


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
        links, extents, stored = _read(ranks, path, make_hints(size, index, time_axis))

        parameters = json.loads(stored["parameters"]) if "parameters" in stored else {}
        if request.m0 is None and not parameters:
            raise InputError(f"{path if is_path(path) else 'an array'} does not state a mass. Give --m0 or --kappa.")
        quarks = request.quarks(parameters, extents)
        quarks = quarks._replace(masses=quarks.masses[:1])
        flavours = _flavours_in_eta(Theory.stored(parameters), quarks.masses) if parameters else 2
        users = ranks.on_all(lambda: users_own(quarks, request.observe))
        streams = Streams(stored["seed"], stored.get("step", 0))

        number, group = ranks.split(fewest_groups(ranks.size, extents))  # only the first has work
        with measuring_lattice(ranks, group, extents, request.device) as lattice:

            def work() -> dict[str, Any]:
                fields = Fields(lattice, lattice.scatter(links)[None], [streams], quarks)
                return _results(fields, request, users, full or request.momenta > 0, flavours)

            return ranks.broadcast(ranks.on_all(work if number == 0 else dict))
