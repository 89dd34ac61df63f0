"""The join tree, kept: it gives D⁻¹ by matrix products alone. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import Formula
from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.determinant import SINGULAR, require_finite
from flowgc_mpi.fermions.hopping import antiperiodic, apply_dirac
from flowgc_mpi.joins import formulas, sites
from flowgc_mpi.joins.blocks import leaf_inputs, leaf_levels, leaf_pieces, site_places
from flowgc_mpi.joins.reduction import Reduction
from flowgc_mpi.joins.tree import Level, Region, region_of
from flowgc_mpi.lattice.distributed import Lattice

BOUNDARIES = ("antiperiodic", "periodic")
SOURCES_AT_ONCE = 32
_LARGEST_INVERSE = 1e11  # an entry of the last K⁻¹ beyond this means a zero mode, up to rounding
_GOOD_RESIDUAL, _WORST_RESIDUAL, _REFINEMENTS = 1e-12, 1e-9, 4

Kept = dict[Region, list[Array]]


class Locals(NamedTuple):
    diagonal: Array  # D⁻¹(x,x), (fields, 2, 2, T0, T1)
    force: Array  # ∂ ln det D / ∂θ, (fields, 2, T0, T1)
    log_det: np.ndarray  # from the same tree


class Factorisation:
    """D of several fields at one mass. `links` are the patches (fields, 2, T0, T1), and `log_det` is complex (fields,).

    The smallest blocks are built again in each pass, which costs less than fetching their factors from memory.
    """

    def __init__(self, lattice: Lattice, links: Array, m0: float, boundary: str = BOUNDARIES[0]) -> None:
        self.lattice, self.m0, self._backend = lattice, m0, lattice.backend
        self.signed_links = antiperiodic(lattice, links) if boundary == BOUNDARIES[0] else links
        root = region_of(lattice.patch.extents, period=lattice.size)
        self._levels = leaf_levels(root, self._backend.leaf_extent, lattice.size)
        self._leaves = {
            level: leaf_inputs(self._backend, level, self.signed_links, (m0,))
            for level in self._levels
            if not level.halves
        }
        self._reduction, self._batch = Reduction(lattice), (1, len(links), 1)  # members, fields, masses

        pieces = {
            level: leaf_pieces(self._backend, level.region, *self._leaves[level], (m0,)) for level in self._leaves
        }
        blocks = sum(piece.log_det.sum(axis=0) for piece in pieces.values())
        patch, self._factors, joins = self._up(formulas.factorise_join, lambda level: pieces.pop(level).matrix, {})
        self._shared_factors, shared = self._reduction.up(formulas.factorise_join, patch, square=True)
        self.log_det = require_finite(self._reduction.total(blocks + joins + shared[0]))[:, 0]
        self._refuse_zero_mode()

    def _refuse_zero_mode(self) -> None:
        last = self._shared_factors[-1] if self._shared_factors else self._factors[self._levels[0].region]
        inverse = formulas.Factors(*last).inverse
        entries = inverse.local if self._shared_factors else inverse
        largest = self._backend.to_host(abs(entries).max()) if math.prod(entries.shape) else 0.0
        if self.lattice.comm.sum(np.array([float(not largest < _LARGEST_INVERSE)]))[0]:
            raise NumericalError(f"D has no inverse: {SINGULAR}")

    def _up(self, formula: Formula, leaf: Callable[[Level], Array], given: Kept) -> tuple[Array, Kept, Array]:
        """The patch's matrix, the formula's other results on each level, and the sum of its ln det."""
        matrices: dict[Region, Array] = {}
        kept: Kept = {}
        log_det = self._backend.xp.zeros(self._batch[1:], complex)
        for level in reversed(self._levels):
            region = level.region
            if level.halves:
                halves = (matrices[shape][run] for shape, run in level.halves)
                results, part = self._backend.evaluate(formula, region.seam, *halves, *given.get(region, ()))
                matrices[region], *kept[region] = results
                log_det = log_det + part.sum(axis=0)
            else:
                matrices[region] = leaf(level)
        return matrices[self._levels[0].region], kept, log_det

    def _down(self, formula: Formula, patch: Array, given: Kept, leaf: Callable[[Level, Array], Array]) -> Array:
        """Pass matrices down to the leaves. What `leaf` makes of them is returned as (fields, 2, T0, T1, columns)."""
        xp, extents, field = self._backend.xp, self.lattice.patch.extents, None
        handed: dict[Region, list[Array]] = {self._levels[0].region: [patch]}
        for level in self._levels:
            parts = handed.pop(level.region)
            entering = xp.concatenate(parts) if len(parts) > 1 else parts[0]
            if level.halves:
                both, _ = self._backend.evaluate(formula, level.region.seam, entering, *given[level.region])
                for (shape, _), matrices in zip(level.halves, both, strict=True):
                    handed.setdefault(shape, []).append(matrices)
                continue
            values = leaf(level, entering)[:, :, 0]
            if field is None:
                field = xp.empty((self._batch[1], 2 * math.prod(extents), values.shape[-1]), complex)
            field[:, self._backend.constant(site_places(level, extents))] = values.swapaxes(0, 1)
        assert field is not None
        return field.reshape(len(field), 2, *extents, -1)

    def _at_leaves(self, formula: Formula, level: Level, *matrices: Array) -> Array:
        return self._backend.evaluate(formula, level.region, *self._leaves[level], *matrices, sites=True)[0][0]

    def pass_down(self) -> Locals:
        """All local quantities, unchecked."""
        xp = self._backend.xp
        patch = self._reduction.down(formulas.pass_down, self._batch, 0, self._shared_factors)
        at_sites = self._down(
            formulas.pass_down, patch, self._factors, lambda level, w: self._at_leaves(sites.block_locals, level, w)
        )
        diagonal = (xp.eye(2)[:, :, None, None] + at_sites[..., :2].transpose(0, 1, 4, 2, 3)) / (2 + self.m0)
        return Locals(
            diagonal, 2 * xp.stack([at_sites[:, 0, :, :, 2], at_sites[:, 1, :, :, 3]], axis=1).imag, self.log_det.copy()
        )

    def _solve_once(self, sources: Array) -> Array:
        flat = sources.reshape(len(sources), -1, sources.shape[-1])
        extents = self.lattice.patch.extents
        places = {level: self._backend.constant(site_places(level, extents)) for level in self._leaves}
        inside = {level: flat.take(places[level], axis=1).swapaxes(0, 1)[:, :, None] for level in self._leaves}

        def emission(level: Level) -> Array:
            return self._at_leaves(sites.block_emission, level, inside[level])

        def solution(level: Level, entering: Array) -> Array:
            return self._at_leaves(sites.block_solution, level, inside.pop(level), entering)

        emitted, passing, _ = self._up(formulas.emit, emission, self._factors)
        shared, _ = self._reduction.up(formulas.emit, emitted, square=False, given=self._shared_factors)
        shared = [rest + factors for rest, factors in zip(shared, self._shared_factors, strict=True)]
        entering = self._reduction.down(formulas.descend, self._batch, sources.shape[-1], shared)
        given = {region: passing[region] + factors for region, factors in self._factors.items()}
        solutions = self._down(formulas.descend, entering, given, solution)
        solutions *= 1 / (2 + self.m0)
        return solutions

    def _norms(self, spinors: Array) -> np.ndarray:
        """Of each column of each field."""
        pairs = self._backend.xp.ascontiguousarray(spinors).view(float).reshape(len(spinors), -1, 2 * spinors.shape[-1])
        squares = self._backend.to_host(self._backend.xp.einsum("fxc,fxc->fc", pairs, pairs))
        return np.sqrt(self.lattice.comm.sum(squares[:, ::2] + squares[:, 1::2]))

    def _residual(self, sources: Array, solutions: Array) -> float:
        """|b − Dψ| / (|b| + |ψ|) of one mixture of the normalised columns, which costs as little as one of them."""
        norms = self._norms(sources)
        weights = np.exp(1j * np.arange(norms.shape[1]) ** 2) / np.where(norms > 0, norms, 1.0)
        mixture = self._backend.xp.asarray(weights[:, :, None])
        b, psi = (
            (v.reshape(len(v), -1, v.shape[-1]) @ mixture).reshape(*v.shape[:-1], 1) for v in (sources, solutions)
        )
        missed = self._norms(b - apply_dirac(self.lattice, self.signed_links, self.m0, psi))
        return float((missed / np.maximum(self._norms(b) + self._norms(psi), 1e-300)).max())

    def solve(self, sources: Array) -> Array:
        """ψ with D ψ = b, for complex sources (fields, 2, T0, T1, columns).

        There is no pivoting between regions, so the residual is checked, and the solution refined if it is large.
        """
        xp, count = self._backend.xp, sources.shape[-1]
        if count > SOURCES_AT_ONCE:
            starts = range(0, count, SOURCES_AT_ONCE)
            return xp.concatenate([self.solve(sources[..., at : at + SOURCES_AT_ONCE]) for at in starts], axis=-1)
        sources = xp.ascontiguousarray(sources)
        solutions = self._solve_once(sources)
        for _ in range(_REFINEMENTS):
            if self._residual(sources, solutions) <= _GOOD_RESIDUAL:
                return solutions
            solutions += self._solve_once(sources - apply_dirac(self.lattice, self.signed_links, self.m0, solutions))
        if not (residual := self._residual(sources, solutions)) <= _WORST_RESIDUAL:
            raise NumericalError(f"a solve leaves the residual {residual:.0e}: {SINGULAR}")
        return solutions
