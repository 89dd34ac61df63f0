"""The interface between a flow and the sampler."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from flowgc_mpi.flows.masks import free_links
from flowgc_mpi.lattice.gauge import wrap
from flowgc_mpi.lattice.geometry import Pair


class Flow(torch.nn.Module):
    """A bijection of the free links of an l×l domain, given the frozen ones. The prior of the free links is uniform.

    A subclass writes `forward` and `inverse`. Links are float64 angles of shape (B, 2, l, l). Densities are relative
    to the uniform one, so the identity has ln q = 0.

    Args:
        domain: the side l of the domain

    Example:
        >>> class Uniform(flowgc_mpi.Flow):
        ...     def forward(self, links):
        ...         return links, links.new_zeros(len(links))
        ...
        ...     inverse = forward
        >>> parameters = flowgc_mpi.Parameters(size=16, beta=0.5, m0=0.1, flow=Uniform(4))
    """

    domain: Any  # a side. Only the tree flow also takes two extents.
    free: Tensor
    n1 = 1  # the number of level-1 steps, unless the run sets it

    def __init__(self, domain: int | Pair) -> None:
        super().__init__()
        self.domain = domain
        self.register_buffer("free", torch.from_numpy(free_links(domain)), persistent=False)

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        """Map a draw from the prior to a proposal. Also return ln|det ∂out/∂in|, (B,)."""
        raise NotImplementedError

    def inverse(self, links: Tensor) -> tuple[Tensor, Tensor]:
        """Map a proposal back to the prior. Also return ln|det ∂out/∂in| of this inverse map, (B,)."""
        raise NotImplementedError

    def propose(self, links: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """New links inside the frozen ones of `links`, and their ln q. `noise` is uniform in [0, 1), shaped alike."""
        proposal, log_jacobian = self(torch.where(self.free, (2 * noise - 1) * math.pi, links))
        return torch.where(self.free, wrap(proposal), proposal), -log_jacobian

    def log_prob(self, links: Tensor) -> Tensor:
        """ln q of the links, (B,)."""
        return self.inverse(links)[1]

    def retarget(self, beta: float) -> None:
        """Hear that level 1 now samples at this coupling. A flow that cannot follow ignores it."""

    def identity(self) -> str:
        """What a run records of its flow, and compares when it resumes."""
        digest = hashlib.sha256()
        for name, tensor in sorted(self.state_dict().items()):
            digest.update(name.encode() + tensor.detach().cpu().double().numpy().tobytes())
        return f"{type(self).__name__}:{digest.hexdigest()[:16]}"
