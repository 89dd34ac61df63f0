"""Finkenrath's five-level flowGC step (arXiv:2201.02216).

For one active block, g = Σ cos θ_P, b = ln det D_b and e = ln det D_3b, both for one flavour. The log-weights are

    F0 = ln q    F1 = c11·g    F2 = c21·g + c22·b    F3 = c31·g + c32·b + c33·e    F4 = that of the theory.

Level i proposes with a reversible chain for F_(i−1), and accepts with min(1, exp(ΔF_i − ΔF_(i−1))).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner, choose
from flowgc_mpi.algorithms.coefficients import Coefficients, LevelTuner
from flowgc_mpi.algorithms.domains import Domains, random_shifts
from flowgc_mpi.algorithms.regression import products, products_of_ranks
from flowgc_mpi.algorithms.setting import Setting
from flowgc_mpi.algorithms.tally import GLOBAL
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import recomputed_if_imprecise
from flowgc_mpi.fermions.neighbourhood import Colouring, Neighbourhoods, NoNeighbourhoods, PartNeighbourhoods
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.lattice.distributed import cut
from flowgc_mpi.parallel.streams import Purpose, StreamBatch

Samples = dict[int, list[tuple[Array, ...]]]  # for tuning: the differences in each test of levels 2 and 3


class Blocks(NamedTuple):
    """The active blocks of a rank, (R, cells). `piece` and `e` are brought up to date by level 3 only."""

    domains: Domains
    b: Array
    piece: Piece
    e: Array

    @property
    def terms(self) -> tuple[Array, Array, Array]:
        """g of each domain, and b and e of each block."""
        return self.domains.g, self.b, self.e

    def minus(self, old: Blocks) -> tuple[Array, Array, Array]:
        """Δg, Δb and Δe of each block."""
        return (self.domains.g - old.domains.g).sum(axis=2), self.b - old.b, self.e - old.e


class FlowGC(Algorithm):
    """`repeats` are the tests of levels 1, 2 and 3 that make one proposal for the level above."""

    tests = ("level1", "level2", "level3", GLOBAL)

    def __init__(self, setting: Setting, start: Coefficients, repeats: tuple[int, int, int]) -> None:
        assert setting.proposer is not None
        self.lattice, self.theory, self.proposer = setting.lattice, setting.theory, setting.proposer
        self.repeats = repeats
        self.colouring = Colouring(self.lattice)
        self.levels = [
            LevelTuner(self.theory, start, partial(self.proposer.retarget, r)) for r in range(setting.replicas)
        ]

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.levels[replica]]

    def step(self, state: State, step: Step) -> State:
        shifts = random_shifts(step.streams, self.lattice.cell)
        accept, proposal = self._level4(self.lattice.shifted(state.links, shifts), state.log_det, step)
        if not accept.any():
            return state
        proposal = proposal._replace(links=self.lattice.shifted(proposal.links, -shifts))
        return state.after_test(self.lattice, accept, proposal)

    def _level4(self, links: Array, old_log_det: np.ndarray, step: Step) -> tuple[np.ndarray, State]:
        """n3 steps of level 3, tested against the full determinant. Returns the decisions and the proposal."""
        samples: Samples = {2: [], 3: []}
        propose = self._in_one_piece if step.determinants.are_whole and self.theory.masses else self._part_by_part
        differences, log_det = propose(links, step, samples)
        c = Coefficients(*np.array([tuner.c for tuner in self.levels]).T)
        g, b, e = self.lattice.sum_cells(differences)
        change = self.theory.log_weight(g, log_det - old_log_det) - (c.c31 * g + c.c32 * b + c.c33 * e)
        accept = step.tally.test_global(GLOBAL, change, step.generators(Purpose.GLOBAL_TEST))
        self._keep_samples(step, samples, g, b, e, self.theory.per_flavour(log_det - old_log_det))
        return accept, State(links, log_det)

    def _in_one_piece(self, links: Array, step: Step, samples: Samples) -> tuple[Array, np.ndarray]:
        """Write the proposal into the links. Returns Δg, Δb and Δe as (3, R, cells), and its ln det D."""
        operators = self.theory.operators
        around = Neighbourhoods(self.colouring, links, operators.reflecting)
        levels = _Levels(self, self.colouring.active_links(links), self.lattice.cell_numbers, around, step, samples)
        differences, new = levels.propose()
        return differences, recomputed_if_imprecise(self.lattice, links, operators, around.whole_log_det(new.piece))

    def _part_by_part(self, links: Array, step: Step, samples: Samples) -> tuple[Array, np.ndarray]:
        """The inner levels in a bounded memory, where the global test has no use for the blocks' matrices."""
        lattice, colouring, operators = self.lattice, self.colouring, self.theory.operators
        kind, rim = PartNeighbourhoods if operators else NoNeighbourhoods, (colouring.block, colouring.block)
        signed, active = colouring.with_rim(links), colouring.active_links(links)
        numbers = np.reshape(lattice.cell_numbers, lattice.cells.extents)
        differences = lattice.backend.xp.empty((3, len(links), *numbers.shape))
        for part in colouring.parts():
            rows, columns = part.slices()
            with_rim = part.scaled(lattice.cell).grown((0, 0), rim)
            around = kind(colouring, signed[(..., *with_rim.slices())], operators.reflecting)
            levels = _Levels(
                self, active[:, rows, columns], numbers[rows, columns].ravel().tolist(), around, step, samples
            )
            differences[:, :, rows, columns] = levels.propose()[0].reshape(3, len(links), *part.extents)
            del around, levels  # before the next part's are made
        return differences.reshape(3, len(links), -1), step.determinants(links)

    def _keep_samples(self, step: Step, samples: Samples, *differences: np.ndarray) -> None:
        if any(step.tuning):
            local = [products_of_ranks(self.lattice, batches) for batches in samples.values()]
            for replica in np.flatnonzero(step.tuning):
                grams = (*(sums[replica] for sums in local), products(*np.array(differences)[:, replica, None]))
                for regression, gram in zip(self.levels[replica].regressions, grams, strict=True):
                    regression.gram += gram


