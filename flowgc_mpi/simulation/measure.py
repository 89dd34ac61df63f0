"""`measure`: one gauge field, from a file or an array."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from flowgc_mpi.backend.guests import on_host
from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.factorisation import BOUNDARIES
from flowgc_mpi.fermions.join import sign_of
from flowgc_mpi.fermions.local import checked_log_det
from flowgc_mpi.lattice.distributed import Lattice, most_ranks, natural_cell
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.observables.base import Fields, Quarks
from flowgc_mpi.observables.plaquette_correlator import autocorrelation
from flowgc_mpi.observables.select import built_in, users_own
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.simulation.options import choice, converted, plain
from flowgc_mpi.simulation.parameters import DEVICES, MOMENTA, SOURCES, functions, mass_from
from flowgc_mpi.simulation.sources import is_path, make_hints, one_field
from flowgc_mpi.theory import Theory, measured_masses


class Request:
    """The checked arguments that `measure` and `measure_run` share. Making one is collective."""

    def __init__(self, call: str, ranks: Communicator, **given: Any) -> None:
        ranks.require_alike(call, {name: plain(value) for name, value in given.items()})
        self.m0 = mass_from(given["m0"], given["kappa"])
        self.boundary = converted("boundary", choice(*BOUNDARIES), given["boundary"])
        self.sources = None if given["sources"] is None else converted("sources", SOURCES, given["sources"])
        self.momenta = converted("momenta", MOMENTA, given["momenta"])
        self.observe = converted("observe", functions, given["observe"])
        self.device = converted("device", DEVICES, given["device"])


def fewest_groups(ranks: int, size: Pair) -> int:
    """Into which the ranks must split for each to have a cell of the lattice."""
    return -(-ranks // most_ranks(size, natural_cell(size)))


@contextmanager
def measuring_lattice(ranks: Communicator, group: Communicator, size: Pair, device: str) -> Iterator[Lattice]:
    backend = select_backend(device, ranks)
    with limited_threads(ranks):
        prepare_kernels(backend, ranks, dirac=False)
        yield Lattice(size, natural_cell(size), group, backend)


def _as_json(value: np.ndarray) -> Any:
    return {"real": value.real.tolist(), "imag": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()


def _results(fields: Fields, request: Request, own: list, full: bool, flavours: int) -> dict[str, Any]:
    lattice, quarks = fields.lattice, fields.quarks
    plaquette, charge = plaquette_and_charge(lattice, fields.links[0])
    results: dict[str, Any] = {"size": list(lattice.size), "m0": next(iter(quarks.masses), None)}
    results |= {"plaquette": float(plaquette), "charge": int(charge), "log_det": None, "sign": None}
    if quarks.masses:
        (log_det,) = checked_log_det(fields.operators[0])
        results |= {"log_det": float(log_det.real), "sign": int(sign_of(log_det))}
    if full:
        row = {
            name: column[0]
            for one in built_in(quarks, request.sources, request.momenta)
            for name, column in one.measure(fields).items()
        }
        if quarks.masses:
            row["eta"] = row["pseudoscalar"] - flavours * autocorrelation(row["pseudoscalar_loops"]) / lattice.size[1]
        results |= {name: _as_json(value) for name, value in row.items()}
    if own:
        results["observables"] = {one.name: _as_json(one.measure(fields)["value"][0]) for one in own}
    return results


def _name_of_field(ranks: Communicator, path: Any) -> Any:
    """What the ranks compare: a path, or the hash of an array."""
    ranks.require_alike("measure", {"the field": "a path" if is_path(path) else "an array"})
    if is_path(path):
        return path
    return ranks.on_all(lambda: hashlib.sha256(on_host("the field", path).tobytes()).hexdigest()[:16])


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
) -> dict[str, Any]:
    """The plaquette, charge, ln|det D| and sign of det D of one field, in a file or an array. Collective.

    `full` adds all the observables of a run's measurement. A file of this code supplies its own mass, or its first.
    """
    ranks = world(comm)
    with ranks.abort_on_failure():
        named = _name_of_field(ranks, path)
        valence = {"m0": m0, "kappa": kappa, "boundary": boundary}
        wanted = {"full": full, "sources": sources, "momenta": momenta, "observe": observe}
        reading = {"field": named, "size": size, "index": index, "time_axis": time_axis}
        request = Request("measure", ranks, device=device, **valence, **wanted, **reading)
        hints, whole = make_hints(size, index, time_axis), None

        def read() -> tuple[Pair, dict[str, Any]]:
            nonlocal whole  # other codes' files cannot be read in parts, so rank 0 reads them whole
            whole, attributes = one_field(path, hints)
            return (whole.shape[1], whole.shape[2]), attributes

        extents, stored = ranks.on_root(read)
        parameters = json.loads(stored["parameters"]) if "parameters" in stored else None
        if request.m0 is None and parameters is None:
            raise InputError(f"{path if is_path(path) else 'an array'} does not state a mass. Give --m0 or --kappa.")
        quarks = Quarks(
            (request.m0,) if request.m0 is not None else measured_masses(parameters or {})[:1], request.boundary
        )
        own = ranks.on_all(lambda: users_own(quarks, request.observe))
        number, group = ranks.split(fewest_groups(ranks.size, extents))  # only the first has work

        with measuring_lattice(ranks, group, extents, request.device) as lattice:

            def work() -> dict[str, Any]:
                fields = Fields(
                    lattice,
                    lattice.scatter(whole)[None],
                    [Streams(stored.get("seed", 0), stored.get("step", 0))],
                    quarks,
                )
                return _results(
                    fields,
                    request,
                    own,
                    full or request.momenta > 0,
                    Theory.stored(parameters).flavours if parameters else 2,
                )

            return ranks.broadcast(ranks.on_all(work if number == 0 else dict))
