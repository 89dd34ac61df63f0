"""The exact sweep: every domain in turn gets flow proposals, tested against the determinant of all around it.

On one tile that is the whole determinant, and there is no global test. Several tiles are kept apart by frozen
margins. Each is swept against the Dirichlet determinant of its window, which is the tile with the margins on all
sides, and a global test then corrects to the whole determinant. That test needs a reversible proposal, so each scan
runs forwards or backwards with probability ½.

The tiles here are those of the parameter `tiles`. They are part of the chain, unlike the ranks' patches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from flowgc_mpi.algorithms import method
from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner
from flowgc_mpi.algorithms.coefficients import Coefficients, CouplingTuner
from flowgc_mpi.algorithms.domains import random_shifts
from flowgc_mpi.algorithms.method import Method, Options, Setting
from flowgc_mpi.algorithms.scan import Scan
from flowgc_mpi.algorithms.tally import GLOBAL
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.blocks import antiperiodic
from flowgc_mpi.fermions.determinant import log_dets, require_finite
from flowgc_mpi.fermions.walk import Window
from flowgc_mpi.joins.ports import OPEN
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair
from flowgc_mpi.parallel.streams import Purpose


def _window_along(extent: int, tiles: int, margin: int, side: int) -> tuple[int, int, int, int]:
    """In one direction: the window's extent and period, and where its active part starts and how long it is."""
    if tiles == 1:  # it stays periodic, and what the domains leave over is frozen
        return extent, extent, 0, extent // side * side
    pitch = extent // tiles
    return pitch + margin, OPEN[0], margin, (pitch - margin) // side * side


def window_of(size: Pair, tiles: Pair, margin: int, side: int) -> Window:
    along0, along1 = (_window_along(size[mu], tiles[mu], margin, side) for mu in (0, 1))
    extents, period, start, lengths = zip(along0, along1, strict=True)
    return Window(extents, period, Box(start, lengths), side)


class Sweep(Algorithm):
    """Each domain gets n2 determinant tests (level 3), each of which proposes with n1 gauge tests (level 1)."""

    tests = ("level1", "level3", GLOBAL)

    def __init__(self, setting: Setting, start: Coefficients, repeats: Pair, tiles: Pair, margin: int) -> None:
        assert setting.proposer is not None
        self.setting, self.lattice, self.theory, self.repeats = setting, setting.lattice, setting.theory, repeats
        retarget, size = setting.proposer.retarget, self.lattice.size
        self.couplings = [CouplingTuner(self.theory, start, partial(retarget, r)) for r in range(setting.replicas)]
        self.window = window_of(size, tiles, margin, setting.proposer.domain)
        self.pitch = (size[0] // tiles[0], size[1] // tiles[1])
        self.corners = [(i * self.pitch[0], j * self.pitch[1]) for i, j in product(*map(range, tiles))]

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.couplings[replica]]

    def step(self, state: State, step: Step) -> State:
        lattice = self.lattice
        shifts = random_shifts(step.streams, self.pitch)
        links, before, after = self._sweep_tiles(lattice.shifted(state.links, shifts), step)
        if len(self.corners) == 1:  # its window is the whole lattice, so the global test is always passed
            step.tally.record(GLOBAL, np.zeros((len(links), 1)), np.ones((len(links), 1)))
            return State(lattice.shifted(links, -shifts), require_finite(after))
        proposal = State(lattice.shifted(links, -shifts), log_dets(lattice, links, self.theory.masses))
        change = self.theory.log_weight(0.0, proposal.log_det - state.log_det - (after - before))
        accept = step.tally.test_global(GLOBAL, change, step.generators(Purpose.GLOBAL_TEST))
        return state.after_test(lattice, accept, proposal)

    def _sweep_tiles(self, old: Array, step: Step) -> tuple[Array, np.ndarray, np.ndarray]:
        """The new links, and the sum of the windows' ln det before and after. The ranks take the tiles in turn."""
        comm, new = self.lattice.comm, old.copy()
        ends = np.zeros((len(self.corners), 2, len(old), len(self.theory.masses)), complex)
        grams = np.zeros((len(old), 3, 3))
        for first in range(0, len(self.corners), comm.size):
            windows, actives = self._boxes(self.corners[first : first + comm.size])
            links = self.lattice.transfer(self.lattice.patches, windows)(old)
            if (tile := first + comm.rank) < len(self.corners):
                scan = self._scan(links, windows[comm.rank])
                links, ends[tile] = scan.run(step, tile)
                if any(step.tuning):
                    grams += scan.products()
            self.lattice.transfer(actives, self.lattice.patches)(links, new)
        if any(step.tuning):
            for tuner, gram, tuning in zip(self.couplings, comm.sum(grams), step.tuning, strict=True):
                tuner.regressions[0].gram += gram * tuning
        before, after = comm.sum(ends).sum(axis=0)
        return new, before, after

    def _boxes(self, corners: list[Pair]) -> tuple[list[Box], list[Box]]:
        """For each rank the window that it reads, and the active part that it writes. Some may have none."""
        margin0, margin1 = self.window.active.origin
        idle = [NOWHERE] * (self.lattice.comm.size - len(corners))
        windows = [Box((x0 - margin0, x1 - margin1), self.window.extents) for x0, x1 in corners]
        actives = [Box(corner, self.window.active.extents) for corner in corners]
        return windows + idle, actives + idle

    def _scan(self, links: Array, place: Box) -> Scan:
        c11 = np.array([tuner.c.c11 for tuner in self.couplings])
        sign = antiperiodic(self.lattice, self.lattice.backend.xp.zeros_like(links[0]), place)
        return Scan(self.setting, self.window, self.repeats, c11, links, sign)


