"""The propagator between the kept modes of two time slices, τ(t, s) = v(t)† D⁻¹ v(s), by a walk along time.

D couples a slice to its two neighbours only, so a slice acts like a scatterer: of what arrives from either side, it
passes a part on and reflects a part. The ring of slices is cut between t = L0 − 1 and 0. In each direction, the
reflection of all the slices ahead follows from that of the next one, and gives the matrix that carries a solution one
slice on. What leaves at an end comes in again at the other, which is one small linear system.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowgc_mpi.channels.modes import Modes
from flowgc_mpi.fermions.base import adjoint
from flowgc_mpi.fermions.plain import PlainDirac


class Perambulators(NamedTuple):
    """Their columns are the antiquark's kept modes, and their rows the modes of some `sinks`."""

    local: np.ndarray  # τ(t, t), as (L0, fields, rows, columns)
    spread: np.ndarray  # τ(t, s) for the source slices s, as (sources, L0, fields, rows, columns)


class _Side(NamedTuple):
    """A way into and out of each slice. For a hop, −enter·leave is its spin matrix, whose rank may be low."""

    enter: np.ndarray  # (n, ports)
    leave: np.ndarray  # (ports, n)
    to_modes: np.ndarray  # takes what leaves to the modes in which it is received, (…, modes, L1)

    @classmethod
    def of_hop(cls, spin: np.ndarray, hops: np.ndarray) -> _Side:
        left, values, right = np.linalg.svd(-spin)
        rank = max(np.count_nonzero(values > 1e-14 * values[0]), 1)
        return cls(left[:, :rank] * values[:rank], right[:rank], hops)

    @classmethod
    def of_quarks(cls, modes: Modes) -> _Side:
        return cls(modes.fermions.antiquark, modes.fermions.quark, np.eye(modes.kept, modes.width))


def _response(inverse: np.ndarray, out: _Side, into: _Side) -> np.ndarray:
    """What leaves a lone slice on one side when something enters on another. `inverse` is that of D on the slice."""
    modes = into.to_modes.shape[-2]
    spins = np.einsum("ia,tfnab,bj->tfijn", out.leave, inverse[:, :, :modes], into.enter)
    blocks = spins[:, :, :, None] * out.to_modes[..., None, :, None, :modes]
    return blocks.reshape(*inverse.shape[:2], -1, into.enter.shape[1] * modes)


class _Walk:
    """The open chain of slices in one direction. A state is what arrives at a slice from the slice before.

    Its arrays are in the order of time. `carry` takes a state to the next slice, and `seen` to the observed quark.
    """

    def __init__(self, inverse: np.ndarray, onward: _Side, back: _Side, quark: _Side, times: range) -> None:
        self.times = times
        passed, turned = _response(inverse, onward, onward), _response(inverse, onward, back)
        self.passed_back, self.seen_from_ahead = _response(inverse, back, back), _response(inverse, quark, back)
        self.reflection = _response(inverse, back, onward)  # at first of a slice alone, then with all ahead of it
        self.ahead = np.zeros_like(self.reflection)  # the reflection of the next slice
        self.echoes, self.carry, returned = np.empty_like(passed), np.empty_like(passed), np.empty_like(self.ahead)
        one = np.eye(passed.shape[-1])
        for t in reversed(times):
            if t + times.step in times:
                self.ahead[t] = self.reflection[t + times.step]
            self.echoes[t] = np.linalg.inv(one - turned[t] @ self.ahead[t])  # the sum over going to and fro
            self.carry[t] = self.echoes[t] @ passed[t]
            returned[t] = self.ahead[t] @ self.carry[t]
            self.reflection[t] += self.passed_back[t] @ returned[t]
        self.seen = _response(inverse, quark, onward) + self.seen_from_ahead @ returned

    def through(self) -> tuple[np.ndarray, np.ndarray]:
        """For a state that comes in at the first slice: what is observed on each slice, and what leaves the last."""
        seen, state = np.empty_like(self.seen), np.eye(self.carry.shape[-1])
        for t in self.times:
            seen[t], state = self.seen[t] @ state, self.carry[t] @ state
        return seen, state

    def exits(self, emitted: np.ndarray) -> np.ndarray:
        """What leaves the last slice, for the states that each slice emits."""
        exits, onward = np.empty_like(emitted), np.eye(self.carry.shape[-1])
        for t in reversed(self.times):
            exits[t], onward = onward @ emitted[t], onward @ self.carry[t]
        return exits

    def add_ahead(self, emitted: np.ndarray, sources: Sequence[int], spread: np.ndarray) -> None:
        """Add what is observed beyond each source slice, to `Perambulators.spread`. The sources ascend."""
        in_turn, (rows, size) = spread[:: self.times.step], spread.shape[-2:]
        states = np.empty((*emitted.shape[1:3], 0), complex)
        for t in self.times:
            if passed := states.shape[-1] // size:
                in_turn[:passed, t] += (self.seen[t] @ states).reshape(-1, rows, passed, size).transpose(2, 0, 1, 3)
                states = self.carry[t] @ states
            if t in sources:
                states = np.concatenate([states, emitted[t]], axis=-1)


