"""Level 0: flow proposals for a batch of domains. Arrays go to Torch and back without a copy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.streams import Purpose, StreamBatch, Streams

_PROPOSALS_AT_ONCE = 8  # for each domain; it fixes the order of the random numbers
_CPU_BATCH = 1024  # domains that go through a flow together, which keeps its arrays in the cache


class Domains(NamedTuple):
    """Domains with their links (..., 2, l, l), their g = Σ cos θ_P (...) and their ln q (...)."""

    links: Array
    g: Array
    log_q: Array


def random_shift(streams: Streams, period: Pair) -> Pair:
    """The shift before a step. Beyond `period`, the pattern of what is updated repeats."""
    first, second = streams.generator(Purpose.SHIFT).integers(period).tolist()
    return first, second


class Proposer:
    def __init__(self, flow: Flow, backend: Backend) -> None:
        self.backend, self.domain = backend, flow.domain
        self.flow = flow.to(backend.to_torch(backend.xp.zeros(1)).device)
        self._batch = _CPU_BATCH if backend.name == "cpu" else 64 * _CPU_BATCH

    def _domains(self, links: torch.Tensor, log_q: torch.Tensor, shape: tuple[int, ...]) -> Domains:
        g = inner_plaquettes(links).cos().sum((1, 2))
        parts = (links.reshape(*shape, *links.shape[1:]), g.reshape(shape), log_q.reshape(shape))
        return Domains(*map(self.backend.from_torch, parts))

    @torch.inference_mode()
    def present(self, links: Array) -> Domains:
        """The domains with the links (groups, members, 2, l, l). ln q is computed anew, since a shift changes it."""
        tensor = self.backend.to_torch(links).flatten(0, 1)
        log_q = torch.cat([self.flow.log_prob(part) for part in tensor.split(self._batch)])
        return self._domains(tensor, log_q, links.shape[:2])

    @torch.inference_mode()
    def draw(self, links: Array, streams: StreamBatch, count: int) -> Domains:
        """`count` proposals for each domain, as (count, groups, members, ...). Each group has its own stream."""
        noise = self.backend.xp.asarray(np.ascontiguousarray(streams.uniform(count, *links.shape[1:]).swapaxes(0, 1)))
        noises = self.backend.to_torch(noise).flatten(0, 2).split(self._batch)
        frozen = self.backend.to_torch(links).flatten(0, 1).repeat(count, 1, 1, 1).split(self._batch)
        proposals, log_q = zip(*map(self.flow.propose, frozen, noises), strict=True)
        return self._domains(torch.cat(proposals), torch.cat(log_q), (count, *links.shape[:2]))

    def stream(self, links: Array, streams: StreamBatch, count: int) -> Iterator[Domains]:
        """`count` proposals, one by one. Since the boundaries are frozen, they can be drawn ahead in batches."""
        for first in range(0, count, _PROPOSALS_AT_ONCE):
            batch = self.draw(links, streams, min(_PROPOSALS_AT_ONCE, count - first))
            for index in range(len(batch.g)):
                yield Domains(batch.links[index], batch.g[index], batch.log_q[index])
