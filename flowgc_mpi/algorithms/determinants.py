"""The determinant in the weight of each replica: the whole, or by squares whose side is tuned and checked."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.square_sides import AIM, FEWEST_ACROSS, TOLERANCE, Errors, first_guess, too_small
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.records import TunedSettings, TuningStatistics

CHECK_EVERY = 50  # steps. A check costs about two determinants.
_SLACK = 0.1  # of the side in a run without thermalisation, which is often so short that the choice is much of its time

_log = logging.getLogger("flowgc")


class Square:
    """The side of one replica's squares. It is 0 for the whole determinant. `error` is the latest estimate."""

    def __init__(self, parameters: Parameters) -> None:
        self._p = p = parameters
        self._across = 2 if p.determinant == "squares" else FEWEST_ACROSS
        self.side = (p.square or first_guess(p.size, self._across)) if p.may_use_squares else 0
        self.error, self.advised = 0.0, 0

    def settings(self) -> TunedSettings:
        return {"square": self.side} if self._p.may_use_squares else {}

    def statistics(self) -> TuningStatistics:
        return {"square_check": (self.error, self.advised)} if self._p.may_use_squares else {}

    def restore(self, settings: TunedSettings, statistics: TuningStatistics) -> None:
        self.side = settings.get("square", 0)
        self.error, self.advised = statistics.get("square_check", (0.0, 0))

    def choose(self, errors: Errors) -> None:
        """Choose the side. If squares were asked for and none would do, take the largest."""
        slack = 0.0 if self._p.thermalize else _SLACK
        side = errors.sufficient(self.side or first_guess(self._p.size, self._across), self._across, slack)
        self.side = side if side or self._p.determinant == "auto" else min(self._p.size) // 2

    def is_chosen_after(self, step: int) -> bool:
        """Whether the thermalisation is half done or done. `tune` has no say, since exactness depends on the side."""
        return self._p.may_use_squares and not self._p.square and step in (-(self._p.thermalize // 2), 0)

    def is_checked_after(self, step: int) -> bool:
        """Every step while the error may grow: after a start far from equilibrium, and once it nears the tolerance."""
        if not self.side or step <= 0:
            return False
        is_settling = self._p.thermalize + step <= CHECK_EVERY and self._p.start != "quenched"
        return is_settling or AIM < self.error <= TOLERANCE or step % CHECK_EVERY == 1

    def check(self, errors: Errors, step: int, speaks: bool) -> None:
        before, self.error = self.error, errors.of(self.side)
        if self.error > TOLERANCE and not before > TOLERANCE:
            self.advised = errors.sufficient(self.side, 2)
            if speaks:
                _log.warning("at step %d, %s", step, too_small(self.side, self.error, self.advised))


class Determinants:
    """Call it with the patches (R, 2, T0, T1) for ln det D (R, masses). Collective."""

    def __init__(self, lattice: Lattice, operators: Operators, squares: Sequence[Square]) -> None:
        self._lattice, self._operators, self.squares = lattice, operators, squares

    @property
    def are_whole(self) -> bool:
        return not any(square.side for square in self.squares)

    def of(self, replica: int) -> Determinants:
        return Determinants(self._lattice, self._operators, self.squares[replica : replica + 1])

    def __call__(self, links: Array) -> np.ndarray:
        sides = [square.side for square in self.squares]
        if len(set(sides)) == 1:
            return log_dets(self._lattice, links, self._operators, sides[0])
        return np.concatenate([self.of(replica)(links[replica : replica + 1]) for replica in range(len(sides))])

    def looked_after(self, links: Array, values: np.ndarray, steps: Sequence[int]) -> np.ndarray:
        """Choose or check the squares where that is due. Returns ln det D, which a choice changes."""
        for replica, (square, step) in enumerate(zip(self.squares, steps, strict=True)):
            is_checked = square.is_checked_after(step)
            if not (is_checked or square.is_chosen_after(step)):
                continue
            errors = Errors(self._lattice, links[replica], self._operators, (square.side, values[replica]))
            if is_checked:
                square.check(errors, step, self._lattice.comm.is_root)
            else:
                square.choose(errors)
                values = values.copy()
                values[replica] = errors.value(square.side)
        return values
