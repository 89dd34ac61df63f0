"""What a run's folder holds at the start of a job."""

from __future__ import annotations

import json
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import replica_seed
from flowgc_mpi.simulation.chain import Blueprint
from flowgc_mpi.simulation.resume import clear_the_way, find_restart
from flowgc_mpi.simulation.worker import ReplicaEntry
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_header
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.provenance import differences
from flowgc_mpi.storage.replicas import Replicas, read_replicas, replica_folder, warn_of_lost_replicas, write_replicas


def stored_parameters(out: Path) -> dict[str, Any] | None:
    """Those of the run in a folder, if it has any that can be read. What is wrong with it is found later."""
    if listed := read_replicas(out):
        return listed.parameters
    for path in atomic.versions_of(RunFolder(out).checkpoint):
        with suppress(InputError, KeyError):
            return json.loads(read_header(path)[1]["parameters"])
    return None


def _seed(blueprint: Blueprint, out: Path) -> int:
    """That of the run: as given, as recorded, or newly drawn."""
    given = blueprint.parameters.seed

    def definition(stored: int) -> dict[str, Any]:
        return blueprint.definition(stored if given is None else given)

    if listed := read_replicas(out):
        if difference := differences(listed.parameters, definition(listed.parameters["seed"])):
            raise InputError(f"{out} holds another chain: {difference}. Use its parameters, or another --out.")
        return listed.parameters["seed"]
    if given is None and (restart := find_restart(replica_folder(out, 0), definition)):
        return restart.seed
    return secrets.randbits(48) if given is None else given


def survey(blueprint: Blueprint, comm: Communicator) -> tuple[list[ReplicaEntry], list[int]]:
    """The replicas, and the step of each. Nothing is changed until all their folders have been found in order."""
    p = blueprint.parameters
    out = Path(blueprint.parameters.out)
    seed = comm.on_root(lambda: _seed(blueprint, out))
    seeds = [replica_seed(seed, number) for number in range(p.replicas or 1)]
    folders = comm.on_root(
        lambda: [replica_folder(out, k) for k in range(p.replicas)] if p.replicas else [RunFolder(out)]
    )

    def look() -> dict[int, Any]:
        mine = range(comm.rank, len(seeds), comm.size)
        return {k: find_restart(folders[k], lambda _, k=k: blueprint.definition(seeds[k])) for k in mine}  # type: ignore[misc]

    restarts = {number: restart for part in comm.allgather(comm.on_all(look)) for number, restart in part.items()}

    def prepare() -> None:
        if not all(restarts.values()):
            blueprint.check_start()
        warn_of_lost_replicas(out, "has to be made anew from its seed")
        listed = read_replicas(out)
        if p.replicas and p.replicas > (listed.number if listed else 0):
            write_replicas(
                out, Replicas(p.replicas, blueprint.definition(seed), listed.begun if listed else frozenset())
            )
        for number, restart in restarts.items():
            if restart:
                clear_the_way(folders[number], restart)

    comm.on_root(prepare)
    in_order = [restarts[number] for number in range(len(seeds))]
    replicas = [
        ReplicaEntry(k, seeds[k], folders[k], bool(at), bool(at and at.unmeasured)) for k, at in enumerate(in_order)
    ]
    return replicas, [at.step if at else -p.thermalize for at in in_order]
