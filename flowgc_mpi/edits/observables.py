"""Decide which stored values are those of a user's function as it is now.

A function's code does not define its values: it may read a file, or call a library that was changed. So stored values
count as its own only if it has their fingerprint, and gives them again on a sample of their fields.
"""

from __future__ import annotations

import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import DamagedFileError, ObservableError
from flowgc_mpi.observables.own import OwnObservable, Version
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage.saved import SavedField, StoredChain
from flowgc_mpi.tables import Series

_log = logging.getLogger("flowgc")
_TOLERANCE = 1e-9  # another processor rounds differently
_MOST_RECHECKED = 1000  # values of a function that was mended


class _Probe(NamedTuple):
    """A stored value whose field is still there. `scale` is the size of each component in its whole series."""

    chain: StoredChain
    field: SavedField
    value: np.ndarray
    scale: np.ndarray


def _probes(chain: StoredChain, series: Series) -> list[_Probe]:
    fields = {field.step: field for field in (*chain.witnesses(), *chain.fields())}
    values = series.table["value"]
    scale = np.where(np.isfinite(values), abs(values), 0).mean(axis=0)
    rows = zip(series.table["step"].tolist(), values, strict=True)
    return [_Probe(chain, fields[step], value, scale) for step, value in rows if step in fields]


def _sample(each: list[list[_Probe]]) -> list[_Probe]:
    """The last of each chain, the first and the middle one, and the extremes, which show a cut or a rare case."""
    probes = [probe for part in each for probe in part]
    if not probes:
        return []
    sums = np.array([np.nan_to_num(probe.value.real, posinf=0, neginf=0).sum() for probe in probes])
    lasts = np.cumsum([len(part) for part in each if part]) - 1
    places = np.unique([0, len(probes) // 2, sums.argmin(), sums.argmax(), *lasts])
    return [probes[place] for place in places]


def _agree(first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> bool:
    if not first.shape == second.shape == scale.shape:
        return False
    allowance = _TOLERANCE * (1e-3 * scale + 1e-5 * scale.max(initial=0))
    return bool(np.isclose(first, second, _TOLERANCE, allowance, equal_nan=True).all())


def _verdict(observable: OwnObservable, probe: _Probe) -> str:
    """same, other, random, or unreadable."""
    try:
        (links,) = next(probe.chain.read([probe.field]))
    except DamagedFileError:
        return "unreadable"
    value: Callable[[], np.ndarray] = partial(observable.value, links, probe.field.step)
    try:
        first = value()
        if _agree(first, probe.value, probe.scale):
            return "same"
        is_random = first.shape == probe.value.shape and not _agree(first, value(), probe.scale)
    except ObservableError:  # the function that was stored had a value here
        return "other"
    return "random" if is_random else "other"


def _stored(observable: OwnObservable, chains: Sequence[StoredChain]) -> Iterator[tuple[StoredChain, Series]]:
    return (
        (chain, series) for chain in chains for series in chain.series if series.kind.is_version_of(observable.kind)
    )


def _version(observable: OwnObservable, chains: Sequence[StoredChain]) -> Version:
    """The stored version that the function continues, or a new one."""
    stored = sorted(_stored(observable, chains), key=lambda pair: pair[1].chosen)
    now = max([time.time(), *(series.chosen + 1e-3 for _, series in stored)])  # the hosts' clocks may differ
    codes = dict.fromkeys(series.kind.code or "" for _, series in reversed(stored))
    alike = [code for code in codes if code.partition("+")[0] in observable.fingerprints]
    for code in alike:
        sample = _sample([_probes(chain, series) for chain, series in stored if series.kind.code == code])
        verdicts = {_verdict(observable, probe) for probe in sample} - {"unreadable"}
        if "random" in verdicts:
            _log.warning(
                "the observable %s gives two values for one field, so an edit can only be seen in its code. "
                "Seed its random numbers with field.step.",
                observable.name,
            )
        if verdicts == {"same"} or (code == alike[0] and ("random" in verdicts or not verdicts)):
            return Version(code, now)
    return Version(observable.fingerprints[0] + (f"+{secrets.token_hex(4)}" if alike else ""), now)


def settle_versions(
    ranks: Communicator, users: Sequence[OwnObservable], chains: Callable[[], Sequence[StoredChain]]
) -> None:
    """Give each function its version. Collective; `chains` is called on rank 0."""

    def versions() -> list[Version]:
        stored = chains() if users else ()
        return [_version(observable, stored) for observable in users]

    for observable, version in zip(users, ranks.on_root(versions), strict=True):
        observable.version = version


def mended_code(observable: OwnObservable, chain: StoredChain) -> str | None:
    """A function that failed has to be edited. If it gives every value of its last version again, that one's code."""
    earlier = [series for series in chain.history.series if series.kind.is_version_of(observable.kind)]
    if not earlier or earlier[-1].kind == observable.kind:
        return None
    probes = _probes(chain, earlier[-1])
    is_checked = len(probes) == len(earlier[-1].table["step"]) <= _MOST_RECHECKED
    is_same = is_checked and all(_verdict(observable, probe) == "same" for probe in probes)
    return earlier[-1].kind.code if is_same else None
