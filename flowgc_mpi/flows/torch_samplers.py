"""Torch flows as samplers. Arrays go to Torch and back without a copy."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.coupling import CouplingFlow
from flowgc_mpi.flows.samplers import Sampler
from flowgc_mpi.flows.tree import TreeFlow, TreeFlows
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.gauge import inner_plaquettes

_CPU_BATCH = 1024  # domains that go through a network together, which keeps its arrays in the cache
_ALIGNMENT = 8  # numbers in 64 bytes
_WHOLE_VECTORS = 16  # the numbers that Torch's loops take at once with AVX-512


class TorchSampler(Sampler):
    """The flow of one replica."""

    def __init__(self, flow: Flow, backend: Backend) -> None:
        self._flow, self._backend = flow, backend
        self._batch = _CPU_BATCH if backend.name == "cpu" else 64 * _CPU_BATCH

    def retarget(self, replica: int, beta: float) -> None:
        self._flow.retarget(beta)

    def _through_flow(self, call: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> Sequence[Tensor]:
        if type(self._flow) in (TreeFlow, TreeFlows) or len(inputs[0]) <= self._batch:
            return call(*inputs)
        batches = zip(*(tensor.split(self._batch) for tensor in inputs), strict=True)
        return [torch.cat(parts) for parts in zip(*(call(*batch) for batch in batches), strict=True)]

    def _plaquette_sums(self, links: Tensor) -> Array:
        return self._backend.from_torch(inner_plaquettes(links).cos().sum((-2, -1)))

    @torch.inference_mode()
    def weigh(self, links: Array) -> tuple[Array, Array]:
        tensor = self._backend.to_torch(links)
        (log_q,) = self._through_flow(lambda part: (self._flow.log_prob(part),), tensor)
        return self._plaquette_sums(tensor), self._backend.from_torch(log_q)

    @torch.inference_mode()
    def propose(self, links: Array, noise: Array) -> tuple[Array, Array, Array]:
        new, log_q = self._through_flow(self._flow.propose, *map(self._backend.to_torch, (links, noise)))
        return self._backend.from_torch(new), self._plaquette_sums(new), self._backend.from_torch(log_q)


class _Trees(TorchSampler):
    """The tree flows of all replicas."""

    _flow: TreeFlows

    def retarget(self, replica: int, beta: float) -> None:
        self._flow.retarget_one(replica, beta)


class _Network(TorchSampler):
    """One coupling flow for all replicas.

    A domain's last bits must not depend on the other replicas. BLAS rounds by the alignment of its image, and Torch
    rounds the end of a vector loop in another way. So blank domains fill each replica up to the next aligned place,
    which the default widths never need, and the batch up to whole vectors.
    """

    def __init__(self, flow: CouplingFlow, backend: Backend, replicas: int) -> None:
        super().__init__(flow, backend)
        self._replicas, self._aligned = replicas, _ALIGNMENT // math.gcd(_ALIGNMENT, *flow.architecture.hidden)

    def _through_flow(self, call: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> Sequence[Tensor]:
        shares = [_filled(tensor.unflatten(0, (self._replicas, -1)), 1, self._aligned) for tensor in inputs]
        results = super()._through_flow(call, *(_filled(share.flatten(0, 1), 0, _WHOLE_VECTORS) for share in shares))
        shape, own = shares[0].shape[:2], len(inputs[0]) // self._replicas
        return [result[: shape.numel()].unflatten(0, shape)[:, :own].flatten(0, 1) for result in results]


def _filled(tensor: Tensor, axis: int, multiple: int) -> Tensor:
    """The tensor with zeros behind, up to a length along the axis that is a multiple."""
    missing = -tensor.shape[axis] % multiple
    return torch.nn.functional.pad(tensor, (0, 0) * (tensor.ndim - axis - 1) + (0, missing)) if missing else tensor


def torch_samplers(flow: Flow | TreePlan, backend: Backend, replicas: int, batch_networks: bool) -> list[Sampler]:
    """One sampler for all the replicas, or one for each. Users' flows take them in turn, since each may be tuned."""
    if isinstance(flow, TreePlan):
        flow = TreeFlow(flow.domain, flow.beta, flow.knots)
    flow = flow.to(backend.to_torch(backend.xp.zeros(1)).device)
    if type(flow) is TreeFlow and replicas > 1:
        return [_Trees(TreeFlows(flow, replicas), backend)]
    if type(flow) is CouplingFlow and batch_networks:
        return [_Network(flow, backend, replicas)]
    follows = type(flow).retarget is not Flow.retarget
    return [TorchSampler(copy.deepcopy(flow) if follows and replicas > 1 else flow, backend) for _ in range(replicas)]
