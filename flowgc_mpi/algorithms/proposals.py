"""Level 0: flow proposals for a batch of domains. Arrays go to Torch and back without a copy.

Domains are arranged as (R, places, members): each place of each replica has its own random numbers.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from flowgc_mpi.algorithms.domains import Domains
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.tree import TreeFlow, TreeFlows
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.parallel.streams import StreamBatch

_PROPOSALS_AT_ONCE = 8  # for each domain; it fixes the order of the random numbers
_CPU_BATCH = 1024  # domains that go through a network together, which keeps its arrays in the cache


class Proposer:
    """Each replica tunes its own flow. Tree flows serve all replicas in one call, and others take them in turn."""

    def __init__(self, flow: Flow, backend: Backend, replicas: int = 1) -> None:
        self.backend, self.domain = backend, flow.domain
        self._batch = _CPU_BATCH if backend.name == "cpu" else 64 * _CPU_BATCH
        flow = flow.to(backend.to_torch(backend.xp.zeros(1)).device)
        self._together = TreeFlows(flow, replicas) if type(flow) is TreeFlow and replicas > 1 else None
        follows = type(flow).retarget is not Flow.retarget and self._together is None
        self._flows = [copy.deepcopy(flow) if follows and replicas > 1 else flow for replica in range(replicas)]

    def retarget(self, replica: int, beta: float) -> None:
        if self._together is None:
            self._flows[replica].retarget(beta)
        else:
            self._together.retarget_one(replica, beta)

    def _through_flows(self, call: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> list[Tensor]:
        """call(flow, *inputs) in batches, for inputs and results (R, n, ...)."""

        def in_batches(flow: Flow, tensors: list[Tensor]) -> list[Tensor]:
            count = len(tensors[0])
            if type(flow) in (TreeFlow, TreeFlows) or tensors[0].shape[1] <= self._batch:
                return [part.unflatten(0, (count, -1)) for part in call(flow, *(t.flatten(0, 1) for t in tensors))]
            batches = zip(*(tensor[0].split(self._batch) for tensor in tensors), strict=True)
            return [torch.cat(parts)[None] for parts in zip(*(call(flow, *batch) for batch in batches), strict=True)]

        if self._together is not None:
            return in_batches(self._together, list(inputs))
        each = [in_batches(flow, [tensor[r : r + 1] for tensor in inputs]) for r, flow in enumerate(self._flows)]
        return each[0] if len(each) == 1 else [torch.cat(parts) for parts in zip(*each, strict=True)]

    def _domains(self, links: Tensor, log_q: Tensor, shape: tuple[int, ...]) -> Domains:
        g = inner_plaquettes(links).cos().sum((-2, -1))
        parts = (links.reshape(*shape, *links.shape[2:]), g.reshape(shape), log_q.reshape(shape))
        return Domains(*map(self.backend.from_torch, parts))

    @torch.inference_mode()
    def present(self, links: Array) -> Domains:
        """The domains with the links (R, places, members, 2, l, l). ln q is computed anew, since a shift changes it."""
        tensor = self.backend.to_torch(links).flatten(1, 2)
        (log_q,) = self._through_flows(lambda flow, part: (flow.log_prob(part),), tensor)
        return self._domains(tensor, log_q, links.shape[:3])

    @torch.inference_mode()
    def draw(self, links: Array, streams: StreamBatch, count: int) -> Domains:
        """`count` proposals for each domain, as (R, count, places, members, ...)."""
        uniform = np.ascontiguousarray(streams.uniform(count, *links.shape[2:]).swapaxes(1, 2))
        noise = self.backend.to_torch(self.backend.xp.asarray(uniform)).flatten(1, 3)
        frozen = self.backend.to_torch(links).flatten(1, 2).repeat(1, count, 1, 1, 1)
        proposals, log_q = self._through_flows(lambda flow, *parts: flow.propose(*parts), frozen, noise)
        return self._domains(proposals, log_q, uniform.shape[:4])

    def batches(self, links: Array, streams: StreamBatch, count: int) -> Iterator[Domains]:
        """`count` proposals in all. Since the boundaries are frozen, they can be drawn ahead."""
        for first in range(0, count, _PROPOSALS_AT_ONCE):
            yield self.draw(links, streams, min(_PROPOSALS_AT_ONCE, count - first))
