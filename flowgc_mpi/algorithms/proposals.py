"""Level 0: flow proposals for a batch of domains.

Domains are arranged as (R, places, members): each place of each replica has its own random numbers.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from flowgc_mpi.algorithms.domains import Domains
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.backend.cuda import CudaBackend
from flowgc_mpi.flows.device_tree import DeviceTree
from flowgc_mpi.flows.samplers import CompiledTree, Sampler
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.geometry import as_pair
from flowgc_mpi.parallel.streams import StreamBatch

if TYPE_CHECKING:
    from flowgc_mpi.flows.base import Flow

_PROPOSALS_AT_ONCE = 8  # for each domain; it fixes the order of the random numbers


def _samplers(flow: Flow | TreePlan, backend: Backend, old_rounding: Sequence[bool]) -> list[Sampler]:
    """One sampler for all the replicas, or one for each."""
    if any(old_rounding) != all(old_rounding):
        return [sampler for old in old_rounding for sampler in _samplers(copy.deepcopy(flow), backend, [old])]
    if isinstance(flow, TreePlan) and not old_rounding[0]:
        count = len(old_rounding)
        return [DeviceTree(flow, count, backend) if isinstance(backend, CudaBackend) else CompiledTree(flow, count)]
    from flowgc_mpi.flows.torch_samplers import torch_samplers  # Torch takes seconds to load

    return torch_samplers(flow, backend, len(old_rounding), batch_networks=not old_rounding[0])


class Proposer:
    """Each replica tunes its own flow. `old_rounding` says for each whether its chain is one of release 0.2 or before.

    Those ran every flow in Torch, a network for one replica at a time. They go on so, since a last bit changes a chain.
    """

    def __init__(self, flow: Flow | TreePlan, backend: Backend, old_rounding: Sequence[bool] = (False,)) -> None:
        self.backend, self.extents = backend, as_pair(flow.domain)
        self._samplers = _samplers(flow, backend, old_rounding)

    def retarget(self, replica: int, beta: float) -> None:
        if len(self._samplers) == 1:
            self._samplers[0].retarget(replica, beta)
        else:
            self._samplers[replica].retarget(0, beta)

    def _ask(self, question: Callable[..., tuple[Array, ...]], *inputs: Array) -> list[Array]:
        """question(sampler, *inputs), for inputs (R, ..., 2, l, l). The results have the same leading axes."""
        shape, square = inputs[0].shape[:-3], inputs[0].shape[-3:]
        shares = [array.reshape(len(self._samplers), -1, *square) for array in inputs]
        answers = [question(sampler, *(share[k] for share in shares)) for k, sampler in enumerate(self._samplers)]
        results = answers[0] if len(answers) == 1 else map(self.backend.xp.concatenate, zip(*answers, strict=True))
        return [result.reshape(shape + result.shape[1:]) for result in results]

    def present(self, links: Array) -> Domains:
        """The domains with the links (R, places, members, 2, l, l). ln q is computed anew, since a shift changes it."""
        return Domains(links, *self._ask(lambda sampler, part: sampler.weigh(part), links))

    def draw(self, links: Array, streams: StreamBatch, count: int) -> Domains:
        """`count` proposals for each domain, as (R, count, places, members, ...)."""
        noise = self.backend.xp.asarray(np.ascontiguousarray(streams.uniform(count, *links.shape[2:]).swapaxes(1, 2)))
        frozen = links[:, None].repeat(count, 1)
        return Domains(*self._ask(lambda sampler, *parts: sampler.propose(*parts), frozen, noise))

    def batches(self, links: Array, streams: StreamBatch, count: int) -> Iterator[Domains]:
        """`count` proposals in all. Since the boundaries are frozen, they can be drawn ahead."""
        for first in range(0, count, _PROPOSALS_AT_ONCE):
            yield self.draw(links, streams, min(_PROPOSALS_AT_ONCE, count - first))
