"""Finkenrath's five-level flowGC step (arXiv:2201.02216).

For one active block, g = Σ cos θ_P, b = ln det D_b and e = ln det D_3b. The levels have the log-weights

    F0 = ln q    F1 = c11·g    F2 = c21·g + c22·b    F3 = c31·g + c32·b + c33·e    F4 = β·g_all + 2 ln det D.

Level i proposes with a reversible chain for F_(i−1), and accepts with min(1, exp(ΔF_i − ΔF_(i−1))).
"""

from __future__ import annotations

from typing import NamedTuple

from flowgc_mpi.algorithms.base import GLOBAL, State, Tally, choose
from flowgc_mpi.algorithms.proposals import Domains, Proposer, random_shift
from flowgc_mpi.algorithms.tuning import Coefficients, FilteredAlgorithm
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.blocks import block_log_det, block_pieces
from flowgc_mpi.fermions.join import Piece, closed_log_det
from flowgc_mpi.fermions.neighbourhood import ColouredBlocks
from flowgc_mpi.lattice.distributed import Lattice, cut, paste_each
from flowgc_mpi.parallel.streams import Purpose, Streams


class Repeats(NamedTuple):
    """How many tests of levels 1, 2 and 3 make one proposal for the level above."""

    n1: int
    n2: int
    n3: int


class Blocks(NamedTuple):
    """The active blocks of a rank. `piece` and `e` are brought up to date by level 3 only."""

    domains: Domains
    b: Array
    piece: Piece
    e: Array

    def minus(self, old: Blocks) -> tuple[Array, Array, Array]:
        """Δg, Δb and Δe of each block."""
        return (self.domains.g - old.domains.g).sum(axis=1), self.b - old.b, self.e - old.e


class FlowGC(FilteredAlgorithm):
    """The lattice's cells must be 2·L_b wide."""

    tests = ("level1", "level2", "level3", GLOBAL)
    tuned = Coefficients._fields

    def __init__(
        self, lattice: Lattice, beta: float, m0: float, coefficients: Coefficients, proposer: Proposer, repeats: Repeats
    ) -> None:
        super().__init__(lattice, beta, m0, coefficients, fits=(2, 3, 4), flow=proposer.flow)
        self.proposer, self.repeats, self.colours = proposer, repeats, ColouredBlocks(lattice, m0)

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        shift = random_shift(streams, self.lattice.cell)
        levels = _Levels(self, self.lattice.shifted(state.links, shift), streams, tally, tuning)
        proposal = levels.level4(state.log_det)
        if proposal is None:
            return state
        return State(self.lattice.shifted(proposal.links, (-shift[0], -shift[1])), proposal.log_det)

    def fitted(self) -> Coefficients:
        """From the top: each level's ΔF is the best linear prediction of the ΔF above it."""
        prior, (second, third, fourth) = Coefficients.initial(self.beta), self.regressions
        f3 = fourth.fit((self.beta, 0.0, 0.0, 2.0), prior[3:], 0.03)
        f2 = third.fit(f3, prior[1:3], 0.5)
        return Coefficients(*second.fit(f2, prior[:1], 0.3), *f2, *f3)


class _Levels:
    """One step on the shifted field. The active blocks go through levels 1 to 3 as a batch, each on its own."""

    def __init__(self, algorithm: FlowGC, links: Array, streams: Streams, tally: Tally, tuning: bool) -> None:
        self.algorithm, self.links, self.streams, self.tally = algorithm, links, streams, tally
        self.fits = algorithm.regressions if tuning else None
        self.c, self.m0, self.colours = algorithm.c, algorithm.m0, algorithm.colours
        self.backend, self.xp = algorithm.lattice.backend, algorithm.lattice.backend.xp
        self.n1, self.n2, self.n3 = n1, n2, n3 = algorithm.repeats

        self.pieces = self.colours.pieces(links)
        self.rings, piece = self.colours.rings(self.pieces), self.colours.of_colour(self.pieces, 0)
        side, count = algorithm.proposer.domain, algorithm.lattice.cells.volume
        domains = cut(self.colours.active_links(links), (side, side)).reshape(count, -1, 2, side, side)
        e = closed_log_det(self.backend, piece, self.rings)
        self.start = Blocks(algorithm.proposer.present(domains), piece.log_det.real.copy(), piece, e)

        random = streams.batch(Purpose.LOCAL_UPDATE, algorithm.lattice.cell_numbers)
        shapes = ((n1 * n2 * n3, domains.shape[1]), (n2 * n3,), (n3,))
        self.thresholds = [iter(self.xp.asarray(random.log_uniform(*shape)).swapaxes(0, 1)) for shape in shapes]
        self.proposals = algorithm.proposer.stream(domains, random, n1 * n2 * n3)

    def level1(self, old: Domains) -> Domains:
        """A flow proposal in each domain, tested against the gauge action."""
        new = next(self.proposals)
        change = self.c.c11 * (new.g - old.g) - (new.log_q - old.log_q)
        return choose(self.xp, self.test(1, change), new, old)

    def level2(self, old: Blocks) -> Blocks:
        """n1 steps of level 1, tested against the block's determinant."""
        domains = old.domains
        for _ in range(self.n1):
            domains = self.level1(domains)
        new = old._replace(domains=domains, b=block_log_det(self.backend, self.block_links(domains), self.m0))
        c, (g, b, _) = self.c, new.minus(old)
        return choose(self.xp, self.test(2, (c.c21 - c.c11) * g + c.c22 * b, g, b), new, old)

    def level3(self, old: Blocks) -> Blocks:
        """n2 steps of level 2, tested against the determinant of the block with its eight neighbours."""
        new = old
        for _ in range(self.n2):
            new = self.level2(new)
        piece = block_pieces(self.backend, self.block_links(new.domains), self.m0)
        new = new._replace(piece=piece, e=closed_log_det(self.backend, piece, self.rings))
        c, (g, b, e) = self.c, new.minus(old)
        return choose(self.xp, self.test(3, (c.c31 - c.c21) * g + (c.c32 - c.c22) * b + c.c33 * e, g, b, e), new, old)

    def level4(self, old_log_det: complex) -> State | None:
        """n3 steps of level 3, tested against the full determinant. None is a rejection."""
        new = self.start
        for _ in range(self.n3):
            new = self.level3(new)
        c, (g, b, e) = self.c, map(self.algorithm.lattice.sum_cells, new.minus(self.start))
        log_det = self.colours.global_log_det(self.pieces, new.piece)
        d = (log_det - old_log_det).real
        if self.fits:
            self.fits[2].add_global(g, b, e, d)
        change = self.algorithm.beta * g + 2 * d - (c.c31 * g + c.c32 * b + c.c33 * e)
        if not self.tally.test_global(GLOBAL, change, self.streams.generator(Purpose.GLOBAL_TEST)):
            return None
        active = self.colours.active_links(self.links)
        active[...] = self.block_links(new.domains).reshape(active.shape)
        return State(self.links, log_det)

    def test(self, level: int, change: Array, *differences: Array) -> Array:
        if self.fits and differences:
            self.fits[level - 2].add(*differences)
        return self.tally.test(f"level{level}", change, next(self.thresholds[level - 1]))

    def block_links(self, domains: Domains) -> Array:
        return paste_each(domains.links.reshape(-1, *domains.links.shape[2:]), (self.colours.block, self.colours.block))