def by_walking(modes: Modes, sinks: Modes, m0: float, twist: int, sources: Sequence[int]) -> Perambulators:
    """The perambulators of fields whose links have the boundary's sign. There is no pivoting between slices."""
    fermions, hops = modes.fermions, modes.time_hops()
    inverse, times = np.linalg.inv(modes.on_slices(fermions.site(m0, twist))), range(len(hops))
    later = _Side.of_hop(fermions.backward[0], adjoint(hops))
    earlier = _Side.of_hop(fermions.forward[0], np.roll(hops, 1, axis=0))
    antiquark, quark = (_Side.of_quarks(one) for one in (modes, sinks))
    future, past = _Walk(inverse, later, earlier, quark, times), _Walk(inverse, earlier, later, quark, times[::-1])

    # What a source on each slice sends to either side, with all its echoes in the open chain.
    direct = future.echoes @ _response(inverse, later, antiquark)
    sent_back = _response(inverse, earlier, antiquark) + future.passed_back @ (future.ahead @ direct)
    to_past = np.linalg.solve(np.eye(past.carry.shape[-1]) - future.reflection @ past.ahead, sent_back)
    from_past = past.ahead @ to_past
    to_future = direct + future.carry @ from_past
    local = _response(inverse, quark, antiquark) + past.seen_from_ahead @ from_past
    local += future.seen_from_ahead @ (future.ahead @ to_future)

    # What goes round the ring.
    (seen_onward, passed_onward), (seen_back, passed_back) = future.through(), past.through()
    round_trip = np.block([[passed_onward, past.reflection[-1]], [future.reflection[0], passed_back]])
    exits = np.concatenate([future.exits(to_future), past.exits(to_past)], axis=2)
    entries = np.linalg.inv(np.eye(round_trip.shape[-1]) - round_trip) @ exits
    seen = np.concatenate([seen_onward, seen_back], axis=3)
    local += seen @ entries

    spread = seen @ entries[list(sources), None]
    future.add_ahead(to_future, sources, spread)
    past.add_ahead(to_past, sources, spread)
    spread[np.arange(len(sources)), list(sources)] = local[list(sources)]
    return Perambulators(local, spread)


def by_solving(modes: Modes, sinks: Modes, m0: float, twist: int, sources: Sequence[int]) -> Perambulators:
    """The same from the checked solver, one source slice after the other. That is far slower."""
    fermions, vectors = modes.fermions, modes.vectors()
    twisted = replace(fermions, twist=fermions.twist and twist * fermions.twist)
    shape = (*vectors.shape[:2], sinks.fermions.spins * sinks.kept, fermions.spins * modes.kept)
    local, spread = np.empty(shape, complex), np.empty((len(sources), *shape), complex)
    for field, links in enumerate(modes.links):
        dirac, seen_in = PlainDirac(links, m0, "periodic", twisted), vectors[:, field, :, : sinks.kept].conj()
        for s in range(len(vectors)):
            b = np.zeros((fermions.spins, modes.kept, fermions.components, *links.shape[1:]), complex)
            b[:, :, :, s] = np.einsum("ca,xn->ancx", fermions.antiquark, vectors[s, field, :, : modes.kept])
            seen = np.einsum("ac,txm,bnctx->tambn", sinks.fermions.quark, seen_in, dirac.solve(b), optimize=True)
            local[s, field] = seen[s].reshape(shape[2:])
            if s in sources:
                spread[sources.index(s), :, field] = seen.reshape(-1, *shape[2:])
    return Perambulators(local, spread)
