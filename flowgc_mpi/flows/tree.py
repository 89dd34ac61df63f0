"""The `tree` flow of `tree_plan.py` as a Torch module, for GPUs, gradients and users' own code."""

from __future__ import annotations

import math
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from flowgc_mpi.flows import tree_kernel
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.spline import TURN, Splines
from flowgc_mpi.flows.tree_plan import FLUXES, TreePlan
from flowgc_mpi.lattice.gauge import inner_plaquettes, wrap
from flowgc_mpi.lattice.geometry import Pair


def _total(terms: Tensor) -> Tensor:
    """The sum of (terms, B) for each domain, with the same rounding wherever it stands in the batch."""
    return terms.T.contiguous().sum(1)


class TreeFlow(Flow):
    """The flow that needs no training: it splits a domain's flux in halves, down to the plaquettes.

    Args:
        domain: the side l of the domain, or its two extents
        beta: the coupling of the pure gauge theory that it samples
        knots: the knots of each spline. By default they grow with β·l, so that the splines' error stays the same.

    Example:
        >>> links = torch.zeros(1, 2, 8, 8, dtype=torch.float64)
        >>> proposal, log_q = flowgc_mpi.TreeFlow(8, beta=3.0).propose(links, torch.rand_like(links))
    """

    plaquettes: Tensor  # these six are the plan's `Geometry`
    crossed: Tensor
    signs: Tensor
    cuts: Tensor
    first_rows: Tensor
    shares: Tensor
    density: Tensor  # the tables of the splines
    mass: Tensor
    search: Tensor  # all the masses in one ascending list

    def __init__(self, domain: int | Pair, beta: float, knots: int | None = None) -> None:
        super().__init__(domain)
        self._plan = TreePlan(domain, beta, knots)
        self.knots = self._plan.knots
        self._default = knots is None and type(self) is TreeFlow
        for name, values in self._plan.geometry._asdict().items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.beta = math.nan
        self.retarget(beta)

    def _tables(self, beta: float) -> tuple[Tensor, Tensor, Tensor]:
        density, mass = self._plan.splines(beta, torch)
        # Lifting row r by r turns makes all masses one ascending list, which a single search serves.
        lifts = TURN * torch.arange(len(mass), dtype=torch.float64)[:, None]
        return density, mass, (mass + lifts)[:, :-1].flatten()

    def retarget(self, beta: float) -> None:
        if beta != self.beta:
            self.beta = beta
            for name, values in zip(("density", "mass", "search"), self._tables(beta), strict=True):
                self.register_buffer(name, values.to(self.free.device), persistent=False)

    def identity(self) -> str:
        return "tree" if self._default else f"{type(self).__name__}:{self.knots}"

    def _kernel_tables(self, *inputs: Tensor) -> tree_kernel.Tables | None:
        """The kernel's tables, or None where it cannot stand in: for a subclass, on a GPU, or for gradients."""
        plain = all(type(x) is Tensor and x.is_cpu and x.dtype == torch.float64 and not x.requires_grad for x in inputs)
        if not plain or type(self) not in (TreeFlow, TreeFlows) or inputs[0].shape[1:] != self.free.shape:
            return None
        rows = (-1, len(self._plan.kinds) * (FLUXES + 1), self.knots + 1)
        return tree_kernel.Tables(*self._plan.geometry, *(t.numpy().reshape(rows) for t in (self.density, self.mass)))

    def propose(self, links: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        if links.shape != noise.shape or (tables := self._kernel_tables(links, noise)) is None:
            return super().propose(links, noise)
        arrays = (links.contiguous().numpy(), noise.contiguous().numpy())
        new, log_q = tree_kernel.propose(tables, self._plan, *arrays, lambda x: torch.from_numpy(x).sqrt_())
        return torch.from_numpy(new), torch.from_numpy(log_q)

    def log_prob(self, links: Tensor) -> Tensor:
        if (tables := self._kernel_tables(links)) is None:
            return super().log_prob(links)
        return torch.from_numpy(tree_kernel.log_prob(tables, links.contiguous().numpy()))

    def _fluxes(self, links: Tensor) -> Tensor:
        """C_0 … C_n, (n + 1, B)."""
        angles = inner_plaquettes(links).flatten(1).index_select(1, self.plaquettes)
        return torch.nn.functional.pad(angles.cumsum(1), (1, 0)).T.contiguous()

    def _moved(self, links: Tensor, change: Tensor) -> Tensor:
        return links.flatten(1).index_add(1, self.crossed, change[1:-1].T * self.signs).view(links.shape)

    def _rows(self, rows: Tensor) -> Tensor:
        """The places of one table's splines (cuts, B) among all that this flow has."""
        return rows

    def _knots_below(self, rows: Tensor, mass: Tensor) -> Tensor:
        """How many knots of its table lie below each mass, counting those of all the rows before."""
        return torch.searchsorted(self.search, mass + TURN * rows.double(), right=True)

    @staticmethod
    def _condition(fluxes: Tensor, cuts: Tensor, first_rows: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The spline of each cut, and the value of C at the spline's start.

        φ is rounded to the table. The remainder is shared between the two parts, as it would be for Gaussians.
        """
        start = fluxes.index_select(0, cuts[0])
        flux = wrap(fluxes.index_select(0, cuts[2]) - start) * (FLUXES / TURN)  # in steps of the table
        nearest = flux.detach().round()
        rows = nearest.long() + (first_rows + FLUXES // 2)
        remainder = (flux - nearest) * (shares * (TURN / FLUXES))
        return rows, start + remainder - math.pi

    def _quantile(self, rows: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The position in each spline that has `mass` below it, and ln density there."""
        below = self._knots_below(rows, mass.detach()) - rows * self.knots
        knot = (below - 1).clamp(0, self.knots - 1)
        in_table = self._rows(rows) * (self.knots + 1) + knot
        return Splines(self.density, self.mass).quantile(knot, in_table, mass)

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        before = self._fluxes(links)
        masses = before.remainder(TURN)  # each C_k of the prior is uniform, and serves as the random number of its cut
        fluxes, log_densities = before.clone(), []
        for first, last in pairwise(accumulate(self._plan.widths.tolist(), initial=0)):  # the cuts of each layer
            cuts, middles = self.cuts[:, first:last], self.cuts[1, first:last]
            rows, start = self._condition(fluxes, cuts, self.first_rows[first:last], self.shares[first:last])
            position, log_density = self._quantile(rows, masses.index_select(0, middles))
            fluxes.index_copy_(0, middles, start + position)
            log_densities.append(log_density)
        return self._moved(links, fluxes - before), -_total(torch.cat(log_densities))

    def inverse(self, links: Tensor) -> tuple[Tensor, Tensor]:
        fluxes = self._fluxes(links)
        rows, start = self._condition(fluxes, self.cuts, self.first_rows, self.shares)
        position = (fluxes.index_select(0, self.cuts[1]) - start).remainder(TURN)
        mass, log_density = Splines(self.density, self.mass).distribution(self._rows(rows), position)
        return self._moved(links, fluxes.index_copy(0, self.cuts[1], mass) - fluxes), _total(log_density)


class TreeFlows(TreeFlow):
    """One tree flow for each of several replicas. A batch has equally many domains of each, replica by replica.

    Each gets the very numbers that its own `TreeFlow` would give.
    """

    def __init__(self, flow: TreeFlow, replicas: int) -> None:
        super().__init__(flow.domain, flow.beta, flow.knots)
        self.to(flow.free.device)
        self._betas = [flow.beta] * replicas
        self.density, self.mass, self.search = (
            table.repeat(replicas, 1) for table in (flow.density, flow.mass, flow.search)
        )

    def retarget_one(self, replica: int, beta: float) -> None:
        if beta != self._betas[replica]:
            self._betas[replica] = beta
            for tables, new in zip((self.density, self.mass, self.search), self._tables(beta), strict=True):
                tables.view(len(self._betas), -1)[replica] = new.flatten().to(tables.device)

    def _rows(self, rows: Tensor) -> Tensor:
        count = len(self._betas)
        firsts = torch.arange(count, device=rows.device)[:, None] * (len(self.mass) // count)
        return (rows.unflatten(1, (count, -1)) + firsts).flatten(1)

    def _knots_below(self, rows: Tensor, mass: Tensor) -> Tensor:
        lifted = (mass + TURN * rows.double()).T.contiguous().view(len(self._betas), -1)
        return torch.searchsorted(self.search, lifted, right=True).view(-1, len(rows)).T