def level0(batches: Iterator[Domains], around: Neighbourhoods, block: int, n1: int) -> Iterator[Domains]:
    """The flow's proposals. With n1 = 1 most of them reach level 2 as they are."""
    for batch in batches:
        if n1 == 1 and around.has_few_blocks:
            around.expect(batch.as_blocks(block))
        yield from batch.one_by_one()


class _Levels:
    """Levels 1 to 3 for a batch of active blocks, each on its own. `active` is a view of their links in the field."""

    def __init__(
        self, algorithm: FlowGC, active: Array, cells: list[int], around: Neighbourhoods, step: Step, samples: Samples
    ) -> None:
        self.active, self.around, self.step, self.samples = active, around, step, samples
        self.theory, self.backend, self.block = algorithm.theory, algorithm.lattice.backend, algorithm.colouring.block
        self.xp = self.backend.xp
        self.n1, self.n2, self.n3 = n1, n2, n3 = algorithm.repeats
        # What a level adds to the one below it multiplies its differences. Each is (R, 1).
        c = Coefficients(*np.array([tuner.c for tuner in algorithm.levels]).T[:, :, None])
        of_log_q = np.full_like(c.c11, -1.0)
        added = self.xp.asarray(np.array([c.c11, of_log_q, c.c21 - c.c11, c.c22, c.c31 - c.c21, c.c32 - c.c22, c.c33]))
        self.factors = {1: added[:2, :, :, None], 2: added[2:4], 3: added[4:]}

        extents = algorithm.proposer.extents
        domains = cut(active, extents).reshape(len(active), len(cells), -1, 2, *extents)
        piece = self.around.active
        b, e = map(self.per_flavour, (piece.log_det, self.around.extended_log_det(piece)))
        self.start = Blocks(algorithm.proposer.present(domains), b, piece, e)

        random = StreamBatch.of(step.streams, Purpose.LOCAL_UPDATE, cells)
        shapes = ((n1 * n2 * n3, domains.shape[2]), (n2 * n3,), (n3,))
        by_test = (np.ascontiguousarray(np.moveaxis(random.log_uniform(*shape), 2, 0)) for shape in shapes)
        self.thresholds = [iter(self.xp.asarray(values)) for values in by_test]
        self.proposals = level0(algorithm.proposer.batches(domains, random, n1 * n2 * n3), self.around, self.block, n1)

    def per_flavour(self, log_dets: Array) -> Array:
        """A flavour's ln det, in a contiguous array of its own. A GPU would copy a view for each use."""
        return self.theory.per_flavour(log_dets).copy()

    def level1(self, old: Domains) -> Domains:
        """A flow proposal in each domain, tested against the gauge action."""
        new = next(self.proposals)
        return choose(self.backend, self.test(1, (new.g, new.log_q), (old.g, old.log_q)), new, old)

    def level2(self, old: Blocks) -> Blocks:
        """n1 steps of level 1, tested against the block's determinant."""
        domains = old.domains
        for _ in range(self.n1):
            domains = self.level1(domains)
        log_det = self.around.block_log_det(domains.as_blocks(self.block))
        new = old._replace(domains=domains, b=self.per_flavour(log_det))
        return choose(self.backend, self.test(2, new.terms[:2], old.terms[:2]), new, old)

    def level3(self, old: Blocks) -> Blocks:
        """n2 steps of level 2, tested against the determinant of the block with its eight neighbours."""
        new = old
        for _ in range(self.n2):
            new = self.level2(new)
        piece = self.around.pieces(new.domains.as_blocks(self.block))
        new = new._replace(piece=piece, e=self.per_flavour(self.around.extended_log_det(piece)))
        return choose(self.backend, self.test(3, new.terms, old.terms), new, old)

    def propose(self) -> tuple[Array, Blocks]:
        """n3 steps of level 3. Their links are written over the old ones. Returns Δg, Δb and Δe, and the new blocks."""
        new = self.start
        for _ in range(self.n3):
            new = self.level3(new)
        differences = self.xp.stack(new.minus(self.start))
        self.active[...] = new.domains.as_blocks(self.block).reshape(self.active.shape)
        return differences, new

    def test(self, level: int, new: tuple[Array, ...], old: tuple[Array, ...]) -> Array:
        """The decisions of a level, from the terms that its factors multiply."""
        tests = self.backend.metropolis(self.factors[level], new, old, next(self.thresholds[level - 1]))
        if level in self.samples:
            self.samples[level].append(tuple(tests.differences))
        self.step.tally.keep(f"level{level}", tests.change, tests.accept)
        return tests.accept
