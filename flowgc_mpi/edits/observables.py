"""Decide which stored values are those of a user's function as it is now.

Stored values count as its own only if it has their fingerprint, and gives them again on a sample of their fields.
"""

from __future__ import annotations

import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flowgc_mpi.edits.fingerprint import Fingerprint, fingerprint
from flowgc_mpi.edits.replay import Tolerance, Verdict, is_continued, replay
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.observables.own import OwnObservable, Version
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.saved import SavedField, StoredChain
from flowgc_mpi.tables import Series

_log = logging.getLogger("flowgc")
_TOLERANCE = 1e-9  # another processor rounds differently
_MOST_RECHECKED = 1000  # values of a function that was mended


class _Probe(NamedTuple):
    """A stored value whose field is still there."""

    chain: StoredChain
    field: SavedField
    value: np.ndarray
    tolerance: Tolerance


def _probes(chain: StoredChain, series: Series) -> list[_Probe]:
    fields = {field.step: field for field in (*chain.witnesses(), *chain.fields())}
    values = series.table["value"]
    scale = np.where(np.isfinite(values), abs(values), 0).mean(axis=0)  # of each component, in the whole series
    tolerance = Tolerance(_TOLERANCE, _TOLERANCE * (1e-3 * scale + 1e-5 * scale.max(initial=0)))
    rows = zip(series.table["step"].tolist(), values, strict=True)
    return [_Probe(chain, fields[step], value, tolerance) for step, value in rows if step in fields]


def _sample(each: list[list[_Probe]]) -> list[_Probe]:
    """The last of each chain, the first and the middle one, and the extremes, which show a cut or a rare case."""
    probes = [probe for part in each for probe in part]
    if not probes:
        return []
    sums = np.array([np.nan_to_num(probe.value.real, posinf=0, neginf=0).sum() for probe in probes])
    lasts = np.cumsum([len(part) for part in each if part]) - 1
    places = np.unique([0, len(probes) // 2, sums.argmin(), sums.argmax(), *lasts])
    return [probes[place] for place in places]


def _verdict(observable: OwnObservable, probe: _Probe) -> Verdict:
    try:
        (links,) = next(probe.chain.read([probe.field]))
    except DamagedFileError:
        return Verdict.UNKNOWN
    return replay(partial(observable.value, links, probe.field.step), probe.value, probe.tolerance)


def _stored(observable: OwnObservable, chains: Sequence[StoredChain]) -> Iterator[tuple[StoredChain, Series]]:
    return (
        (chain, series) for chain in chains for series in chain.series if series.kind.is_version_of(observable.kind)
    )


def _version(observable: OwnObservable, present: Fingerprint, chains: Sequence[StoredChain]) -> Version:
    """The stored version that the function continues, or a new one."""
    stored = sorted(_stored(observable, chains), key=lambda pair: pair[1].chosen)
    now = max([time.time(), *(series.chosen + 1e-3 for _, series in stored)])  # the hosts' clocks may differ
    codes = dict.fromkeys(series.kind.code or "" for _, series in reversed(stored))
    alike = [code for code in codes if present.matches(code.partition("+")[0])]
    for code in alike:
        sample = _sample([_probes(chain, series) for chain, series in stored if series.kind.code == code])
        verdicts = {_verdict(observable, probe) for probe in sample}
        if Verdict.RANDOM in verdicts:
            _log.warning(
                "the observable %s gives two values for one field, so an edit can only be seen in its code. "
                "Seed its random numbers with field.step.",
                observable.name,
            )
        if is_continued(verdicts, is_same_code=code == alike[0]):
            return Version(code, now)
    return Version(present.code + (f"+{secrets.token_hex(4)}" if alike else ""), now)


class Versions:
    """The users' observables of one command. Their fingerprints are taken at once, before a call can change them."""

    def __init__(self, users: Sequence[OwnObservable]) -> None:
        self.users = users
        self._fingerprints = [fingerprint(observable.function) for observable in users]

    def settle(self, ranks: Communicator, chains: Callable[[], Sequence[StoredChain]]) -> None:
        """Give each function its version. Collective; `chains` is called on rank 0."""

        def versions() -> list[Version]:
            stored = chains() if self.users else ()
            return [_version(*one, stored) for one in zip(self.users, self._fingerprints, strict=True)]

        for observable, version in zip(self.users, ranks.on_root(versions), strict=True):
            observable.version = version

    def mended(self, folder: RunFolder, step: int) -> dict[tuple[str, str], str]:
        """The new code of each function that was mended after this step, by its name and old code. Not collective."""
        chain = StoredChain(folder, folder.read_history().until(step))
        return {(one.name, old): one.version.code for one in self.users if (old := _mended_code(one, chain))}

    def reinstated(self, chain: StoredChain) -> list[Series]:
        """The rows that make an earlier version the newest again, since an undone edit leaves nothing to measure."""
        rows = []
        for observable in self.users:
            for _, series in list(_stored(observable, [chain]))[:-1]:
                if series.kind == observable.kind:
                    rows.append(series.until(series.table["step"][0])._replace(chosen=observable.version.chosen))
        return rows


def _mended_code(observable: OwnObservable, chain: StoredChain) -> str | None:
    """A function that failed has to be edited. If it gives every value of its last version again, that one's code."""
    earlier = [series for series in chain.history.series if series.kind.is_version_of(observable.kind)]
    if not earlier or earlier[-1].kind == observable.kind:
        return None
    probes = _probes(chain, earlier[-1])
    is_checked = len(probes) == len(earlier[-1].table["step"]) <= _MOST_RECHECKED
    is_same = is_checked and all(_verdict(observable, probe) == Verdict.SAME for probe in probes)
    return earlier[-1].kind.code if is_same else None