class SweepMethod(Method):
    name = "sweep"
    options = (*method.FLOW_OPTIONS, "tiles")
    default_n2 = 2

    def layouts(self, p: Options) -> Iterator[dict[str, int]]:
        if all(extent % method.PAPER_DOMAIN == 0 and extent > method.PAPER_DOMAIN for extent in p.size):
            yield from super().layouts(p)
        ideal = max(method.PAPER_DOMAIN, method.least_domain(p.beta))

        def badness(side: int) -> float:
            covered = math.prod(extent // side * side for extent in p.size) / math.prod(p.size)
            return method.mismatch(side, ideal) + 4 * (1 - covered)

        # One domain that nearly spans the torus would be rejected too often.
        sides = range(3, max(min(min(p.size) // 2, method.LARGEST_DOMAIN), 3) + 1)
        yield from ({"domain": side, "block": method.PAPER_BLOCK} for side in sorted(sides, key=badness))

    def size_rule(self, p: Options) -> tuple[Pair, Pair, str]:
        units = [1 if count == 1 else count * p.domain for count in p.tiles]
        least = [p.domain + 1 if count == 1 else count * (p.margin + p.domain) for count in p.tiles]
        reason = f"extents must be larger than the domain, {p.domain}"
        if p.tiles != (1, 1):
            reason = f"a tile must be whole domains of {p.domain}, and wider than the margin"
        return (units[0], units[1]), (least[0], least[1]), reason

    def objection(self, p: Options) -> tuple[str, list[dict[str, Any]]] | None:
        if p.tiles != (1, 1) and p.margin % p.domain:
            changes = [{"margin": max(round(p.margin / p.domain), 1) * p.domain}, {"margin": p.domain}]
            return f"margin = {p.margin} must be a multiple of domain = {p.domain}", changes
        return None

    def busy_ranks(self, p: Options) -> float:
        return math.prod(p.tiles)

    def memory(self, p: Options, ranks: int) -> float:
        sites = math.prod(window_of(p.size, p.tiles, p.margin, p.domain).extents)
        tree = method.LEVEL_BYTES * math.log2(2 + sites / p.domain**2) * len(p.theory.masses)
        return super().memory(p, ranks) + sites * (tree + 40 * (p.n1 or 1) * (p.n2 or self.default_n2))

    def build(self, p: Options, setting: Setting) -> Algorithm:
        return Sweep(setting, Coefficients.initial(setting.theory, p.coefficients), (p.n1, p.n2), p.tiles, p.margin)
