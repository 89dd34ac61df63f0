"""`measure_run`: the saved fields of a run. The ranks share out the fields, and join forces on large ones."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.allocator import keep_freed_memory
from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.edits.observables import Versions
from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.measurement.request import checked_options, fewest_groups, measured_quarks, measuring_lattice
from flowgc_mpi.observables.base import Observable, Request
from flowgc_mpi.observables.batches import fields_at_once, measure_fields
from flowgc_mpi.observables.select import built_in, users_own
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import MeasureOptions
from flowgc_mpi.parameters.options import keywords_of
from flowgc_mpi.paths import path_of
from flowgc_mpi.planning.forecast import window_side
from flowgc_mpi.plugins import keeping_folder, plugin_scope
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_field
from flowgc_mpi.storage.history import write_history
from flowgc_mpi.storage.lock import locked
from flowgc_mpi.storage.replicas import run_of, stored_chains, warn_of_lost_replicas
from flowgc_mpi.storage.saved import SavedField, StoredChain
from flowgc_mpi.tables import Series
from flowgc_mpi.theory import Quarks

if TYPE_CHECKING:
    from mpi4py import MPI

_SITES_A_RANK = 256**2  # a larger field is shared, to save memory
_WRITE_EVERY = 20.0  # seconds


class _Task(NamedTuple):
    """Some fields of one chain that all lack the same observables."""

    chain: int
    seed: int
    fields: list[SavedField]
    observables: tuple[int, ...]  # their places in the list

    @property
    def has_own_files(self) -> bool:
        return all(field.place is None for field in self.fields)


def _tasks(number: int, chain: StoredChain, observables: Sequence[Observable]) -> list[_Task]:
    fields = chain.present_fields()
    chain.check(fields)
    done: list[set[int]] = [set() for _ in observables]
    for series in chain.series:
        for steps, observable in zip(done, observables, strict=True):
            if series.kind == observable.kind:
                steps.update(series.table["step"][observable.satisfied(series.table)].tolist())
    for steps, observable in zip(done, observables, strict=True):
        # To go back to an earlier version of a channel, one field is measured again, which makes it the latest.
        versions = [one.kind for one in chain.series if one.kind[:2] == observable.kind[:2] and one.kind.code is None]
        if observable.chosen and versions[-1:] not in ([], [observable.kind]) and observable.kind.code is None:
            steps.difference_update(field.step for field in fields[:1])
    lacking: dict[tuple[int, ...], list[SavedField]] = {}
    for field in fields:
        missing = tuple(place for place, steps in enumerate(done) if field.step not in steps)
        if missing and field.step <= chain.history.last_step:  # one beyond the checkpoint may yet be made anew
            lacking.setdefault(missing, []).append(field)
    seed = chain.history.definition.seed or 0
    at_once = fields_at_once(math.prod(chain.history.definition.size))
    return [
        _Task(number, seed, waiting[first : first + at_once], missing)
        for missing, waiting in lacking.items()
        for first in range(0, len(waiting), at_once)
    ]


class _Ledger:
    """The chains of a run on rank 0, with what has been measured and is not yet written."""

    def __init__(self, out: Path, check_lock: Callable[[], None], versions: Versions) -> None:
        self.chains = stored_chains(out)
        warn_of_lost_replicas(out)
        self._check_lock = check_lock
        if not any(chain.folder.configs() or chain.folder.packs() for chain in self.chains):
            raise InputError(f"{out} has no saved fields; see --save-every")
        self.unwritten = {
            number: rows for number, chain in enumerate(self.chains) if (rows := versions.reinstated(chain))
        }
        self._written = time.monotonic()

    def links(self, task: _Task) -> np.ndarray | None:
        """The whole fields of a task, or None where each rank reads its own patches."""
        return None if task.has_own_files else np.concatenate(list(self.chains[task.chain].read(task.fields)))

    def write(self, wait: float = 0.0) -> None:
        if time.monotonic() - self._written >= wait:
            self._check_lock()
            for number in list(self.unwritten):
                chain = self.chains[number]
                chain.measured = chain.measured.extended({}, {}, self.unwritten.pop(number))
                atomic.remove_partials(chain.folder.path, "measurements.*")
                write_history(chain.folder.measurements, chain.measured)
            self._written = time.monotonic()


def _measure_task(
    lattice: Lattice, task: _Task, whole: np.ndarray | None, quarks: Quarks, observables: Sequence[Observable]
) -> Iterator[Series]:
    xp = lattice.backend.xp
    if task.has_own_files:
        links = xp.asarray(np.stack([read_field(lattice.comm, field.path, lattice.patch)[0] for field in task.fields]))
    else:
        links = xp.stack([lattice.scatter(None if whole is None else whole[k]) for k in range(len(task.fields))])
    streams = [Streams(task.seed, field.step) for field in task.fields]
    lacking = [observables[place] for place in task.observables]
    return (series for _, series in measure_fields(lattice, links, streams, quarks, lacking))


def _round(
    ranks: Communicator,
    lattice: Lattice,
    number: int,
    ledger: Any,
    tasks: list[_Task],
    what: tuple[Quarks, Sequence[Observable]],
) -> None:
    """Measure one task in each group. What was measured before a failure is kept."""
    is_busy = number < len(tasks)
    results: list[Series] = []
    leaders = ranks.gather(number if lattice.comm.is_root and is_busy else None)
    parcels: list[Any] = []
    ranks.on_root(lambda: parcels.extend(None if group is None else ledger.links(tasks[group]) for group in leaders))
    whole = ranks.scatter(parcels)
    failure = None
    try:
        ranks.on_all(lambda: results.extend(_measure_task(lattice, tasks[number], whole, *what) if is_busy else ()))
    except FlowgcError as error:
        failure = error
    for group, series in zip(leaders, ranks.gather(results if lattice.comm.is_root else []), strict=True):
        if group is not None:
            ledger.unwritten.setdefault(tasks[group].chain, []).extend(series)
    if failure:
        raise failure


@keywords_of(MeasureOptions)
def measure_run(
    out: str | os.PathLike[str],
    *,
    comm: MPI.Comm | None = None,
    on_field: Callable[[int, int], None] | None = None,
    **options: object,
) -> int:
    """Measure what the saved fields of a run still lack, for `analyze`. Collective.

    Args:
        out: the run's folder
        comm: the ranks that share the work; by default all that were launched
        on_field: is called on rank 0 with the number of fields that are done, and their total
        **options

    Returns:
        The number of fields that were measured.

    Example:
        >>> flowgc_mpi.measure_run("runs/first", m0=0.3)  # with a valence mass
    """
    ranks = world(comm)
    with ranks.abort_on_failure(), plugin_scope():
        wanted, path = checked_options("measure_run", ranks, options, out=out), path_of(out)
        definition = ranks.on_root(lambda: _common_definition(path))
        size, quarks = definition.size, measured_quarks(wanted, definition.quarks, definition.size)
        if ranks.is_root and not quarks.masses:
            logging.getLogger("flowgc").info("the run has no quarks. To measure valence quarks on it, give --m0.")
        request = Request(
            size, quarks, wanted, window_side(definition, quarks), definition.theory, len(ranks.node_ranks)
        )
        versions = ranks.on_all(lambda: Versions(users_own(request)))
        observables = [*ranks.on_all(lambda: built_in(request)), *versions.users]
        keep_freed_memory()
        with locked(ranks, run_of(path) / ".measure.lock") as check_lock:
            versions.settle(ranks, lambda: stored_chains(path))
            ledger: Any = None

            def plan() -> list[_Task]:
                nonlocal ledger
                ledger = _Ledger(path, check_lock, versions)
                return [task for k, chain in enumerate(ledger.chains) for task in _tasks(k, chain, observables)]

            tasks = ranks.on_root(plan)
            groups = min(ranks.size // math.ceil(math.prod(size) / _SITES_A_RANK), len(tasks))
            number, group = ranks.split(groups := max(groups, fewest_groups(ranks.size, size)))
            total, done = sum(len(task.fields) for task in tasks), count(1)
            with measuring_lattice(ranks, group, size, wanted.device) as lattice:
                try:
                    for first in range(0, len(tasks), groups):
                        _round(ranks, lattice, number, ledger, tasks[first : first + groups], (quarks, observables))
                        ranks.on_root(lambda: ledger.write(_WRITE_EVERY))
                        for _ in (field for task in tasks[first : first + groups] for field in task.fields):
                            if on_field and ranks.is_root:
                                with keeping_folder():
                                    on_field(next(done), total)
                except FlowgcError:
                    ranks.on_root(lambda: ledger.write())
                    raise
                ranks.on_root(lambda: ledger.write())
    return total


def _common_definition(out: Path) -> ChainDefinition:
    first, *others = (chain.history.definition for chain in stored_chains(out))
    if any((other.size, other.quarks) != (first.size, first.quarks) for other in others):
        raise InputError(f"the folders in {out} differ in size or quarks, so measure them one by one")
    return first
