"""The exact sweep: every domain in turn gets flow proposals, tested against the determinant of all around it.

On one tile that is the whole determinant, and there is no global test. Several tiles are kept apart by frozen
margins. Each is swept against the Dirichlet determinant of its window, which is the tile with the margins on all
sides, and a global test then corrects to the whole determinant. That test needs a reversible proposal, so each scan
runs forwards or backwards with probability ½.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from flowgc_mpi.algorithms.base import GLOBAL, State, Tally
from flowgc_mpi.algorithms.proposals import Domains, Proposer, random_shift
from flowgc_mpi.algorithms.tuning import Coefficients, FilteredAlgorithm
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.blocks import antiperiodic, block_pieces
from flowgc_mpi.fermions.determinant import log_det, require_finite
from flowgc_mpi.fermions.join import Piece, join
from flowgc_mpi.fermions.ports import NO_PORTS, OPEN
from flowgc_mpi.fermions.walk import Walk
from flowgc_mpi.lattice.distributed import Lattice, cut, paste
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair
from flowgc_mpi.parallel.streams import Purpose, Streams


class Tiling(NamedTuple):
    """`tiles` in each direction. A direction with one tile stays periodic and has no margin."""

    tiles: Pair
    margin: int


class Sweep(FilteredAlgorithm):
    """Each domain gets n2 determinant tests (level 3), each of which proposes with n1 gauge tests (level 1)."""

    tests = ("level1", "level3", GLOBAL)

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        m0: float,
        coefficients: Coefficients,
        proposer: Proposer,
        repeats: Pair,
        tiling: Tiling,
    ) -> None:
        super().__init__(lattice, beta, m0, coefficients, fits=(2,), flow=proposer.flow)
        self.proposer, (self.n1, self.n2) = proposer, repeats
        (size0, size1), (count0, count1) = lattice.size, tiling.tiles
        self.pitch = (size0 // count0, size1 // count1)
        self.margins = (tiling.margin * (count0 > 1), tiling.margin * (count1 > 1))
        self.period = (size0 if count0 == 1 else OPEN[0], size1 if count1 == 1 else OPEN[1])
        inside = (self.pitch[0] - self.margins[0], self.pitch[1] - self.margins[1])
        self.actives = [
            Box((i * self.pitch[0], j * self.pitch[1]), inside) for i, j in product(*map(range, tiling.tiles))
        ]

    def fitted(self) -> Coefficients:
        return self.shifted_coupling()

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        lattice, comm = self.lattice, self.lattice.comm
        shift, links = random_shift(streams, self.pitch), state.links.copy()
        ends = np.zeros((len(self.actives), 2), complex)  # each window's ln det before and after
        for first in range(0, len(self.actives), comm.size):
            actives = [box.moved(shift) for box in self.actives[first : first + comm.size]]
            idle = [NOWHERE] * (comm.size - len(actives))
            windows = [box.grown(self.margins, self.margins) for box in actives] + idle
            window = lattice.transfer(lattice.tiles, windows)(state.links)
            if comm.rank < len(actives):
                scan = _Scan(self, window, windows[comm.rank], first + comm.rank, streams, tally)
                window, ends[first + comm.rank] = scan.run(tuning)
            lattice.transfer(actives + idle, lattice.tiles)(window, links)

        before, after = comm.sum(ends).sum(axis=0)
        if len(self.actives) == 1:
            tally.record(GLOBAL, 0.0, True)
            return State(links, require_finite(complex(after)))
        new_log_det = log_det(lattice, links, self.m0)
        change = 2 * (new_log_det - state.log_det - (after - before)).real
        accept = tally.test_global(GLOBAL, change, streams.generator(Purpose.GLOBAL_TEST))
        return State(links, new_log_det) if accept else state


class _Scan:
    """The sweep of one window. A domain's candidates are its present links (number 0) and its proposals."""

    def __init__(self, sweep: Sweep, links: Array, window: Box, tile: int, streams: Streams, tally: Tally) -> None:
        self.sweep, self.window, self.tally, self.backend = sweep, window, tally, sweep.lattice.backend
        self.side, self.active = sweep.proposer.domain, Box(sweep.margins, sweep.actives[tile].extents)
        xp, square, count = self.backend.xp, (self.side, self.side), sweep.n1 * sweep.n2
        inside = (slice(None), *self.active.slices())
        signed = antiperiodic(sweep.lattice, links, window)
        self.leaves = block_pieces(self.backend, cut(signed, square), sweep.m0)
        self.signs = cut(antiperiodic(sweep.lattice, xp.zeros_like(links), window)[inside], square)

        random, domains = streams.batch(Purpose.LOCAL_UPDATE, [tile]), cut(links[inside], square)[None]
        self.backwards = bool(streams.generator(Purpose.SCAN, tile).integers(2))
        self.gauge_thresholds = random.log_uniform(domains.shape[1], count)[0].tolist()
        self.thresholds = random.log_uniform(domains.shape[1], sweep.n2)[0].tolist()
        candidates = (sweep.proposer.present(domains), *sweep.proposer.stream(domains, random, count))
        self.candidates = Domains(*(xp.concatenate(parts).swapaxes(0, 1) for parts in zip(*candidates, strict=True)))
        self.g = self.backend.to_host(self.candidates.g).tolist()
        self.weights = self.backend.to_host(sweep.c.c11 * self.candidates.g - self.candidates.log_q).tolist()
        self.chosen = np.zeros(len(self.g), int)
        self.samples: list[tuple[float, float]] = []
        self.log_dets: list[complex] = []  # of the window: at the start, and now

        # One batch builds the candidates that level 1 reaches if level 3 accepts all. Others are built when needed.
        likely = []
        for domain in range(len(self.g)):
            at = 0
            for turn in range(sweep.n2):
                at = self.level1(domain, at, turn, None)
                likely.append((domain, at))
        self.likely, self.places = self.pieces(likely), {key: place for place, key in enumerate(likely)}

    def pieces(self, keys: list[tuple[int, int]]) -> Piece:
        domains, numbers = self.backend.xp.asarray(np.array(keys).T)
        return block_pieces(self.backend, self.candidates.links[domains, numbers] + self.signs[domains], self.sweep.m0)

    def level1(self, domain: int, at: int, turn: int, tally: Tally | None) -> int:
        """The candidate that n1 gauge tests lead to from the candidate `at`."""
        weights, thresholds, n1 = self.weights[domain], self.gauge_thresholds[domain], self.sweep.n1
        for index in range(turn * n1, (turn + 1) * n1):
            change = weights[index + 1] - weights[at]
            accept = change >= thresholds[index]
            if tally:
                tally.record("level1", change, accept)
            if accept:
                at = index + 1
        return at

    def window_log_det(self, piece: Piece, surrounding: Piece) -> complex:
        return complex(self.backend.to_host(join(self.backend, piece, surrounding, NO_PORTS).log_det)[0])

    def update(self, box: Box, piece: Piece, surrounding: Piece) -> Piece:
        """Level 3 in one domain."""
        sweep, at = self.sweep, 0
        row, column = ((x - start) // self.side for x, start in zip(box.origin, self.active.origin, strict=True))
        domain = row * (self.active.extents[1] // self.side) + column
        self.log_dets = self.log_dets or [self.window_log_det(piece, surrounding)] * 2
        for turn in range(sweep.n2):
            to = self.level1(domain, at, turn, self.tally)
            if to == at:
                self.tally.record("level3", 0.0, True)
                continue
            place = self.places.get((domain, to))
            new = self.pieces([(domain, to)]) if place is None else self.likely.members(slice(place, place + 1))
            new = new.at(box.origin, sweep.period)
            new_log_det = self.window_log_det(new, surrounding)
            g, d = self.g[domain][to] - self.g[domain][at], (new_log_det - self.log_dets[1]).real
            self.samples.append((g, d))
            if self.tally.test_one("level3", (sweep.beta - sweep.c.c11) * g + 2 * d, self.thresholds[domain][turn]):
                at, piece, self.log_dets[1] = to, new, new_log_det
        self.chosen[domain] = at
        return piece

    def run(self, tuning: bool) -> tuple[Array, list[complex]]:
        """The new links of the active region, and the window's ln det before and after."""
        xp, sweep = self.backend.xp, self.sweep
        walk = Walk(self.backend, self.leaves, self.side, self.window.extents, sweep.period, self.active, self.update)
        walk.run(self.backwards)
        if tuning and self.samples:
            sweep.regressions[0].add(*xp.asarray(np.array(self.samples).T))
        links = self.candidates.links[xp.arange(len(self.chosen)), xp.asarray(self.chosen)]
        return paste(links, self.active.extents), self.log_dets
