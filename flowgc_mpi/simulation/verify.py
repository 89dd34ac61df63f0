"""Check every file of a run."""

from __future__ import annotations

import json
import math
from pathlib import Path

from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.lattice.distributed import Lattice, natural_cell
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.options import differences
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import History, read_history


def _check_field(path: Path, folder: RunFolder, history: History | None) -> None:
    alone = Communicator()
    links, stored = read_field(alone, path)
    size, step = (links.shape[1], links.shape[2]), stored["step"]
    plaquette, charge = plaquette_and_charge(
        Lattice(size, natural_cell(size), alone, select_backend("cpu", alone)), links
    )
    claims = {"its attributes": (stored["plaquette"], stored["charge"])}
    if history is not None:
        if found := differences(history.parameters, json.loads(stored["parameters"])):
            raise DamagedFileError(f"{path} belongs to another chain: {found}")
        if 0 < step <= len(history.steps["step"]):
            claims["the history"] = (history.steps["plaquette"][step - 1], history.steps["charge"][step - 1])
    for source, (claimed_plaquette, claimed_charge) in claims.items():
        if charge != claimed_charge or not math.isclose(plaquette, claimed_plaquette, abs_tol=1e-12):
            raise DamagedFileError(
                f"{path} has plaquette {plaquette:.12f} and charge {charge}, "
                f"against {claimed_plaquette:.12f} and {claimed_charge} in {source}"
            )
    if path.parent != folder.path and path != folder.config(step):
        raise DamagedFileError(f"{path} holds the field of step {step}")


def verify(out: Path) -> tuple[int, list[str]]:
    """The number of files that were checked, and what is wrong with them. Not collective."""
    folder, history = RunFolder(out), None
    tables = [folder.history, atomic.previous_of(folder.history), folder.measurements]
    fields = [folder.checkpoint, atomic.previous_of(folder.checkpoint), *folder.configs()]
    present = [path for path in (*tables, *fields) if path.exists()]
    if not present:
        raise InputError(f"{out} holds no run")
    problems = [f"{path} is missing" for path in (folder.history, folder.checkpoint) if path not in present]
    for path in present:
        try:
            if path in tables:
                table = read_history(path)
                history = table if path == folder.history else history
            else:
                _check_field(path, folder, history)
        except DamagedFileError as error:
            problems.append(str(error))
    return len(present), problems
