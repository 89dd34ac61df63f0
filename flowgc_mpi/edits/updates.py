"""Which updates a chain has, so that an edited one is not mixed into it. Nothing here is collective.

An update is known by the fingerprint of its code, and by what it proposes for some fixed fields and random numbers.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flowgc_mpi.algorithms.update import Proposal
from flowgc_mpi.definition import ChainDefinition, UpdateRecord
from flowgc_mpi.edits.fingerprint import fingerprint
from flowgc_mpi.edits.replay import Tolerance, Verdict, is_continued, replay
from flowgc_mpi.errors import InputError, UpdateError
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.records import TunedSettings, Tuning
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.checkpoints import checkpoint_headers
from flowgc_mpi.storage.provenance import differences
from flowgc_mpi.storage.replicas import LIST, chain_folders

_log = logging.getLogger("flowgc")
_PROBES = 4
_SAME_CODE = Tolerance(1e-4, 1e-5)  # another processor rounds differently, perhaps in single precision
_EDITED_CODE = Tolerance(1e-8, 1e-9)
_REPEATED = Tolerance(1e-4, 1e-8)


def _probe(proposal: Proposal, chain: ChainDefinition, number: int) -> np.ndarray:
    """Two numbers for the proposed links, and the ratio."""
    streams = Streams(0, number)
    links, weights = streams.generator(Purpose.START).normal(0, 0.5 / np.sqrt(1 + chain.beta), (2, 2, *chain.size))
    new, ratio = proposal(links, streams.generator(Purpose.UPDATE), 0)
    sums = (weights * np.sin(new - links)).sum(), (np.sin((new - links) / 2) ** 2).sum(), max(ratio, -1e300)
    return np.array([float(f"{value:.10g}") for value in sums])


def _record(proposal: Proposal, chain: ChainDefinition) -> UpdateRecord:
    values: list[list[float]] | None = None
    try:
        probes = np.array([_probe(proposal, chain, number) for number in range(_PROBES)])
        if _REPEATED.allows(_probe(proposal, chain, 0), probes[0]):
            values = probes.tolist()
        else:
            _log.warning(
                "the update %s makes two proposals from one field and one generator. Unless it takes all its random "
                "numbers from that generator and keeps no state, the run cannot resume bit for bit.",
                proposal.name,
            )
    except UpdateError:  # the chain will say so, if it meets the fault
        values = None
    return UpdateRecord(proposal.name, fingerprint(proposal.function).code, values)


def _continues(new: UpdateRecord, old: UpdateRecord) -> bool:
    is_same_code, verdict = old.code == new.code, Verdict.UNKNOWN
    if old.values and new.values:
        tolerance = _SAME_CODE if is_same_code else _EDITED_CODE
        verdict = replay(lambda: np.array(new.values), np.array(old.values), tolerance)
    return is_continued([verdict], is_same_code)


def _begin_anew(out: Path) -> None:
    _log.info("the update has changed, and %s had made no step, so it begins anew", out)
    with atomic.writing(out):
        for folder, _ in chain_folders(out):
            for path in (*atomic.versions_of(folder.checkpoint), *atomic.versions_of(folder.history)):
                path.unlink()
        (out / LIST).unlink(missing_ok=True)


def edit_mark(is_edited: bool, tuning: Tuning | None, step: int) -> TunedSettings:
    """What a chain's settings keep of the first edit with which it went on, so that `analyze` can tell."""
    if tuning and "update_edited_after" in tuning.settings:
        return {"update_edited_after": tuning.settings["update_edited_after"]}
    return {"update_edited_after": max(step, 0)} if is_edited else {}


def settle_updates(out: Path, chain: ChainDefinition, proposals: Sequence[Proposal]) -> tuple[ChainDefinition, bool]:
    """The definition with its updates, and whether one was edited harmlessly. The caller holds the run's lock."""
    records = [_record(proposal, chain) for proposal in proposals]
    settled = _settled(out, chain, records)
    return chain.with_updates(settled), [one.code for one in settled] != [one.code for one in records]


def _settled(out: Path, chain: ChainDefinition, records: list[UpdateRecord]) -> list[UpdateRecord]:
    """The stored records if the new ones continue them, and the new ones for a new chain. Others are refused."""
    folders = [folder for folder, _ in chain_folders(out)]
    headers = [header for folder in folders for header in checkpoint_headers(folder)]
    stored = next((header.definition for header in headers if header and header.parameters), None)
    if stored is None or len(stored.updates) != len(records):
        return records
    if differences(stored, chain.with_seed(stored.seed).with_updates(stored.updates)):
        return stored.updates  # so that the refusal names the other difference alone
    pairs = list(zip(stored.updates, records, strict=True))
    if edited := [new.name for old, new in pairs if not _continues(new, old)]:
        is_empty = all(header and header.step == -stored.options["thermalize"] for header in headers)
        if is_empty and not any(folder.read_history().last_step for folder in folders if folder.has_history):
            _begin_anew(out)
            return records
        raise InputError(
            f"{out} holds another chain: the update {edited[0]} was edited, or is another than the stored one. Undo "
            f"that, or go on in a new --out with --start {folders[0].checkpoint}. Nothing was changed."
        )
    for name in (new.name for old, new in pairs if old.code != new.code):
        _log.warning(
            "the update %s was edited. It still makes the same proposals for %d test fields, so the chain goes on. "
            "If the edit changes its ratio or its proposals on others, stop and use a new --out.",
            name,
            _PROBES,
        )
    return stored.updates
