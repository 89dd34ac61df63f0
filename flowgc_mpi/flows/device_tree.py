"""The tree flow on a GPU: one launch of `backend/kernels/tree.cu` draws or weighs a whole batch of domains."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.cuda import CudaBackend
from flowgc_mpi.flows.samplers import Sampler
from flowgc_mpi.flows.tree_plan import TreePlan

_TEAM = 64  # threads for one domain


class DeviceTree(Sampler):
    """The sampler that `CompiledTree` is on a CPU. Its splines are (replicas, 2, rows, knots + 1)."""

    def __init__(self, plan: TreePlan, replicas: int, backend: CudaBackend) -> None:
        self._plan, self._betas, self._backend = plan, [plan.beta] * replicas, backend
        self._splines = self._splines_at(plan.beta)[None].repeat(replicas, 0)
        cuts = plan.geometry
        shape = (*plan.free.shape[1:], len(plan.widths), plan.knots, self._splines.shape[2])
        integers = (cuts.plaquettes, cuts.crossed, cuts.cuts, cuts.first_rows, plan.free, plan.widths)
        self._geometry = [
            backend.xp.asarray(np.concatenate([np.ravel(part) for part in parts]).astype(kind))
            for parts, kind in ((shape, np.int32), (integers, np.int32), ((cuts.signs, cuts.shares), float))
        ]

    def _splines_at(self, beta: float) -> Array:
        return self._backend.xp.asarray(np.array(self._plan.splines(beta, np)))

    def retarget(self, replica: int, beta: float) -> None:
        if beta != self._betas[replica]:
            self._betas[replica] = beta
            self._splines[replica] = self._splines_at(beta)

    def _launch(self, kernel: str, *domains: Array) -> tuple[Array, Array]:
        """g and ln q of the first of the batches of domains."""
        xp, count = self._backend.xp, len(domains[0])
        g, log_q = xp.empty(count), xp.empty(count)
        scratch = xp.empty((count, 3, len(self._plan.geometry.plaquettes) + 1))
        flow = (*self._geometry, self._splines, len(self._betas))
        self._backend.launch(kernel, (count,), (_TEAM,), g, log_q, scratch, *domains, *flow)
        return g, log_q

    def weigh(self, links: Array) -> tuple[Array, Array]:
        return self._launch("tree_weigh", links)

    def propose(self, links: Array, noise: Array) -> tuple[Array, Array, Array]:
        new = self._backend.xp.empty(links.shape)
        return new, *self._launch("tree_propose", new, links, noise)
