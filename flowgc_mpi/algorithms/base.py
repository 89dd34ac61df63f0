"""What all algorithms share: the state of the chain, the `step` interface, and the record of Metropolis tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.streams import Streams

GLOBAL = "level4"  # the name of every algorithm's outermost test

Batch = TypeVar("Batch", bound=tuple)


class State(NamedTuple):
    links: Array  # this rank's tile, (2, T0, T1)
    log_det: complex


class Tally:
    """The Metropolis tests of one step, by name. Local tests stay on the device until `columns` sums them."""

    def __init__(self, lattice: Lattice, names: Sequence[str]) -> None:
        self._lattice = lattice
        self._batches: dict[str, list[tuple[Array, Array]]] = {name: [] for name in names}
        self._sums = {name: np.zeros(4) for name in names}

    def test(self, name: str, change: Array, threshold: Array) -> Array:
        """Accept each change ΔF of a batch with probability min(1, exp ΔF); a threshold is ln of a uniform number."""
        accept = change >= threshold
        self._batches[name].append((change.ravel(), accept.ravel()))
        return accept

    def test_one(self, name: str, change: float, threshold: float) -> bool:
        """The same for one number on the host."""
        accept = bool(change >= threshold)
        self.record(name, change, accept)
        return accept

    def record(self, name: str, change: float, accept: bool) -> None:
        self._sums[name] += (1.0, accept, change, change * change)

    def test_global(self, name: str, change: float, generator: np.random.Generator) -> bool:
        """A test that every rank makes alike."""
        return self.test_one(name, change, np.log1p(-generator.random()))

    def columns(self) -> dict[str, float]:
        """The acceptance, ⟨ΔF⟩ and ⟨ΔF²⟩ of each test, or NaN if none was made. Collective."""
        backend, xp = self._lattice.backend, self._lattice.backend.xp
        sums = np.array(list(self._sums.values()))
        for row, batches in zip(sums, self._batches.values(), strict=True):
            if batches:
                change, accept = (xp.concatenate(parts) for parts in zip(*batches, strict=True))
                row += (len(change), *backend.to_host(xp.stack([1.0 * accept, change, change * change]).sum(axis=1)))
        columns = {}
        for name, (count, *totals) in zip(self._sums, self._lattice.comm.sum(sums), strict=True):
            if not np.isfinite(totals).all():
                raise NumericalError(
                    f"a weight in the {name} test is not finite: the flow failed, or a matrix is singular"
                )
            for prefix, total in zip(("acceptance", "delta", "delta_squared"), totals, strict=True):
                columns[f"{prefix}_{name}"] = total / count if count else np.nan
        return columns


def choose(xp: Any, accept: Array, new: Batch, old: Batch) -> Batch:
    """`new` where accepted and `old` elsewhere, for named tuples of arrays whose leading axes are those of `accept`."""

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if isinstance(a, tuple):
            return choose(xp, accept, a, b)
        if isinstance(a, bytes):
            return a
        return xp.where(accept.reshape(accept.shape + (1,) * (a.ndim - accept.ndim)), a, b)

    return type(new)(*map(pick, new, old))


class Tunable:
    """Something that thermalisation tunes and a checkpoint stores. By default it passes each call on to its parts."""

    parts: Sequence[Tunable] = ()

    def adapt(self, done: int, total: int) -> None:
        """Tune after `done` of `total` thermalisation steps. Collective."""
        for part in self.parts:
            part.adapt(done, total)

    def settings(self) -> dict[str, Any]:
        """What was tuned, as JSON values."""
        return {name: value for part in self.parts for name, value in part.settings().items()}

    def statistics(self) -> dict[str, Any]:
        """What was collected for further tuning, as JSON values."""
        return {name: value for part in self.parts for name, value in part.statistics().items()}

    def restore(self, settings: dict[str, Any], statistics: dict[str, Any]) -> None:
        """Continue from what `settings` and `statistics` returned."""
        for part in self.parts:
            part.restore(settings, statistics)


class Algorithm(Tunable, ABC):
    """A Markov step that leaves exp(β g)·(det D)² invariant. `tests` names its Metropolis tests."""

    tests: tuple[str, ...]

    @abstractmethod
    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        """The next state. With `tuning`, also collect what `adapt` needs. Collective."""


class Mixture(Algorithm):
    """Several algorithms in turn, each in the steps whose number is a multiple of its interval."""

    def __init__(self, schedule: Sequence[tuple[Algorithm, int]]) -> None:
        self.schedule, self.parts = schedule, [algorithm for algorithm, _ in schedule]
        self.tests = tuple(name for algorithm, _ in schedule for name in algorithm.tests)

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        for part, (algorithm, interval) in enumerate(self.schedule):
            if streams.step % interval == 0:
                state = algorithm.step(state, Streams(streams.seed, streams.step, part), tally, tuning)
        return state
