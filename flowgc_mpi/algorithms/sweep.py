"""The exact sweep: every domain in turn gets flow proposals, tested against the determinant of all around it.

On one tile that is the whole determinant, and there is no global test. Several tiles are kept apart by frozen
margins. Each is swept against the Dirichlet determinant of its frame, which is the tile with the margins on all
sides, and a global test then corrects to the whole determinant. That test needs a reversible proposal, so each scan
runs forwards or backwards with probability ½.

The tiles here are those of the parameter `tiles`. They are part of the chain, unlike the ranks' patches.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner
from flowgc_mpi.algorithms.coefficients import Coefficients, CouplingTuner
from flowgc_mpi.algorithms.domains import random_shifts
from flowgc_mpi.algorithms.scan import Scan
from flowgc_mpi.algorithms.setting import Setting
from flowgc_mpi.algorithms.tally import GLOBAL
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import as_result
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.joins.walk import frame_of
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair
from flowgc_mpi.lattice.transfer import Transfer
from flowgc_mpi.parallel.streams import Purpose


class Sweep(Algorithm):
    """Each domain gets n2 determinant tests (level 3), each of which proposes with n1 gauge tests (level 1)."""

    tests = ("level1", "level3", GLOBAL)

    def __init__(
        self, setting: Setting, start: Coefficients, repeats: Pair, domain: int | Pair, tiles: Pair, margin: int
    ) -> None:
        assert setting.proposer is not None
        self.setting, self.lattice, self.theory, self.repeats = setting, setting.lattice, setting.theory, repeats
        retarget, size = setting.proposer.retarget, self.lattice.size
        self.couplings = [CouplingTuner(self.theory, start, partial(retarget, r)) for r in range(setting.replicas)]
        self.frame = frame_of(size, tiles, margin, domain)
        self.pitch = (size[0] // tiles[0], size[1] // tiles[1])
        self.corners = [(i * self.pitch[0], j * self.pitch[1]) for i, j in product(*map(range, tiles))]
        ranks = self.lattice.comm.size
        self._rounds = [
            self._round(self.corners[first : first + ranks]) for first in range(0, len(self.corners), ranks)
        ]

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.couplings[replica]]

    def step(self, state: State, step: Step) -> State:
        lattice = self.lattice
        shifts = random_shifts(step.streams, self.pitch)
        links, before, after = self._sweep_tiles(lattice.shifted(state.links, shifts), step)
        if len(self.corners) == 1:  # its frame is the whole lattice, so the global test is always passed
            step.tally.record(GLOBAL, np.zeros((len(links), 1)), np.ones((len(links), 1)))
            return State(lattice.shifted(links, -shifts), as_result(after, self.theory.fermions))
        proposal = State(lattice.shifted(links, -shifts), step.determinants(links))
        change = self.theory.log_weight(0.0, proposal.log_det - state.log_det - (after - before))
        accept = step.tally.test_global(GLOBAL, change, step.generators(Purpose.GLOBAL_TEST))
        return state.after_test(lattice, accept, proposal)

    def _sweep_tiles(self, old: Array, step: Step) -> tuple[Array, np.ndarray, np.ndarray]:
        """The new links, and the sum of the frames' ln det before and after. The ranks take the tiles in turn."""
        comm, new = self.lattice.comm, old.copy()
        ends = np.zeros((len(self.corners), 2, len(old), len(self.theory.operators)), complex)
        grams = np.zeros((len(old), 3, 3))
        c11 = np.array([tuner.c.c11 for tuner in self.couplings])
        for number, (fetch, sign, hand_back) in enumerate(self._rounds):
            links = fetch(old)
            if (tile := number * comm.size + comm.rank) < len(self.corners):
                scan = Scan(self.setting, self.frame, self.repeats, c11, links, sign)
                links, ends[tile] = scan.run(step, tile)
                if any(step.tuning):
                    grams += scan.products()
            hand_back(links, new)
        if any(step.tuning):
            for tuner, gram, tuning in zip(self.couplings, comm.sum(grams), step.tuning, strict=True):
                tuner.regressions[0].gram += gram * tuning
        before, after = comm.sum(ends).sum(axis=0)
        return new, before, after

    def _round(self, corners: list[Pair]) -> tuple[Transfer, Array, Transfer]:
        """A tile for each rank, or none: what fetches its frame, its boundary sign, and what hands back its part."""
        lattice, (margin0, margin1) = self.lattice, self.frame.active.origin
        idle = [NOWHERE] * (lattice.comm.size - len(corners))
        frames = [Box((x0 - margin0, x1 - margin1), self.frame.extents) for x0, x1 in corners] + idle
        actives = [Box(corner, self.frame.active.extents) for corner in corners] + idle
        sign = antiperiodic(lattice, lattice.backend.xp.zeros((2, *self.frame.extents)), frames[lattice.comm.rank])
        return lattice.transfer(lattice.patches, frames), sign, lattice.transfer(actives, lattice.patches)
