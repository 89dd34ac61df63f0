"""The scattering matrices and Dirichlet determinants of rectangular blocks, from their links."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.ports import OPEN, Ports
from flowgc_mpi.joins.sites import block_matrix, rays_of
from flowgc_mpi.joins.tree import Leaves, Level, Region, join_to_root, levels_of, region_of
from flowgc_mpi.lattice.geometry import Pair

Masses = tuple[float, ...]


def leaf_levels(root: Region, extent: int, period: Pair) -> tuple[Level, ...]:
    """The tree down to the blocks that a kernel builds from their sites. Those never close around the torus."""
    return levels_of(root, (min(extent, period[0] - 1), min(extent, period[1] - 1)))


@cache
def site_places(level: Level, extents: Pair) -> np.ndarray:
    """Where both components of the members' sites lie in a flattened field (2, *extents): (members, 2·sites)."""
    x0, x1 = np.indices(level.region.extents).reshape(2, -1)
    sites = (level.origins[:, :1] + x0) * extents[1] + level.origins[:, 1:] + x1
    return (sites[:, :, None] + np.arange(2) * math.prod(extents)).reshape(len(sites), -1)


def leaf_inputs(backend: Backend, level: Level, links: Array, masses: Masses) -> tuple[Array, Array]:
    """The rays and the phases of the leaves of fields (..., 2, a, b). Their batch is (members, ..., masses)."""
    xp, fields = backend.xp, links.shape[:-3]
    places = backend.constant(site_places(level, links.shape[-2:]))
    angles = links.reshape(math.prod(fields), -1).take(places, axis=1).swapaxes(0, 1)
    phases = xp.exp(1j * angles).reshape(len(places), *fields, 1, -1, 2)
    rays = xp.empty((len(places), *fields, len(masses), 4, 4), complex)
    rays[...] = backend.constant(rays_of(masses))
    return rays, phases if len(masses) == 1 else phases.repeat(len(masses), -3)


def leaf_pieces(backend: Backend, region: Region, rays: Array, phases: Array, masses: Masses) -> Piece:
    (matrix,), log_det = backend.evaluate(block_matrix, region, rays, phases, sites=True)
    return Piece(region.ports, matrix, log_det + backend.constant(_diagonal_log_det(region.extents, masses)))


@cache
def _diagonal_log_det(extents: Pair, masses: Masses) -> np.ndarray:
    return 2 * math.prod(extents) * np.log(2 + np.array(masses))


def leaves_of(backend: Backend, links: Array, masses: Masses) -> Leaves:
    """What builds the leaves of a tree from the links (..., 2, a, b) of its root."""
    return lambda level: leaf_pieces(backend, level.region, *leaf_inputs(backend, level, links, masses), masses)


def block_pieces(
    backend: Backend, links: Array, masses: Masses, keep: Ports | None = None, period: Pair = OPEN
) -> Piece:
    """The pieces (..., masses) of blocks with the link angles `links` (..., 2, a, b).

    A block carries the phases of the links that leave it towards +0 and +1. Where an extent equals the period, the
    block is closed around the torus.
    """
    root = region_of(links.shape[-2:], period=period, keep=keep)
    return join_to_root(backend, leaf_levels(root, backend.leaf_extent, period), leaves_of(backend, links, masses))
