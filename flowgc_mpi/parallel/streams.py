"""Counter-based random numbers, keyed by (seed, step, purpose, place) and never by rank.

The chain therefore does not depend on the rank count, and a checkpoint needs no generator state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


class Purpose(IntEnum):
    """What a stream is for. The numbers define the chain of a seed, so they never change."""

    START = 0
    SHIFT = 1
    LOCAL_UPDATE = 2
    GLOBAL_TEST = 3
    MOMENTA = 4
    PSEUDOFERMION = 5
    TRAJECTORY_TEST = 6
    WINDING = 7
    SCAN = 8
    SOURCE = 9
    TRAINING = 10
    INSTANTON = 11
    REPLICA = 12
    UPDATE = 13
    HOLONOMY = 14


class _Key(ISpawnableSeedSequence):
    """The seed of one stream. `Philox(key=…)` gathers entropy that it never uses, and takes three times as long."""

    def __init__(self, key: np.ndarray, counter: np.ndarray) -> None:
        self._key, self._counter = key, counter

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        """The source of child streams, which depend on all that names this stream and on nothing else."""
        words = np.concatenate([self._key, self._counter]).astype("<u8").view("<u4")
        return np.random.SeedSequence(words.tolist())

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        words = self._key.view(dtype)
        return words[:n_words] if n_words <= len(words) else self._sequence.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._sequence.spawn(n_children)


@dataclass(frozen=True)
class Streams:
    """The random numbers of one step. `part` tells apart repeats within a step."""

    seed: int
    step: int
    part: int = 0

    def generator(self, purpose: Purpose, place: int = 0) -> np.random.Generator:
        """The stream of one place, such as a block. Ranks that ask for the same one get the same numbers."""
        key = np.array([self.seed, self.step % 2**64], np.uint64)
        counter = np.array([0, place, purpose, self.part], np.uint64)
        return np.random.Generator(np.random.Philox(_Key(key, counter), counter=counter))  # type: ignore[arg-type]


def replica_seed(seed: int, replica: int) -> int:
    """Replica 0 has the run's seed. The others' are drawn from it, so they differ from those of any other run."""
    return int(Streams(seed, 0).generator(Purpose.REPLICA, replica).integers(2**63)) if replica else seed


@dataclass(frozen=True)
class StreamBatch:
    """One stream for each place of each replica. Draws have shape (replicas, places, *shape)."""

    generators: list[list[np.random.Generator]]

    @classmethod
    def of(cls, replicas: Sequence[Streams], purpose: Purpose, places: Sequence[int]) -> StreamBatch:
        return cls([[streams.generator(purpose, place) for place in places] for streams in replicas])

    def uniform(self, *shape: int) -> np.ndarray:
        values = np.empty((len(self.generators), len(self.generators[0]), *shape))
        for generators, rows in zip(self.generators, values, strict=True):
            for generator, row in zip(generators, rows, strict=True):
                generator.random(out=row)
        return values

    def normal(self, *shape: int) -> np.ndarray:
        return np.array([[generator.standard_normal(shape) for generator in row] for row in self.generators])

    def log_uniform(self, *shape: int) -> np.ndarray:
        """Thresholds of Metropolis tests: a change ΔF is accepted when it is at least its threshold."""
        return np.log1p(-self.uniform(*shape))
