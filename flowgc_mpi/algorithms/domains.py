"""Domains, and the random shift that moves their frozen boundaries from step to step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import paste_each
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.streams import Purpose, Streams


class Domains(NamedTuple):
    """Domains with their links (..., 2, l, l), their g = Σ cos θ_P (...) and their ln q (...)."""

    links: Array
    g: Array
    log_q: Array

    def as_blocks(self, side: int) -> Array:
        """The links (..., 2, side, side) of the blocks that the domains along the last axis make up."""
        blocks = paste_each(self.links.reshape(-1, *self.links.shape[-3:]), (side, side))
        return blocks.reshape(*self.g.shape[:-1], 2, side, side)

    def one_by_one(self) -> Iterator[Domains]:
        """The single proposals among several (R, proposals, ...)."""
        for index in range(self.g.shape[1]):
            yield Domains(self.links[:, index], self.g[:, index], self.log_q[:, index])


def random_shifts(streams: Sequence[Streams], period: Pair) -> np.ndarray:
    """The shift of each replica before a step, (R, 2). Beyond `period`, the pattern of what is updated repeats."""
    generators = (stream.generator(Purpose.SHIFT) for stream in streams)
    return np.array([(generator.integers(period[0]), generator.integers(period[1])) for generator in generators])
