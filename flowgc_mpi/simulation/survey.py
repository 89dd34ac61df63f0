"""What a run's folder holds at the start of a job."""

from __future__ import annotations

import secrets
from pathlib import Path
from typing import NamedTuple

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import replica_seed
from flowgc_mpi.simulation.chain import Blueprint
from flowgc_mpi.storage.checkpoints import ChainState
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.provenance import require_same_chain
from flowgc_mpi.storage.replicas import Replicas, read_replicas, replica_folder, warn_of_lost_replicas, write_replicas
from flowgc_mpi.storage.restart import Restart, clear_the_way, find_restart


class ReplicaEntry(NamedTuple):
    """A replica as a job finds it."""

    number: int
    seed: int
    folder: RunFolder
    step: int
    is_stored: bool = False
    owes: bool = False  # the measurement of its last step


def _seed(wanted: ChainDefinition, out: Path) -> int:
    """The seed of the run: as given, as recorded, or newly drawn."""
    seed = wanted.seed
    if listed := read_replicas(out):
        require_same_chain(out, listed.first, wanted)
        seed = listed.first.seed
    elif seed is None and (restart := find_restart(replica_folder(out, 0), wanted)):
        seed = restart.header.seed
    return secrets.randbits(48) if seed is None else seed


def survey(blueprint: Blueprint, comm: Communicator) -> list[ReplicaEntry]:
    """The replicas of the run. Nothing is changed until all their folders have been found in order."""
    p, definition, out = blueprint.parameters, blueprint.definition, Path(blueprint.parameters.out)
    seed = comm.on_root(lambda: _seed(definition, out))
    seeds = [replica_seed(seed, number) for number in range(p.replicas or 1)]
    folders = comm.on_root(
        lambda: [replica_folder(out, k) for k in range(p.replicas)] if p.replicas else [RunFolder(out)]
    )

    def look() -> dict[int, Restart | None]:
        mine = range(comm.rank, len(seeds), comm.size)
        return {k: find_restart(folders[k], definition.with_seed(seeds[k])) for k in mine}

    restarts = {number: restart for part in comm.allgather(comm.on_all(look)) for number, restart in part.items()}

    def prepare() -> None:
        if not all(restarts.values()):
            blueprint.start.check()
        warn_of_lost_replicas(out, "has to be made anew from its seed")
        listed = read_replicas(out)
        if p.replicas and p.replicas > (listed.number if listed else 0):
            begun = listed.begun if listed else frozenset()
            write_replicas(out, Replicas(p.replicas, definition.with_seed(seed), begun))
        for number, restart in restarts.items():
            if restart:
                clear_the_way(folders[number], restart)

    comm.on_root(prepare)
    replicas = [ReplicaEntry(k, seeds[k], folders[k], -p.thermalize) for k in range(len(seeds))]
    for k, at in restarts.items():
        if at:
            replicas[k] = replicas[k]._replace(
                step=at.header.step, is_stored=True, owes=ChainState.of(at.header).unmeasured
            )
    return replicas
