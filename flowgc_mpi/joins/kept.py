"""The join tree, kept: it gives D⁻¹ by matrix products alone. Everything here is collective, and nothing is checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from flowgc_mpi.backend.algebra import Formula, squared
from flowgc_mpi.backend.base import Array
from flowgc_mpi.joins import formulas
from flowgc_mpi.joins.blocks import Leaf, leaf_extent, leaf_levels, site_places
from flowgc_mpi.joins.ports import in_form
from flowgc_mpi.joins.reduction import Reduction
from flowgc_mpi.joins.sites import Scatterers, block_emission, block_locals, block_solution
from flowgc_mpi.joins.tree import Level, Region, region_of
from flowgc_mpi.lattice.distributed import Lattice

Kept = dict[Region, list[Array]]


class KeptTree:
    """The joins of fields at one mass. `links` are patches (fields, 2, T0, T1), and `log_det` is complex (fields,).

    The smallest blocks are built again in each pass, which costs less than fetching their factors from memory.
    """

    def __init__(self, lattice: Lattice, links: Array, sites: Scatterers) -> None:
        self._lattice, self._backend, self.sites = lattice, lattice.backend, sites
        root = region_of(lattice.patch.extents, period=lattice.size)
        self._levels = leaf_levels(root, leaf_extent(self._backend, sites), lattice.size)
        self._leaves = {
            level: Leaf.of(self._backend, level, links, sites, lattice.patch.origin)
            for level in self._levels
            if not level.halves
        }
        self._reduction, self._batch = Reduction(lattice, sites.form), (1, len(links), 1)  # members, fields, masses

        pieces = {level: leaf.pieces(self._backend) for level, leaf in self._leaves.items()}
        blocks = sum(piece.log_det.sum(axis=0) for piece in pieces.values())
        patch, self._factors, joins = self._up(formulas.factorise_join, lambda level: pieces.pop(level).matrix, {})
        self._shared_factors, shared = self._reduction.up(formulas.factorise_join, patch, square=True)
        self.log_det = self._reduction.total(blocks + joins + shared[0])[:, 0]

    def has_inverse_above(self, limit: float) -> bool:
        """Whether an entry of a kept K⁻¹ passes the limit. A zero mode of D shows in the first join that holds it."""
        inverses = [formulas.Factors(*factors).inverse for factors in self._factors.values()]
        inverses += [formulas.Factors(*factors).inverse.local for factors in self._shared_factors]
        squares = [squared(inverse).max() for inverse in inverses if math.prod(inverse.shape)]
        largest = self._backend.to_host(self._backend.xp.stack(squares).max()) if squares else 0.0
        return bool(self._lattice.comm.sum(np.array([float(not largest < limit**2)]))[0])

    def _up(self, formula: Formula, leaf: Callable[[Level], Array], given: Kept) -> tuple[Array, Kept, Array]:
        """The patch's matrix, the formula's other results on each level, and the sum of its ln det."""
        matrices: dict[Region, Array] = {}
        kept: Kept = {}
        log_det = self._backend.xp.zeros(self._batch[1:], complex)
        for level in reversed(self._levels):
            region = level.region
            if level.halves:
                seam = in_form(region.seam, self.sites.form)
                halves = (matrices[shape][run] for shape, run in level.halves)
                results, part = self._backend.evaluate(formula, seam, *halves, *given.get(region, ()))
                matrices[region], *kept[region] = results
                log_det = log_det + part.sum(axis=0)
            else:
                matrices[region] = leaf(level)
        return matrices[self._levels[0].region], kept, log_det

    def _down(self, formula: Formula, patch: Array, given: Kept) -> Iterator[tuple[Level, Array]]:
        """Pass matrices down, and yield those of each level of leaves."""
        handed: dict[Region, list[Array]] = {self._levels[0].region: [patch]}
        for level in self._levels:
            parts = handed.pop(level.region)
            entering = self._backend.xp.concatenate(parts) if len(parts) > 1 else parts[0]
            if level.halves:
                seam = in_form(level.region.seam, self.sites.form)
                both, _ = self._backend.evaluate(formula, seam, entering, *given[level.region])
                for (shape, _), matrices in zip(level.halves, both, strict=True):
                    handed.setdefault(shape, []).append(matrices)
            else:
                yield level, entering

    def _field(self, rows: int, columns: int) -> Array:
        return self._backend.xp.empty((self._batch[1], rows, *self._lattice.patch.extents, columns), complex)

    def _places(self, level: Level, rows: int) -> Array:
        return self._backend.constant(site_places(level, self._lattice.patch.extents, rows))

    def _paste(self, field: Array, level: Level, values: Array) -> None:
        """Put what a formula gave for the sites of some leaves into a `_field`."""
        flat = field.reshape(len(field), -1, field.shape[-1])
        flat[:, self._places(level, field.shape[1])] = values[:, :, 0].swapaxes(0, 1)

    def pass_down(self) -> tuple[Array, Array]:
        """D⁻¹(x,x) as (fields, n, n, T0, T1), and ∂ ln|det D|/∂θ as (fields, 2, T0, T1)."""
        n, (channels, hermitian, _) = self.sites.components, self.sites.form
        fields = [self._field(n, n), *(self._field(2 * channels, 2 * channels) for _ in range(1 if hermitian else 2))]
        patch = self._reduction.down(formulas.pass_down, self._batch, 0, self._shared_factors)
        for level, w in self._down(formulas.pass_down, patch, self._factors):
            for field, values in zip(
                fields, self._leaves[level].evaluate(self._backend, block_locals, w)[0], strict=True
            ):
                self._paste(field, level, values)
        change = 2 * fields[1].imag if hermitian else fields[1].imag - fields[2].imag
        force = [sum(change[:, a, :, :, a] for a in range(mu * channels, (mu + 1) * channels)) for mu in (0, 1)]
        return fields[0].transpose(0, 1, 4, 2, 3), self._backend.xp.stack(force, axis=1)

    def solve(self, sources: Array) -> Array:
        """D⁻¹b for contiguous sources (fields, n, T0, T1, columns)."""
        n, columns = sources.shape[1], sources.shape[-1]
        flat = sources.reshape(len(sources), -1, columns)
        inside = {level: flat.take(self._places(level, n), axis=1).swapaxes(0, 1)[:, :, None] for level in self._leaves}

        def emission(level: Level) -> Array:
            return self._leaves[level].evaluate(self._backend, block_emission, inside[level])[0][0]

        emitted, passing, _ = self._up(formulas.emit, emission, self._factors)
        shared, _ = self._reduction.up(formulas.emit, emitted, square=False, given=self._shared_factors)
        shared = [rest + factors for rest, factors in zip(shared, self._shared_factors, strict=True)]
        patch = self._reduction.down(formulas.descend, self._batch, columns, shared)
        given = {region: passing[region] + factors for region, factors in self._factors.items()}
        solutions = self._field(n, columns)
        for level, entering in self._down(formulas.descend, patch, given):
            (values,), _ = self._leaves[level].evaluate(self._backend, block_solution, inside.pop(level), entering)
            self._paste(solutions, level, values)
        return solutions
