"""The scan of one window of a sweep, for a batch of replicas. Nothing here is collective.

A domain's boundary is frozen, so all its proposals are drawn at the start. Its *candidates* are its present links
(number 0) and those proposals. The decisions are made on the host, which reads one batch of determinants a domain.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from flowgc_mpi.algorithms.base import Step, choose
from flowgc_mpi.algorithms.domains import Domains
from flowgc_mpi.algorithms.method import Setting
from flowgc_mpi.algorithms.regression import products
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.blocks import block_pieces
from flowgc_mpi.fermions.join import Piece, closed_log_det
from flowgc_mpi.fermions.walk import Walk, Window
from flowgc_mpi.lattice.distributed import cut, paste_each
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.parallel.streams import Purpose, StreamBatch

Test = tuple[float, bool]  # ΔF and the decision


class _Decisions:
    """The Metropolis tests of one replica. Its lists are indexed [domain][candidate] or [domain][test]."""

    def __init__(self, n1: int, g: list, weights: list, gauge_thresholds: list, thresholds: list) -> None:
        self._n1, self._g, self._weights = n1, g, weights
        self._gauge_thresholds, self._thresholds = gauge_thresholds, thresholds
        self.chosen = [0] * len(g)
        self.level1: list[Test] = []
        self.level3: list[Test] = []
        self.samples: list[tuple[float, float]] = []  # Δg and Δ ln det D of a flavour

    def gauge_tests(self, domain: int, turn: int, at: int, record: list[Test]) -> int:
        """The candidate to which the n1 gauge tests of a turn lead from the candidate `at`."""
        weights, thresholds = self._weights[domain], self._gauge_thresholds[domain]
        for test in range(turn * self._n1, (turn + 1) * self._n1):
            change = weights[test + 1] - weights[at]
            record.append((change, change >= thresholds[test]))
            if record[-1][1]:
                at = test + 1
        return at

    def likely(self, domain: int) -> list[int]:
        """For each turn the candidate that level 3 will probably be asked about. With n1 = 1 that is certain."""
        at, candidates = 0, []
        for turn in range(len(self._thresholds[domain])):
            before, at = at, self.gauge_tests(domain, turn, at, [])
            candidates.append((turn + 1) * self._n1 if at == before else at)
        return candidates

    def determinant_test(self, domain: int, turn: int, to: int, d: float, gauge: float, flavours: int) -> bool:
        """Level 3, with ΔF = gauge·Δg + flavours·d. Returns whether the domain has changed."""
        at = self.chosen[domain]
        if to == at:
            self.level3.append((0.0, True))
            return False
        g = self._g[domain][to] - self._g[domain][at]
        change = gauge * g + flavours * d
        accept = change >= self._thresholds[domain][turn]
        self.samples.append((g, d))
        self.level3.append((change, accept))
        if accept:
            self.chosen[domain] = to
        return accept


class Scan:
    """`links` (R, 2, W0, W1) are those of the window, and `sign` (2, W0, W1) is π where the fermions' boundary lies."""

    def __init__(
        self, setting: Setting, window: Window, repeats: Pair, c11: np.ndarray, links: Array, sign: Array
    ) -> None:
        assert setting.proposer is not None
        self._proposer, self._theory, self._backend = setting.proposer, setting.theory, setting.lattice.backend
        self._window, (self._n1, self._n2), self._c11, self._links, self._sign = window, repeats, c11, links, sign
        self._inside, self._square = (..., *window.active.slices()), (window.side, window.side)
        self._signs = cut(sign[self._inside], self._square)
        self._ends = np.zeros((2, len(links), len(self._theory.masses)), complex)  # ln det at the start, and now
        self._started = np.zeros(len(links), bool)

    def run(self, step: Step, tile: int) -> tuple[Array, np.ndarray]:
        """The new links of the active part, and the window's ln det (2, R, masses) before and after."""
        xp, replicas = self._backend.xp, np.arange(len(self._links))
        self._draw(StreamBatch.of(step.streams, Purpose.LOCAL_UPDATE, [tile]))
        if self._theory.masses:
            backwards = scan_directions(step, tile)
            for direction in np.unique(backwards):
                self._walk(replicas[backwards == direction], bool(direction))
        else:
            self._without_determinants()
        for name in ("level1", "level3"):
            tests = np.array([getattr(decisions, name) for decisions in self._decisions])
            step.tally.record(name, tests[..., 0], tests[..., 1])
        chosen = np.array([decisions.chosen for decisions in self._decisions])
        links = self._candidates[tuple(map(xp.asarray, (replicas[:, None], chosen, np.arange(chosen.shape[1]))))]
        return paste_each(links.reshape(-1, 2, *self._square), self._window.active.extents), self._ends

    def products(self) -> np.ndarray:
        """Each replica's sums for tuning."""
        return np.array([products(*np.reshape(decisions.samples, (-1, 2)).T) for decisions in self._decisions])

    def _draw(self, random: StreamBatch) -> None:
        xp, count = self._backend.xp, self._n1 * self._n2
        domains = cut(self._links[self._inside], self._square).reshape(len(self._links), 1, -1, 2, *self._square)
        thresholds = [random.log_uniform(domains.shape[2], tests)[:, 0] for tests in (count, self._n2)]
        drawn = [
            Domains(*(part[:, :, 0] for part in batch)) for batch in self._proposer.batches(domains, random, count)
        ]
        # (R, candidates, domains, ...)
        self._candidates, g, log_q = (
            xp.concatenate(parts, axis=1) for parts in zip(self._proposer.present(domains), *drawn, strict=True)
        )
        g, log_q = self._backend.to_host(xp.stack([g, log_q])).swapaxes(2, 3)
        lists = (array.tolist() for array in (g, self._c11[:, None, None] * g - log_q, *thresholds))
        self._decisions = [_Decisions(self._n1, *own) for own in zip(*lists, strict=True)]
        self._gauge = (self._theory.beta - self._c11).tolist()

    def _without_determinants(self) -> None:
        for decisions, gauge in zip(self._decisions, self._gauge, strict=True):
            for domain in range(len(decisions.chosen)):
                for turn in range(self._n2):
                    to = decisions.gauge_tests(domain, turn, decisions.chosen[domain], decisions.level1)
                    decisions.determinant_test(domain, turn, to, 0.0, gauge, 0)

    def _pieces(self, replicas: np.ndarray, domains: np.ndarray, candidates: np.ndarray) -> Piece:
        """The pieces of some candidates. The three indices broadcast."""
        r, d, c = (self._backend.xp.asarray(index) for index in (replicas, domains, candidates))
        return block_pieces(self._backend, self._candidates[r, c, d] + self._signs[d], self._theory.masses)

    def _walk(self, replicas: np.ndarray, backwards: bool) -> None:
        """The replicas that scan in one direction. One batch builds all their likely candidates, (domains, n2, R)."""
        domains = np.arange(self._candidates.shape[2])
        likely = np.array([[self._decisions[r].likely(domain) for r in replicas] for domain in domains]).swapaxes(1, 2)
        update = partial(
            self._update, replicas, likely.tolist(), self._pieces(replicas, domains[:, None, None], likely)
        )
        signed = self._links[self._backend.xp.asarray(replicas)] + self._sign
        Walk(self._backend, self._window, signed, self._theory.masses, update).run(backwards)

    def window_log_det(self, piece: Piece, surrounding: Piece) -> np.ndarray:
        """On the host. `piece` may have one more leading axis."""
        if piece.log_det.ndim > surrounding.log_det.ndim:
            surrounding = Piece(
                surrounding.ports, surrounding.matrix[None].repeat(len(piece.log_det), 0), surrounding.log_det
            )
        return self._backend.to_host(closed_log_det(self._backend, piece, surrounding))

    def _update(
        self, replicas: np.ndarray, likely: list, pieces: Piece, box: Box, piece: Piece, surrounding: Piece
    ) -> Piece:
        """The n2 turns of one domain. Returns its new piece."""
        window, theory, xp = self._window, self._theory, self._backend.xp
        row, column = ((x - start) // window.side for x, start in zip(box.origin, window.active.origin, strict=True))
        domain = row * (window.active.extents[1] // window.side) + column
        if not self._started[replicas[0]]:
            self._ends[:, replicas], self._started[replicas] = self.window_log_det(piece, surrounding), True
        team, now = [(self._decisions[r], self._gauge[r]) for r in replicas.tolist()], self._ends[1, replicas]
        built = pieces.members(domain).at(box.origin, window.period)
        for turn, log_det in enumerate(self.window_log_det(built, surrounding)):
            new = built.members(turn)
            wanted = [own.gauge_tests(domain, turn, own.chosen[domain], own.level1) for own, _ in team]
            known = zip(wanted, likely[domain][turn], team, strict=True)
            if any(to not in (guess, own.chosen[domain]) for to, guess, (own, _) in known):
                new = self._pieces(replicas, np.array([domain]), np.array(wanted)).at(box.origin, window.period)
                log_det = self.window_log_det(new, surrounding)
            changes = zip(team, wanted, theory.per_flavour(log_det - now).tolist(), strict=True)
            moved = [
                own.determinant_test(domain, turn, to, d, gauge, theory.flavours) for (own, gauge), to, d in changes
            ]
            if len(moved) > 1:
                piece, now = choose(xp, xp.asarray(np.array(moved)), new, piece), np.where(np.c_[moved], log_det, now)
            elif moved[0]:
                piece, now = new, log_det
        self._ends[1, replicas] = now
        return piece


def scan_directions(step: Step, tile: int) -> np.ndarray:
    """Whether each replica scans backwards."""
    return np.array([generator.integers(2) for generator in step.generators(Purpose.SCAN, tile)], bool)
