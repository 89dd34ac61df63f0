"""The scan of one frame of a sweep, for a batch of replicas. Nothing here is collective.

It builds the pieces of the candidates that `Decisions` asks about. The host reads one batch of determinants a domain.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from flowgc_mpi.algorithms.base import Step, choose
from flowgc_mpi.algorithms.decisions import Decisions
from flowgc_mpi.algorithms.regression import products
from flowgc_mpi.algorithms.setting import Setting
from flowgc_mpi.backend.base import Array
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.join import Piece, closed_log_det
from flowgc_mpi.joins.sites import Scatterers
from flowgc_mpi.joins.walk import Frame, Walk
from flowgc_mpi.lattice.distributed import cut, paste_each
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.parallel.streams import Purpose, StreamBatch

_FEW_DOMAINS = 8  # up to here, the calls that build a frame cost more than their work


class Scan:
    """`links` (R, 2, W0, W1) are those of the frame, and `sign` (2, W0, W1) is π where the fermions' boundary lies."""

    def __init__(
        self, setting: Setting, frame: Frame, repeats: Pair, c11: np.ndarray, links: Array, sign: Array
    ) -> None:
        assert setting.proposer is not None
        self._proposer, self._theory, self._backend = setting.proposer, setting.theory, setting.lattice.backend
        self._frame, (self._n1, self._n2), self._c11, self._links, self._sign = frame, repeats, c11, links, sign
        self._signs = cut(sign[(..., *frame.active.slices())], frame.domain)
        self._ends = np.zeros((2, len(links), len(self._theory.operators)), complex)  # ln det at the start, and now
        self._origins = frame.origins()
        self._is_small = len(self._origins) <= _FEW_DOMAINS and frame.active.extents == frame.extents

    def run(self, step: Step, tile: int) -> tuple[Array, np.ndarray]:
        """The new links of the active part, and the frame's ln det (2, R, masses) before and after."""
        xp = self._backend.xp
        replicas = np.arange(len(self._links))
        self._draw(StreamBatch.of(step.streams, Purpose.LOCAL_UPDATE, [tile]))
        if self._theory.masses:
            backwards = scan_directions(step, tile)
            for direction in sorted(set(backwards.tolist())):
                team, operators = replicas[backwards == direction], self._theory.operators
                imprecise = self._walk(team, direction, operators.reflecting)
                # The determinant of an open frame is only a filter, and a global test follows.
                if len(imprecise) and self._frame.extents == self._frame.period:
                    self._walk(imprecise, direction, operators.absorbing)
        else:
            self._without_determinants()
        for name in ("level1", "level3"):
            tests = np.array([getattr(decisions, name) for decisions in self._decisions])
            step.tally.record(name, tests[..., 0], tests[..., 1])
        chosen = np.array([decisions.chosen for decisions in self._decisions])
        links = self._candidates[tuple(map(xp.asarray, (replicas[:, None], chosen, np.arange(chosen.shape[1]))))]
        return paste_each(links.reshape(-1, 2, *self._frame.domain), self._frame.active.extents), self._ends

    def products(self) -> np.ndarray:
        """Each replica's sums for tuning."""
        return np.array([products(*np.reshape(decisions.samples, (-1, 2)).T) for decisions in self._decisions])

    def _draw(self, random: StreamBatch) -> None:
        xp, count = self._backend.xp, self._n1 * self._n2
        # Without gaps the flow also reads a rim of links, which belong to the next domains and are frozen there too.
        places = self._backend.constant(self._frame.link_places(self._proposer.extents))
        domains = self._links.reshape(len(self._links), -1).take(places, axis=1)[:, None]
        thresholds = [random.log_uniform(domains.shape[2], tests)[:, 0] for tests in (count, self._n2)]
        drawn = [self._proposer.present(domains[:, None]), *self._proposer.batches(domains, random, count)]
        # (R, candidates, domains, ...)
        links, g, log_q = (xp.concatenate(parts, axis=1)[:, :, 0] for parts in zip(*drawn, strict=True))
        self._candidates = links[..., : self._frame.domain[0], : self._frame.domain[1]]
        g, log_q = self._backend.to_host(xp.concatenate([g, log_q])).reshape(2, *g.shape).swapaxes(2, 3)
        weights = self._c11[:, None, None] * g - log_q
        lists = (array.tolist() for array in (self._c11, g, weights, *thresholds))
        self._decisions = [Decisions(self._theory, self._n1, *of_replica) for of_replica in zip(*lists, strict=True)]

    def _without_determinants(self) -> None:
        for decisions in self._decisions:
            for domain, turn in product(range(len(decisions.chosen)), range(self._n2)):
                decisions.determinant_test(domain, turn, decisions.propose(domain, turn), 0.0)

    def _pieces(self, replicas: np.ndarray, domains: np.ndarray, candidates: np.ndarray) -> Piece:
        """The pieces of some candidates. The three indices broadcast."""
        r, d, c = (self._backend.xp.asarray(index) for index in (replicas, domains, candidates))
        links = self._candidates[r, c, d] + self._signs[d]
        return block_pieces(
            self._backend, links, self._sites, period=self._frame.period, origins=self._origins[domains]
        )

    def _walk(self, replicas: np.ndarray, backwards: bool, sites: Scatterers) -> np.ndarray:
        """Scan some replicas in one direction, and return those for which a determinant was imprecise.

        One batch builds all their likely candidates, (domains, n2, R), and in a small frame the present ones too.
        """
        self._sites = sites
        self._seen: list[np.ndarray] = []  # every ln det of the frame, (tests, R, masses)
        team = [self._decisions[replica] for replica in replicas.tolist()]
        for decisions in team:
            decisions.forget()
        domains = range(len(self._origins))
        wanted = np.array([[one.likely(domain) + [0] * self._is_small for one in team] for domain in domains])
        wanted = wanted.swapaxes(1, 2)
        pieces = self._pieces(replicas, np.arange(len(domains))[:, None, None], wanted)
        present = pieces.members(np.s_[:, -1]) if self._is_small else None
        update = partial(self._update, replicas, wanted.tolist(), pieces.members(np.s_[:, : self._n2]))
        signed = self._links[self._backend.xp.asarray(replicas)] + self._sign
        with np.errstate(invalid="ignore"):
            Walk(self._backend, self._frame, signed, sites, update, present).run(backwards)
        return replicas[~np.isfinite(np.concatenate(self._seen)).all(axis=(0, 2))]

    def frame_log_det(self, piece: Piece, surrounding: Piece | None) -> np.ndarray:
        """The frame's ln det, on the host. `piece` may have one more leading axis."""
        if surrounding is not None and piece.log_det.ndim > surrounding.log_det.ndim:
            ports, form, matrix, log_det = surrounding
            surrounding = Piece(ports, form, matrix[None].repeat(len(piece.log_det), 0), log_det)
        whole = piece.log_det if surrounding is None else closed_log_det(self._backend, piece, surrounding)
        log_det = self._backend.to_host(whole)
        self._seen.append(log_det.reshape(-1, *log_det.shape[-2:]))
        return log_det

    def _update(
        self, replicas: np.ndarray, likely: list, pieces: Piece, box: Box, piece: Piece, surrounding: Piece | None
    ) -> Piece:
        """The n2 turns of one domain. Returns its new piece."""
        domain = self._frame.number_of(box)
        period = self._frame.period
        if not self._seen:
            self._ends[:, replicas] = self.frame_log_det(piece, surrounding)
        team = [self._decisions[replica] for replica in replicas.tolist()]
        now = self._ends[1, replicas]
        guessed = pieces.members(domain).at(box.origin, period)
        for turn, log_det in enumerate(self.frame_log_det(guessed, surrounding)):
            new = guessed.members(turn)
            wanted = [decisions.propose(domain, turn) for decisions in team]
            # A replica that stays where it is needs no piece. If any other wants one that was not guessed, build anew.
            present = [decisions.chosen[domain] for decisions in team]
            if any(to not in known for to, *known in zip(wanted, likely[domain][turn], present, strict=True)):
                new = self._pieces(replicas, np.array([domain]), np.array(wanted)).at(box.origin, period)
                log_det = self.frame_log_det(new, surrounding)
            changes = self._theory.per_flavour(log_det - now).tolist()
            moved = [
                decisions.determinant_test(domain, turn, to, change)
                for decisions, to, change in zip(team, wanted, changes, strict=True)
            ]
            if len(team) > 1:
                accept = np.array(moved)
                piece = choose(self._backend, self._backend.xp.asarray(accept), new, piece)
                now = np.where(accept[:, None], log_det, now)
            elif moved[0]:
                piece, now = new, log_det
        self._ends[1, replicas] = now
        return piece


def scan_directions(step: Step, tile: int) -> np.ndarray:
    """Whether each replica scans backwards."""
    return np.array([generator.integers(2) for generator in step.generators(Purpose.SCAN, tile)], bool)
