"""The formulas of a small block, from its sites upwards. A kernel runs each in one go, and stores nothing between them.

The projector of a hop towards d = +0, +1, −0, −1 is v_d v_d†. Let R be the 2×4 matrix of the v_d, with the site's two
link phases on its first two columns, M = 2 + m0 and G = γ5 R / M. Then a site has

    S = R†G        D⁻¹(x,x) = (1 + R W G†) / M        ∂ ln det D / ∂θ_μ(x) = 2 Im (W S)[μ, μ].

For a source b it emits G†b, and where the amplitudes u enter, ψ = (b + R u) / M.

`rays` is R above G for unit links, (4, 4). `phases` is (sites, 2), and a spinor is (2·sites, sources). Both list the
sites row by row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Dagger, Matrix
from flowgc_mpi.joins import formulas
from flowgc_mpi.joins.ports import Seam
from flowgc_mpi.joins.tree import Region


@cache
def rays_of(masses: tuple[float, ...]) -> np.ndarray:
    """(masses, 4, 4)."""
    vectors = np.array([[1, 1, 1, 1], [-1, -1j, 1, 1j]]) / math.sqrt(2)
    return np.array([np.concatenate([vectors, np.diag([1, -1]) @ vectors / (2 + m0)]) for m0 in masses])


@dataclass
class _Site:
    number: int
    r: Matrix
    g: Matrix
    matrix: Matrix

    def of(self, ops: Algebra, spinor: Matrix) -> Matrix:
        return ops.part(spinor, slice(2 * self.number, 2 * self.number + 2))


@dataclass
class _Union:
    seam: Seam
    halves: tuple[_Site | _Union, _Site | _Union]
    matrix: Matrix
    factors: list[Matrix]
    passing: tuple[Matrix, ...] = ()  # what `emit` leaves for `descend`


def _build(ops: Algebra, block: Region, rays: Matrix, phases: Matrix, closed: bool = False) -> _Site | _Union:
    """With `closed`, the last join gives only its matrix."""

    def build(region: Region, x0: int, x1: int) -> _Site | _Union:
        if region.seam is None:
            number = x0 * block.extents[1] + x1
            both = ops.phased(rays, ops.part(phases, slice(number, number + 1)))
            r, g = ops.part(both, slice(2)), ops.part(both, slice(2, 4))
            return _Site(number, r, g, ops.multiply(Dagger(r), g, hermitian=True))
        a, b = (build(half, x0 + offset[0], x1 + offset[1]) for offset, half in region.halves)
        formula = formulas.join_matrices if closed and region is block else formulas.factorise_join
        matrix, *factors = formula(ops, region.seam, a.matrix, b.matrix)
        return _Union(region.seam, (a, b), matrix, factors)

    return build(block, 0, 0)


def _down(
    node: _Site | _Union,
    entering: Matrix,
    split: Callable[[_Union, Matrix], tuple],
    end: Callable[[_Site, Matrix], list],
) -> dict[int, list[Matrix]]:
    """What `end` makes of each site, by its number."""
    if isinstance(node, _Site):
        return {node.number: end(node, entering)}
    first, second = split(node, entering)
    return _down(node.halves[0], first, split, end) | _down(node.halves[1], second, split, end)


def _emit(ops: Algebra, node: _Site | _Union, sources: Matrix) -> Matrix:
    if isinstance(node, _Site):
        return ops.multiply(Dagger(node.g), node.of(ops, sources))
    e_a, e_b = (_emit(ops, half, sources) for half in node.halves)
    emitted, x, from_b = formulas.emit(ops, node.seam, e_a, e_b, *node.factors)
    node.passing = (x, from_b)
    return emitted


def block_matrix(ops: Algebra, block: Region, rays: Matrix, phases: Matrix) -> tuple[Matrix]:
    return (_build(ops, block, rays, phases, closed=True).matrix,)


def block_locals(ops: Algebra, block: Region, rays: Matrix, phases: Matrix, w: Matrix) -> tuple[Matrix]:
    """For each site two rows: R W G† in the first two columns, and (W S)[μ, ν] in the other two."""

    def end(site: _Site, w: Matrix) -> list[Matrix]:
        rw = ops.multiply(site.r, w)
        own_rw, own_g = ops.part(rw, ALL, slice(2)), ops.part(site.g, ALL, slice(2))
        return [ops.multiply(rw, Dagger(site.g)), ops.multiply(Dagger(own_rw), own_g)]

    def split(union: _Union, w: Matrix) -> tuple[Matrix, Matrix]:
        return formulas.pass_down(ops, union.seam, w, *union.factors)

    lines = _down(_build(ops, block, rays, phases), w, split, end)
    return (ops.assemble([lines[number] for number in sorted(lines)]),)


def block_emission(ops: Algebra, block: Region, rays: Matrix, phases: Matrix, sources: Matrix) -> tuple[Matrix]:
    return (_emit(ops, _build(ops, block, rays, phases), sources),)


def block_solution(
    ops: Algebra, block: Region, rays: Matrix, phases: Matrix, sources: Matrix, u: Matrix
) -> tuple[Matrix]:
    """M·ψ inside the block."""

    def end(site: _Site, u: Matrix) -> list[Matrix]:
        return [ops.multiply(site.r, u, onto=ops.copy(site.of(ops, sources)))]

    def split(union: _Union, u: Matrix) -> tuple[Matrix, Matrix]:
        return formulas.descend(ops, union.seam, u, *union.passing, *union.factors)

    root = _build(ops, block, rays, phases)
    _emit(ops, root, sources)
    lines = _down(root, u, split, end)
    return (ops.assemble([lines[number] for number in sorted(lines)]),)
