"""The formulas of a small block, from its sites upwards. A kernel runs each in one go, and stores nothing between them.

A site is one matrix T, which maps what enters its four ports, and its source b, to what leaves, and its solution ψ:

    out = S·in + E·b        ψ = R·in + G·b.

The ports towards +0 and +1 come first, and take the phases of the site's two links: U on the way in, U* on the way out.
Where the pass down gives the site its W, D⁻¹(x,x) = G + R W E, and ∂ ln det D/∂θ_μ(x) = −i Σ (W S − S W)[a, a] over the
channels a of the port μ.

`table` is the T of each kind of site, one below the other. `phases` is (sites, 2·channels), and a spinor is
(n·sites, sources). Both list the sites row by row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Matrix
from flowgc_mpi.joins import formulas
from flowgc_mpi.joins.ports import Form, Seam, in_form
from flowgc_mpi.joins.tree import Region


@dataclass(frozen=True, eq=False)
class Scatterers:
    """All that the joins know of the physics. The sites repeat with a period, and there is one set for each mass."""

    form: Form
    matrices: np.ndarray  # T, (period, period, masses, size, size)
    log_dets: np.ndarray  # (period, period, masses)

    @property
    def period(self) -> int:
        return len(self.matrices)

    @property
    def components(self) -> int:
        return self.matrices.shape[-1] - 4 * self.form.channels


class Block(NamedTuple):
    """The geometry of the formulas below."""

    region: Region
    form: Form
    period: int
    components: int


class _Site:
    def __init__(self, ops: Algebra, block: Block, table: Matrix, phases: Matrix, x0: int, x1: int) -> None:
        self._ops, self._n, self.number = ops, block.components, x0 * block.region.extents[1] + x1
        ports = 4 * block.form.channels
        start = (x0 % block.period * block.period + x1 % block.period) * (ports + self._n)
        out, psi = slice(start, start + ports), slice(start + ports, start + ports + self._n)
        self._s, self._e = ops.part(table, out, slice(ports)), ops.part(table, out, slice(ports, None))
        self._r, self.g = ops.part(table, psi, slice(ports)), ops.part(table, psi, slice(ports, None))
        self._phases = ops.part(phases, slice(self.number, self.number + 1))
        self.matrix = ops.phased(self._s, self._phases, rows=True, columns=True)

    def e(self) -> Matrix:
        return self._ops.phased(self._e, self._phases, rows=True)

    def r(self) -> Matrix:
        return self._ops.phased(self._r, self._phases, columns=True)

    def of(self, spinor: Matrix) -> Matrix:
        return self._ops.part(spinor, slice(self._n * self.number, self._n * (self.number + 1)))


@dataclass
class _Union:
    seam: Seam
    halves: tuple[_Site | _Union, _Site | _Union]
    matrix: Matrix
    factors: list[Matrix]
    passing: tuple[Matrix, ...] = ()  # what `emit` leaves for `descend`


def _build(ops: Algebra, block: Block, table: Matrix, phases: Matrix, closed: bool = False) -> _Site | _Union:
    """The joins within a block. With `closed`, the last join gives only its matrix."""

    def build(region: Region, x0: int, x1: int) -> _Site | _Union:
        if region.seam is None:
            return _Site(ops, block, table, phases, x0, x1)
        a, b = (build(half, x0 + offset[0], x1 + offset[1]) for offset, half in region.halves)
        formula = formulas.join_matrices if closed and region is block.region else formulas.factorise_join
        seam = in_form(region.seam, block.form)
        matrix, *factors = formula(ops, seam, a.matrix, b.matrix)
        return _Union(seam, (a, b), matrix, factors)

    return build(block.region, 0, 0)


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
        return ops.multiply(node.e(), node.of(sources))
    e_a, e_b = (_emit(ops, half, sources) for half in node.halves)
    emitted, x, from_b = formulas.emit(ops, node.seam, e_a, e_b, *node.factors)
    node.passing = (x, from_b)
    return emitted


def _stacked(ops: Algebra, by_site: dict[int, list[Matrix]]) -> tuple[Matrix, ...]:
    """A stack for each of the matrices that a site has, with all sites one below the other."""
    kinds = zip(*(by_site[number] for number in sorted(by_site)), strict=True)
    return tuple(ops.assemble([[matrix] for matrix in kind]) for kind in kinds)


def block_matrix(ops: Algebra, block: Block, table: Matrix, phases: Matrix) -> tuple[Matrix]:
    return (_build(ops, block, table, phases, closed=True).matrix,)


def block_locals(ops: Algebra, block: Block, table: Matrix, phases: Matrix, w: Matrix) -> tuple[Matrix, ...]:
    """Each site's D⁻¹(x,x), and W S on the ports of its own links. Unless S W is the adjoint of that, it follows."""
    own = slice(2 * block.form.channels)

    def end(site: _Site, w: Matrix) -> list[Matrix]:
        diagonal = ops.multiply(ops.multiply(site.r(), w), site.e(), onto=ops.copy(site.g))
        pairs = [(w, site.matrix), (site.matrix, w)][: 1 if block.form.hermitian else 2]
        return [diagonal, *(ops.multiply(ops.part(left, own), ops.part(right, ALL, own)) for left, right in pairs)]

    def split(union: _Union, w: Matrix) -> tuple[Matrix, Matrix]:
        return formulas.pass_down(ops, union.seam, w, *union.factors)

    return _stacked(ops, _down(_build(ops, block, table, phases), w, split, end))


def block_emission(ops: Algebra, block: Block, table: Matrix, phases: Matrix, sources: Matrix) -> tuple[Matrix]:
    return (_emit(ops, _build(ops, block, table, phases), sources),)


def block_solution(
    ops: Algebra, block: Block, table: Matrix, phases: Matrix, sources: Matrix, u: Matrix
) -> tuple[Matrix, ...]:
    """ψ inside the block."""

    def end(site: _Site, u: Matrix) -> list[Matrix]:
        return [ops.multiply(site.r(), u, onto=ops.multiply(site.g, site.of(sources)))]

    def split(union: _Union, u: Matrix) -> tuple[Matrix, Matrix]:
        return formulas.descend(ops, union.seam, u, *union.passing, *union.factors)

    root = _build(ops, block, table, phases)
    _emit(ops, root, sources)
    return _stacked(ops, _down(root, u, split, end))
