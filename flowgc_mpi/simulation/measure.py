"""Measure a field in a file, or all the saved fields of a run."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.fermions.join import sign_of
from flowgc_mpi.fermions.observables import condensate, correlators
from flowgc_mpi.lattice.distributed import Lattice, natural_cell
from flowgc_mpi.lattice.gauge import plaquette_and_charge, wilson_loops
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.simulation.options import converted, integer
from flowgc_mpi.simulation.parameters import DEVICES, SIZE, mass_from
from flowgc_mpi.storage.fields import read_field, read_header
from flowgc_mpi.storage.folder import RunFolder, locked
from flowgc_mpi.storage.foreign import Hints, is_native, read_links
from flowgc_mpi.storage.history import as_table, extend_history, read_history

_LARGEST_LOOP = 8
_ROWS_AT_ONCE = 20


def make_hints(size: Any = None, index: Any = None, time_axis: Any = None) -> Hints:
    given = (("size", SIZE, size), ("index", integer(0), index), ("time_axis", integer(0, 1), time_axis))
    return Hints(*(None if value is None else converted(name, convert, value) for name, convert, value in given))


def load_links(
    path: str | os.PathLike[str], *, size: Any = None, index: int | None = None, time_axis: int | None = None
) -> Any:
    """The link angles (2, L0, L1) in a file of this code or another, as a NumPy array. Not collective."""
    return read_links(Path(path), make_hints(size, index, time_axis))


def _read_on_root(comm: Communicator, path: Path, hints: Hints) -> tuple[Any, Pair]:
    """Other codes' files cannot be read in parts, so rank 0 reads them whole. The others learn the extents."""
    links = None

    def read() -> Pair:
        nonlocal links
        links = read_links(path, hints)
        return links.shape[1], links.shape[2]

    size = comm.on_root(read)
    return links, size


def load_tile(lattice: Lattice, path: Path, hints: Hints) -> Array:
    """Collective."""
    return lattice.scatter(_read_on_root(lattice.comm, path, hints)[0])


def measurement_row(lattice: Lattice, links: Array, m0: float, seed: int, step: int, sources: int) -> dict[str, Any]:
    """The costly observables. The sources depend on the seed and the step, and leave the chain alone. Collective."""
    pseudoscalar, axial = correlators(lattice, links, m0, Streams(seed, step), sources)
    return {
        "step": step,
        "pseudoscalar": pseudoscalar,
        "axial": axial,
        "condensate": condensate(lattice, links, m0),
        "wilson_loops": wilson_loops(lattice, links, min(_LARGEST_LOOP, min(lattice.size) // 2)),
    }


@contextmanager
def _measuring(comm: Communicator, size: Pair, device: str, dirac: bool) -> Iterator[Lattice]:
    cell = natural_cell(size)
    if comm.size > (most := size[0] // cell[0] * (size[1] // cell[1])):
        raise InputError(f"{comm.size} ranks are too many for a {size[0]}x{size[1]} field. Use at most {most}.")
    if dirac and (size[0] % 2 or size[1] % 2):
        raise InputError(f"correlators need even extents, and the field is {size[0]}x{size[1]}")
    backend = select_backend(converted("device", DEVICES, device), comm)
    with limited_threads(comm):
        prepare_kernels(backend, comm, dirac)
        yield Lattice(size, cell, comm, backend)


def measure(
    path: str | os.PathLike[str],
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
) -> dict[str, Any]:
    """The plaquette, charge, ln|det D| and sign of det D of one field. Collective.

    `full` adds the correlators, the condensate and the Wilson loops. A file of this code supplies its own mass.
    """
    ranks, file, mass = world(comm), Path(path), mass_from(m0, kappa)
    sources = converted("sources", integer(1), sources)
    with ranks.abort_on_failure():
        whole, extents = _read_on_root(ranks, file, make_hints(size, index, time_axis))
        stored = ranks.on_root(lambda: read_header(file)[1] if is_native(file) else {})
        mass = stored.get("m0") if mass is None else mass
        if mass is None:
            raise InputError(f"{file} does not state a mass. Give --m0 or --kappa.")
        with _measuring(ranks, extents, device, full) as lattice:
            links = lattice.scatter(whole)
            (plaquette, charge), value = plaquette_and_charge(lattice, links), log_det(lattice, links, mass)
            found = {"size": list(extents), "m0": mass, "plaquette": plaquette, "charge": charge}
            found |= {"log_det": value.real, "sign": sign_of(value)}
            if full:
                row = measurement_row(lattice, links, mass, stored.get("seed", 0), stored.get("step", 0), sources)
                found |= {name: column[0].tolist() for name, column in as_table([row]).items() if name != "step"}
            return found


def measure_run(
    out: str | os.PathLike[str],
    *,
    sources: int = 4,
    device: str = "auto",
    comm: Any = None,
    on_field: Callable[[int, int], None] | None = None,
) -> int:
    """Measure the saved fields of a run that are not yet measured, for `analyze`. Returns their number. Collective."""
    ranks, folder, sources = world(comm), RunFolder(Path(out)), converted("sources", integer(1), sources)

    def pending() -> tuple[dict[str, Any], dict[str, Any], list[Path]]:
        history = folder.read_history()
        tables = [
            history.measurements,
            read_history(folder.measurements).measurements if folder.measurements.exists() else {},
        ]
        done = {folder.config(step) for table in tables for step in table.get("step", ())}
        if not folder.configs():
            raise InputError(f"{folder.path} has no saved fields; see --save-every")
        return history.parameters, history.settings, [path for path in folder.configs() if path not in done]

    with ranks.abort_on_failure():
        ranks.on_root(lambda: bool(folder.read_history()))
        with locked(ranks, folder.path / ".measure.lock"):
            chain, settings, paths = ranks.on_root(pending)
            attributes = {"parameters": json.dumps(chain), "settings": json.dumps(settings)}
            with _measuring(ranks, tuple(chain["size"]), device, dirac=True) as lattice:
                rows = []
                for done, path in enumerate(paths, 1):
                    links, stored = read_field(ranks, path, lattice.tile)
                    links = lattice.backend.xp.asarray(links)
                    rows.append(measurement_row(lattice, links, chain["m0"], chain["seed"], stored["step"], sources))
                    if len(rows) == _ROWS_AT_ONCE or done == len(paths):
                        ranks.on_root(lambda: extend_history(folder.measurements, attributes, {}, as_table(rows), None))
                        rows.clear()
                    if on_field and ranks.is_root:
                        on_field(done, len(paths))
    return len(paths)
