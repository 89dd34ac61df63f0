"""A run of several replicas: a folder for each, and replicas.json, which says what they are."""

from __future__ import annotations

import json
import logging
import re
from pathlib import Path
from typing import NamedTuple

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.parallel.streams import replica_seed
from flowgc_mpi.storage import atomic, hdf5
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.provenance import differences, refuse_foreign
from flowgc_mpi.storage.saved import StoredChain
from flowgc_mpi.text import read_text

LIST = "replicas.json"


class Replicas(NamedTuple):
    """`first` defines replica 0. The others differ from it in their seed alone.

    `begun` are those that are known to have had a checkpoint. Version 0.2 did not record them.
    """

    number: int
    first: ChainDefinition
    begun: frozenset[int] | None = None

    def definition(self, replica: int) -> ChainDefinition:
        assert self.first.seed is not None
        return self.first.with_seed(replica_seed(self.first.seed, replica))


def replica_folder(out: Path, replica: int) -> RunFolder:
    """A run that began as a single chain keeps that where it is, as replica 0."""
    return RunFolder(out) if replica == 0 and RunFolder(out).has_history else RunFolder(out / f"replica{replica:04d}")


def read_replicas(out: Path) -> Replicas | None:
    path = out / LIST
    if not path.exists():
        return None
    try:
        content = json.loads(read_text(path))
        hdf5.require_known_format(path, content["format_version"])
        first = ChainDefinition.from_json(content["parameters"]).with_seed(int(content["parameters"]["seed"]))
        begun = frozenset(map(int, content["begun"])) if "begun" in content else None
        return Replicas(int(content["replicas"]), first, begun)
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error})") from None


def write_replicas(out: Path, replicas: Replicas) -> None:
    seeds = [replicas.definition(replica).seed for replica in range(replicas.number)]
    content = hdf5.stamped({"replicas": replicas.number, "parameters": replicas.first.to_json(), "seeds": seeds})
    content |= {} if replicas.begun is None else {"begun": sorted(replicas.begun)}
    atomic.write_bytes(out / LIST, json.dumps(content, indent=1).encode())


def _begun(out: Path, replicas: Replicas) -> frozenset[int]:
    """Replicas begin in the order of their numbers, which is all that there is to go by without a record."""
    unsure = set(range(replicas.number)) - (replicas.begun or set())
    found = [number for number in unsure if replica_folder(out, number).has_history]
    return frozenset(range(max(found, default=-1) + 1)) if replicas.begun is None else replicas.begun.union(found)


def record_begun(out: Path) -> None:
    """The caller holds the run's lock."""
    if (replicas := read_replicas(out)) and (begun := _begun(out, replicas)) != replicas.begun:
        write_replicas(out, replicas._replace(begun=begun))


def lost_replicas(out: Path) -> list[RunFolder]:
    """The folders that had a history and have none now."""
    replicas = read_replicas(out)
    folders = [replica_folder(out, number) for number in sorted(_begun(out, replicas))] if replicas else []
    return [folder for folder in folders if not folder.has_history]


def warn_of_lost_replicas(out: Path, consequence: str = "is left out") -> None:
    for folder in lost_replicas(out):
        logging.getLogger("flowgc").warning("the replica in %s is missing, and %s", folder.path, consequence)


def run_of(out: Path) -> Path:
    """The folder whose lock covers `out`: that of the whole run, if `out` is one of its replicas."""
    resolved = out.resolve()
    return resolved.parent if re.fullmatch(r"replica\d+", resolved.name) and (resolved.parent / LIST).exists() else out


def chain_folders(out: Path) -> list[tuple[RunFolder, ChainDefinition | None]]:
    """The folders of a run's chains, each with the definition that it must have, if that is known."""
    if replicas := read_replicas(out):
        return [(replica_folder(out, number), replicas.definition(number)) for number in range(replicas.number)]
    by_hand = [] if RunFolder(out).has_history else [path for path in out.glob("replica*") if path.name[7:].isdecimal()]
    return [(RunFolder(path), None) for path in sorted(by_hand, key=lambda path: int(path.name[7:])) or [out]]


def require_listed(chain: StoredChain, definition: ChainDefinition | None) -> StoredChain:
    if definition is not None:
        where = ("in it,", f"by {LIST} it is")
        refuse_foreign(chain.folder.path, differences(definition, chain.history.definition, where))
    return chain


def stored_chains(out: Path) -> list[StoredChain]:
    """The chains of a run that have begun."""
    folders = chain_folders(out)
    begun = [(folder, definition) for folder, definition in folders if folder.has_history or folder.path == out]
    if not begun:
        raise InputError(f"{out} has no production steps yet")
    return [require_listed(StoredChain(folder), definition) for folder, definition in begun]
