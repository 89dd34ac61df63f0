"""Which updates a chain has, so that an edited one is not mixed into it. Nothing here is collective.

An update is known by the fingerprint of its code, and by what it proposes for some fixed fields and random numbers.
"""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.algorithms.update import Proposal
from flowgc_mpi.edits.fingerprint import fingerprints
from flowgc_mpi.errors import DamagedFileError, InputError, UpdateError
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_header
from flowgc_mpi.storage.provenance import differences
from flowgc_mpi.storage.replicas import LIST, chain_folders

_log = logging.getLogger("flowgc")
_PROBES = 4
_OTHER_PROCESSOR, _SAME_VALUES = 1e-4, 1e-8  # tolerances, of which the first allows for single precision

Record = dict[str, Any]


def _probe(proposal: Proposal, p: Parameters, number: int) -> list[float]:
    """Two numbers for the proposed links, and the ratio."""
    streams = Streams(0, number)
    links, weights = streams.generator(Purpose.START).normal(0, 0.5 / np.sqrt(1 + p.beta), (2, 2, *p.size))
    new, ratio = proposal(links, streams.generator(Purpose.UPDATE), 0)
    sums = (weights * np.sin(new - links)).sum(), (np.sin((new - links) / 2) ** 2).sum(), max(ratio, -1e300)
    return [float(f"{value:.10g}") for value in sums]


def record_of_update(proposal: Proposal, p: Parameters) -> Record:
    """It has no `values` if the function fails there, or if its random numbers are not the generator's."""
    values: list[list[float]] | None = None
    try:
        values = [_probe(proposal, p, number) for number in range(_PROBES)]
        if not np.allclose(_probe(proposal, p, 0), values[0], _OTHER_PROCESSOR, _SAME_VALUES):
            values = None
            _log.warning(
                "the update %s makes two proposals from one field and one generator. Unless it takes all its random "
                "numbers from that generator and keeps no state, the run cannot resume bit for bit.",
                proposal.name,
            )
    except UpdateError:  # the chain will say so, if it meets the fault
        values = None
    return {"name": proposal.name, "code": fingerprints(proposal.function)[0], "values": values}


def _is_continued(old: Record, new: Record) -> bool:
    is_same_code = old["code"] == new["code"]
    if old["values"] is None or new["values"] is None:
        return is_same_code
    tolerance = _OTHER_PROCESSOR if is_same_code else _SAME_VALUES
    return bool(np.allclose(old["values"], new["values"], tolerance, tolerance / 10))


def _checkpoints(out: Path) -> list[dict[str, Any]]:
    """The attributes of each chain's newest whole one."""
    found = []
    for folder, _ in chain_folders(out):
        for path in atomic.versions_of(folder.checkpoint):
            try:
                found.append(read_header(path)[1])
                break
            except DamagedFileError:  # the survey of the folder reports it
                found.append({})
    return found


def _begin_anew(out: Path) -> None:
    _log.info("the update has changed, and %s had made no step, so it begins anew", out)
    with atomic.writing(out):
        for folder, _ in chain_folders(out):
            for path in (*atomic.versions_of(folder.checkpoint), *atomic.versions_of(folder.history)):
                path.unlink()
        (out / LIST).unlink(missing_ok=True)


def edit_mark(is_edited: bool, settings: dict[str, Any], step: int) -> dict[str, int]:
    """What a chain's settings keep of the first edit with which it went on, so that `analyze` can tell."""
    is_marked = is_edited or "update_edited_after" in settings
    return {"update_edited_after": settings.get("update_edited_after", max(step, 0))} if is_marked else {}


def settled_updates(out: Path, definition: dict[str, Any]) -> list[Record]:
    """The stored records, if the updates of `definition` continue them. The caller holds the run's lock."""
    records, checkpoints = definition["update"], _checkpoints(out)
    stored: dict[str, Any] = next((json.loads(one["parameters"]) for one in checkpoints if "parameters" in one), {})
    if len(stored.get("update", ())) != len(records):
        return records
    if differences(stored, definition | {name: stored[name] for name in ("seed", "update")}):
        return stored["update"]  # so that the refusal names the other difference alone
    pairs = list(zip(stored["update"], records, strict=True))
    if edited := [new["name"] for old, new in pairs if not _is_continued(old, new)]:
        folders = [folder for folder, _ in chain_folders(out)]
        is_empty = all(one.get("step") == -stored["thermalize"] for one in checkpoints)
        if is_empty and not any(folder.read_history().last_step for folder in folders if folder.has_history):
            _begin_anew(out)
            return records
        raise InputError(
            f"{out} holds another chain: the update {edited[0]} was edited, or is another than the stored one. Undo "
            f"that, or go on in a new --out with --start {folders[0].checkpoint}. Nothing was changed."
        )
    for name in (new["name"] for old, new in pairs if old["code"] != new["code"]):
        _log.warning(
            "the update %s was edited. It still makes the same proposals for %d test fields, so the chain goes on. "
            "If the edit changes its ratio or its proposals on others, stop and use a new --out.",
            name,
            _PROBES,
        )
    return stored["update"]
