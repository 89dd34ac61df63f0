"""The scattering matrices and Dirichlet determinants of rectangular blocks, from their links."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from flowgc_mpi.backend.base import Array, Backend, Recipe, Seam
from flowgc_mpi.fermions.join import Piece
from flowgc_mpi.fermions.ports import NO_PORTS, OPEN, SITE_PORTS, Ports, placed, seam_between
from flowgc_mpi.fermions.tree import JoinTree, bisect
from flowgc_mpi.lattice.distributed import Lattice, cut
from flowgc_mpi.lattice.geometry import Box, Pair, largest_divisor


@cache
def _site_matrix(m0: float) -> np.ndarray:
    """S[d, d'] = v_d† γ5 v_d' / (2 + m0), where v_d v_d† is the hopping projector towards d = +0, +1, −0, −1."""
    vectors = np.array([[1, -1], [1, -1j], [1, 1], [1, 1j]]) / math.sqrt(2)
    return vectors.conj() @ np.diag([1, -1]) @ vectors.T / (2 + m0)


@cache
def _recipe(extents: Pair, keep: Ports | None) -> tuple[Recipe, Ports]:
    def entries(box: Box, keep: Ports | None = None) -> tuple[list[int | Seam], Ports]:
        if box.volume == 1:
            return [box.origin[0] * extents[1] + box.origin[1]], SITE_PORTS
        first, second = bisect(box, (1, 1))
        (entries_a, a), (entries_b, b) = entries(first), entries(second)
        offset = (second.origin[0] - box.origin[0], second.origin[1] - box.origin[1])
        seam, ports = seam_between(a, placed(b, offset, OPEN), keep)
        return [*entries_a, *entries_b, seam], ports

    steps, ports = entries(Box((0, 0), extents), keep)
    return Recipe(tuple(steps)), ports


def block_pieces(backend: Backend, links: Array, m0: float, keep: Ports | None = None, period: Pair = OPEN) -> Piece:
    """The pieces of blocks with the link angles `links` (B, 2, a, b).

    A block carries the phases of the links that leave it towards +0 and +1. Where an extent equals the period, the
    block is closed around the torus.
    """
    xp, (count, _, *extents) = backend.xp, links.shape
    first, second = (largest_divisor(n, min(backend.leaf_extent, p // 2)) for n, p in zip(extents, period, strict=True))
    leaf, grid = (first, second), (extents[0] // first, extents[1] // second)

    def compiled(leaves: Array, keep: Ports | None = None) -> Piece:
        recipe, ports = _recipe(leaf, keep)
        matrices, dets = backend.blocks(leaves.reshape(len(leaves), 2, -1), _site_matrix(m0), recipe)
        return Piece(ports, matrices, xp.log(dets + 0j) + 2 * first * second * math.log(2 + m0))

    def leaves(members: np.ndarray, positions: np.ndarray) -> Piece:
        index = (members * grid[0] + positions[:, 0]) * grid[1] + positions[:, 1]
        return compiled(cut(links, leaf)[backend.constant(index)])

    if grid == (1, 1):
        return compiled(links, keep)
    return JoinTree(backend, leaf, leaves, period).build((extents[0], extents[1]), count, keep)


def block_log_det(backend: Backend, links: Array, m0: float) -> Array:
    """ln|det D_b| (B,) of blocks (B, 2, a, b) with Dirichlet boundaries."""
    return block_pieces(backend, links, m0, NO_PORTS).log_det.real


def antiperiodic(lattice: Lattice, links: Array, box: Box | None = None) -> Array:
    """The links of the tile, or of `box`, with the fermions' boundary sign on the time links that leave x0 = L0 − 1.

    Putting the sign on another time slice is a gauge transformation, so a shifted field has the same determinant.
    """
    signed = links.copy()
    origin = (box or lattice.tile).origin[0]
    signed[0, (-1 - origin) % lattice.size[0] :: lattice.size[0]] += math.pi
    return signed
