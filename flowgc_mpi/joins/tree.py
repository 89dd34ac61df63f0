"""The join tree of a rectangle: pure geometry, with all the joins of one shape gathered into a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.joins.formulas import join_matrices
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.ports import OPEN, SITE_PORTS, Ports, Seam, in_form, placed, seam_between
from flowgc_mpi.lattice.geometry import Box, Pair

SITE: Pair = (1, 1)


@cache
def bisect(box: Box, unit: Pair) -> tuple[Box, Box]:
    """Halve a box across its longer side, between whole units. The last unit of a row may be incomplete."""
    counts = [-(-box.extents[axis] // unit[axis]) for axis in (0, 1)]
    axis = 0 if counts[1] == 1 or (counts[0] > 1 and box.extents[0] >= box.extents[1]) else 1
    return box.cut(axis, counts[axis] // 2 * unit[axis])


def fits(extents: Pair, limit: Pair) -> bool:
    return extents[0] <= limit[0] and extents[1] <= limit[1]


@dataclass(frozen=True, eq=False)
class Region:
    """A rectangle at the origin. It is a site, or two halves, each with its origin, that are joined at a seam."""

    extents: Pair
    ports: Ports
    seam: Seam | None = None
    halves: tuple[tuple[Pair, Region], ...] = ()


@cache
def _region(extents: Pair, unit: Pair, period: Pair, keep: Ports | None) -> Region:
    if extents == SITE:
        return Region(extents, placed(SITE_PORTS, (0, 0), period))
    boxes = bisect(Box((0, 0), extents), unit)
    halves = tuple((box.origin, region_of(box.extents, unit, period)) for box in boxes)
    first, second = (placed(half.ports, origin, period) for origin, half in halves)
    seam, ports = seam_between(first, second, keep)
    return Region(extents, ports, seam, halves)


def region_of(extents: Pair, unit: Pair = SITE, period: Pair = OPEN, keep: Ports | None = None) -> Region:
    """The tree that cuts between units first, and then between sites. Where an extent is the period, it closes.

    The rectangle has the ports that `keep` lists, or all.
    """
    return _region(extents, SITE if fits(extents, unit) else unit, period, keep)


@dataclass(frozen=True, eq=False)
class Level:
    """All the regions of one shape in a tree. Their halves are runs of members of other levels; leaves have none."""

    region: Region
    origins: np.ndarray  # (members, 2)
    halves: tuple[Members, ...]


class Members(NamedTuple):
    shape: Region
    run: slice


Leaves = Callable[[Level], Piece]  # builds the pieces of a level that has no halves


@cache
def levels_of(root: Region, largest_leaf: Pair) -> tuple[Level, ...]:
    """The levels from the root down, so that each level comes before those of its halves."""
    waiting, levels = {root: np.zeros((1, 2), int)}, []
    while waiting:
        region = max(waiting, key=lambda shape: shape.extents[0] * shape.extents[1])
        origins, halves = waiting.pop(region), []
        for offset, half in () if fits(region.extents, largest_leaf) else region.halves:
            before = waiting.get(half, origins[:0])
            waiting[half] = np.concatenate([before, origins + offset])
            halves.append(Members(half, slice(len(before), len(waiting[half]))))
        levels.append(Level(region, origins, tuple(halves)))
    return tuple(levels)


@cache
def _last_uses(levels: tuple[Level, ...]) -> dict[Level, list[Region]]:
    """The shapes that each level is the last to need."""
    users = {shape: level for level in reversed(levels) for shape, _ in level.halves}
    return {level: [shape for shape, user in users.items() if user is level] for level in levels}


def _climb(backend: Backend, levels: tuple[Level, ...], leaves: Leaves) -> Iterator[tuple[Level, Piece]]:
    """Each level from the leaves up, with its pieces. Their ln det is what the level adds: its leaves', or its K's."""
    pieces: dict[Region, Piece] = {}
    for level in reversed(levels):
        region = level.region
        if level.halves:
            form = pieces[level.halves[0].shape].form
            halves = (pieces[shape].matrix[run] for shape, run in level.halves)
            (matrix,), log_det = backend.evaluate(join_matrices, in_form(region.seam, form), *halves)
            pieces[region] = Piece(region.ports, form, matrix, log_det)
        else:
            pieces[region] = leaves(level)
        for shape in _last_uses(levels)[level]:
            del pieces[shape]
        yield level, pieces[region]


def join_levels(backend: Backend, levels: tuple[Level, ...], leaves: Leaves) -> dict[Region, Piece]:
    """The pieces of every level. Their first axis counts the members of the level."""
    pieces: dict[Region, Piece] = {}
    for level, (ports, form, matrix, log_det) in _climb(backend, levels, leaves):
        of_halves = sum(pieces[shape].log_det[run] for shape, run in level.halves)
        pieces[level.region] = Piece(ports, form, matrix, of_halves + log_det)
    return pieces


def join_to_root(backend: Backend, levels: tuple[Level, ...], leaves: Leaves) -> Piece:
    """The piece of the root alone. Its ln det is the sum of those of all the leaves and all the K."""
    if len(levels) == 1:  # a step builds many such small blocks, and the rest would only cost Python's time
        return leaves(levels[0]).members(0)
    log_dets = []
    for _, piece in _climb(backend, levels, leaves):
        log_dets.append(piece.log_det)
    # Each field's terms are added in one order, whatever else is in the batch.
    xp, batch = backend.xp, piece.log_det.shape[1:]
    terms = xp.empty((math.prod(batch), sum(map(len, log_dets))), complex)
    xp.concatenate([part.reshape(len(part), -1).T for part in log_dets], 1, terms)
    return Piece(levels[0].region.ports, piece.form, piece.matrix[0], terms.sum(axis=1).reshape(batch))
