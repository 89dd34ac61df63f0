"""The scattering matrices and Dirichlet determinants of rectangular blocks, from their links.

Sites may differ by their parities, so a block must say where it lies: `origins` (..., 2) are the places of a batch's
first sites, as NumPy integers that broadcast against it.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import Formula
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.ports import OPEN, Ports
from flowgc_mpi.joins.sites import Block, Scatterers, block_matrix
from flowgc_mpi.joins.tree import Leaves, Level, Region, join_to_root, levels_of, region_of
from flowgc_mpi.lattice.geometry import Pair, as_pair


def leaf_extent(backend: Backend, sites: Scatterers) -> int:
    """More channels make smaller leaves, whose matrices are as large."""
    return max(backend.leaf_extent // sites.form.channels, 1)


def leaf_levels(root: Region, extents: int | Pair, period: Pair) -> tuple[Level, ...]:
    """The tree down to the blocks that a kernel builds from their sites. Those never close around the torus."""
    first, second = as_pair(extents)
    return levels_of(root, (min(first, period[0] - 1), min(second, period[1] - 1)))


@cache
def site_places(level: Level, extents: Pair, components: int, repeats: int = 1) -> np.ndarray:
    """The places (members, sites·components·repeats) of the sites in a flattened field (components, *extents)."""
    x0, x1 = np.indices(level.region.extents).reshape(2, -1)
    sites = (level.origins[:, :1] + x0) * extents[1] + level.origins[:, 1:] + x1
    return (sites[:, :, None] + np.arange(components).repeat(repeats) * math.prod(extents)).reshape(len(sites), -1)


@lru_cache(1024)
def _by_parities(sites: Scatterers, extents: Pair) -> tuple[np.ndarray, np.ndarray]:
    """A block's table (masses, rows, columns) and its sites' ln det (masses), at each of the period² origins."""
    counts = np.outer(*(np.bincount(np.arange(extent) % sites.period, minlength=sites.period) for extent in extents))
    tables, log_dets = [], []
    for shift in product(range(0, -sites.period, -1), repeat=2):
        matrices = np.moveaxis(np.roll(sites.matrices, shift, (0, 1)), 2, 0)
        tables.append(matrices.reshape(len(matrices), -1, matrices.shape[-1]))
        log_dets.append(np.tensordot(counts, np.roll(sites.log_dets, shift, (0, 1))))
    return np.array(tables), np.array(log_dets)


class Leaf(NamedTuple):
    """The members of a level that has no halves, ready for a formula. Their batch is (members, ..., masses)."""

    block: Block
    table: Array
    phases: Array
    log_det: Array  # of the sites alone

    @classmethod
    def of(cls, backend: Backend, level: Level, links: Array, sites: Scatterers, origins: Any) -> Leaf:
        """The leaf with the links (..., 2, a, b) of the tree's root."""
        xp, fields, channels = backend.xp, links.shape[:-3], sites.form.channels
        places = site_places(level, links.shape[-2:], 2, channels)
        phases = backend.phases_at(links.reshape(math.prod(fields), -1), places)
        phases = phases.reshape(len(places), *fields, 1, -1, 2 * channels)
        tables, log_dets = map(backend.constant, _by_parities(sites, level.region.extents))
        kinds: Any = 0
        if sites.period > 1:
            parities = (level.origins.reshape(-1, *[1] * len(fields), 2) + origins) % sites.period
            kinds = xp.asarray(parities @ (sites.period, 1))
        table = xp.empty((len(places), *fields, *tables.shape[1:]), complex)
        table[...] = tables[kinds]
        block, masses = Block(level.region, sites.form, sites.period, sites.components), tables.shape[1]
        return cls(block, table, phases if masses == 1 else phases.repeat(masses, -3), log_dets[kinds])

    def evaluate(self, backend: Backend, formula: Formula, *matrices: Array) -> tuple[list[Array], Array]:
        return backend.evaluate(formula, self.block, self.table, self.phases, *matrices, sites=True)

    def pieces(self, backend: Backend) -> Piece:
        (matrix,), log_det = self.evaluate(backend, block_matrix)
        return Piece(self.block.region.ports, self.block.form, matrix, log_det + self.log_det)


def leaves_of(backend: Backend, links: Array, sites: Scatterers, origins: Any) -> Leaves:
    """What builds the leaves of a tree from the links (..., 2, a, b) of its root."""
    return lambda level: Leaf.of(backend, level, links, sites, origins).pieces(backend)


def block_pieces(
    backend: Backend,
    links: Array,
    sites: Scatterers,
    keep: Ports | None = None,
    period: Pair = OPEN,
    origins: Any = (0, 0),
) -> Piece:
    """The pieces (..., masses) of blocks with the link angles `links` (..., 2, a, b).

    A block carries the phases of the links that leave it towards +0 and +1. Where an extent equals the period, the
    block is closed around the torus.
    """
    levels = leaf_levels(region_of(links.shape[-2:], period=period, keep=keep), leaf_extent(backend, sites), period)
    return join_to_root(backend, levels, leaves_of(backend, links, sites, origins))
