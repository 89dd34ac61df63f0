"""What all algorithms share: the state of a batch of replicas, and the `step` interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flowgc_mpi.algorithms.determinants import Determinants
from flowgc_mpi.algorithms.tally import Tally
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.records import TunedSettings, TuningStatistics

Batch = TypeVar("Batch", bound=tuple)


class State(NamedTuple):
    """R replicas, which are stepped together and know nothing of each other."""

    links: Array  # this rank's patches, (R, 2, T0, T1)
    log_det: np.ndarray  # complex, (R, masses), on the host

    def of(self, replica: int) -> State:
        return State(self.links[replica : replica + 1], self.log_det[replica : replica + 1])

    def after_test(self, lattice: Lattice, accept: np.ndarray, proposal: State) -> State:
        """The proposal for the replicas that accept it, and this state for the others."""
        if accept.all() or not accept.any():
            return proposal if accept.all() else self
        links = lattice.backend.xp.where(
            lattice.backend.xp.asarray(accept[:, None, None, None]), proposal.links, self.links
        )
        return State(links, np.where(accept[:, None], proposal.log_det, self.log_det))


class Step(NamedTuple):
    """One step of each replica: its random numbers, whether it collects samples for tuning, its tests, and ln det D."""

    streams: Sequence[Streams]
    tuning: Sequence[bool]
    tally: Tally
    determinants: Determinants

    def of(self, replica: int) -> Step:
        return Step(
            [self.streams[replica]], [self.tuning[replica]], self.tally.of(replica), self.determinants.of(replica)
        )

    def generators(self, purpose: Purpose, place: int = 0) -> list[np.random.Generator]:
        return [streams.generator(purpose, place) for streams in self.streams]


def _merged(new: Any, old: Any, merge: Callable[[Array, Array], Any]) -> Any:
    """The named tuple with merge(new, old) in place of each array in which the two differ."""
    if new is old or isinstance(new, bytes):
        return new
    if isinstance(new, tuple):
        return type(new)(*[_merged(a, b, merge) for a, b in zip(new, old, strict=True)])
    return merge(new, old)


def choose(backend: Backend, accept: Array, new: Batch, old: Batch) -> Batch:
    """`new` where accepted and `old` elsewhere, for named tuples of arrays whose leading axes are those of `accept`."""
    if backend.xp is np:  # a GPU would have to wait for the count
        count = np.count_nonzero(accept)
        if count in (0, accept.size):
            return new if count else old
        return _merged(new, old, lambda *pair: backend.where_each(accept, [pair])[0])
    pairs: list[tuple[Array, Array]] = []  # all in one launch
    _merged(new, old, lambda *pair: pairs.append(pair))
    chosen = iter(backend.where_each(accept, pairs))
    return _merged(new, old, lambda *_: next(chosen))


class Tuner(ABC):
    """Something of one replica that thermalisation tunes and a checkpoint stores."""

    def adapt(self, done: int, total: int) -> None:  # noqa: B027
        """Tune after `done` of `total` thermalisation steps."""

    @abstractmethod
    def settings(self) -> TunedSettings:
        """What was tuned, as JSON values."""

    @abstractmethod
    def statistics(self) -> TuningStatistics:
        """What was collected for further tuning, as JSON values."""

    @abstractmethod
    def restore(self, settings: TunedSettings, statistics: TuningStatistics) -> None:
        """Continue from what `settings` and `statistics` returned."""


class Algorithm(ABC):
    """A Markov step that leaves the modulus of the theory's weight invariant. `tests` names its Metropolis tests."""

    tests: tuple[str, ...]

    @abstractmethod
    def step(self, state: State, step: Step) -> State:
        """The next state. Collective."""

    def tuners(self, replica: int) -> list[Tuner]:
        return []


class InTurn(Algorithm):
    """Algorithms that step one replica each. They act in the steps whose number is a multiple of `interval`."""

    def __init__(self, lattice: Lattice, algorithms: Sequence[Algorithm], interval: int = 1) -> None:
        self._xp = lattice.backend.xp
        self._algorithms = algorithms
        self._interval = interval
        self.tests = algorithms[0].tests

    def step(self, state: State, step: Step) -> State:
        states = [state.of(replica) for replica in range(len(self._algorithms))]
        for replica, algorithm in enumerate(self._algorithms):
            if step.streams[replica].step % self._interval == 0:
                states[replica] = algorithm.step(states[replica], step.of(replica))
        links, log_dets = zip(*states, strict=True)
        return State(self._xp.concatenate(links), np.concatenate(log_dets))

    def tuners(self, replica: int) -> list[Tuner]:
        return self._algorithms[replica].tuners(0)


class Mixture(Algorithm):
    """Several algorithms, one after the other. Each has random numbers of its own."""

    def __init__(self, parts: Sequence[Algorithm]) -> None:
        self.parts = parts
        self.tests = tuple(name for part in parts for name in part.tests)

    def step(self, state: State, step: Step) -> State:
        for number, part in enumerate(self.parts):
            streams = [Streams(stream.seed, stream.step, number) for stream in step.streams]
            state = part.step(state, step._replace(streams=streams))
        return state

    def tuners(self, replica: int) -> list[Tuner]:
        return [tuner for part in self.parts for tuner in part.tuners(replica)]
