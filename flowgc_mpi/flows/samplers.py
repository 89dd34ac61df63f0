"""What level 0 asks of a flow, in the back end's arrays, and the answer of the tree flow that needs no Torch."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.flows import tree_kernel
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.gauge import inner_plaquettes


class Sampler(ABC):
    """A flow for one or more replicas. Links (B, 2, l, l) have equally many domains of each, replica by replica.

    A replica gets the very numbers that it would get alone. g is Σ cos θ_P of a domain.
    """

    @abstractmethod
    def retarget(self, replica: int, beta: float) -> None:
        """Hear that level 1 of one replica now samples at this coupling."""

    @abstractmethod
    def weigh(self, links: Array) -> tuple[Array, Array]:
        """g and ln q of each domain."""

    @abstractmethod
    def propose(self, links: Array, noise: Array) -> tuple[Array, Array, Array]:
        """New links inside the frozen ones, with their g and ln q."""


def _plaquette_sums(links: np.ndarray) -> np.ndarray:
    return np.cos(inner_plaquettes(links)).sum((1, 2))


class CompiledTree(Sampler):
    """The tree flow on a CPU."""

    def __init__(self, plan: TreePlan, replicas: int) -> None:
        self._plan, self._betas = plan, [plan.beta] * replicas
        splines = (np.repeat(np.asarray(table)[None], replicas, 0) for table in plan.splines(plan.beta, np))
        self._tables = tree_kernel.Tables(*plan.geometry, *splines)

    def retarget(self, replica: int, beta: float) -> None:
        if beta != self._betas[replica]:
            self._betas[replica] = beta
            self._tables.density[replica], self._tables.mass[replica] = self._plan.splines(beta, np)

    def weigh(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        links = np.ascontiguousarray(links)
        return _plaquette_sums(links), tree_kernel.log_prob(self._tables, links)

    def propose(self, links: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        new, log_q = tree_kernel.propose(self._tables, self._plan, np.ascontiguousarray(links), noise)
        return new, _plaquette_sums(new), log_q


def compile_tree() -> None:
    """Fill the cache of the tree flow's kernels. Not collective."""
    sampler, links = CompiledTree(TreePlan(3, 1.0), 1), np.zeros((1, 2, 3, 3))
    sampler.weigh(sampler.propose(links, links)[0])
