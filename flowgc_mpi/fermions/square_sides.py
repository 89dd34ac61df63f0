"""The error of a determinant by squares, and the side that makes it small enough. A side of 0 means the whole."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Pair

TOLERANCE = 1e-6  # of ln det D
AIM = TOLERANCE / 10  # for a choice, since other fields will have larger errors
FEWEST_ACROSS = 4  # with fewer squares in a direction, the whole determinant is faster
_SMALLEST, _FIRST_GUESS, _LARGEST_TRIED = 16, 64, 256
_ROUNDING = 4e-15  # of ln det D itself


def rounded_up(side: float, size: Pair, across: int = FEWEST_ACROSS) -> int:
    """A side that divides the extents if one is near, since ranks share equal squares best. 0 if too few would fit."""
    largest = min(size) // across
    if not side <= largest:
        return 0
    least = max(math.ceil(side), min(_SMALLEST, largest))
    dividing = (n for n in range(least, min(int(1.4 * least), largest) + 1) if math.gcd(*size) % n == 0)
    return next(dividing, min(-(-least // 8) * 8, largest))


def first_guess(size: Pair, across: int) -> int:
    return rounded_up(min(_FIRST_GUESS, min(size) // across), size, across)


def too_small(side: int, error: float, advised: int) -> str:
    cure = f"--square {advised}" if advised else "--determinant whole"
    return (
        f"squares of side {side} put ln det D off by about {error:.1g}, which is above the tolerance of {TOLERANCE:g}, "
        f"so a chain that tests with it is not exact. {cure} would do, in a new run. It may --start from this one"
    )


class Errors:
    """The errors on one field, whose patch is `links`. Each is a difference from larger squares. Collective."""

    def __init__(self, lattice: Lattice, links: Array, operators: Operators, known: tuple[int, np.ndarray]) -> None:
        """`known` is a side with its ln det D."""
        self._size = lattice.size
        self._aim = max(AIM, _ROUNDING * float(abs(known[1].real).max()))
        self.value = cache(lambda side: known[1] if side == known[0] else log_dets(lattice, links, operators, side))

    def _larger(self, side: int) -> int:
        """Fewer than three squares would miss the loops around the torus just as the given ones do."""
        larger = math.ceil(1.5 * side)
        return larger if min(self._size) // larger >= 3 else 0

    def of(self, side: int) -> float:
        return float(abs((self.value(side) - self.value(self._larger(side))).real).max()) if side else 0.0

    def _extrapolated(self, side: int, across: int) -> int:
        """A sufficient side, from the errors of this side and of the next, which fall exponentially."""
        if not (larger := self._larger(side)):
            return 0
        first, second = self.of(side), max(self.of(larger), self._aim / 10)
        if second > first / 3:
            return 0
        needed = side + (larger - side) * math.log(first / self._aim) / math.log(first / second)
        return rounded_up(max(needed, side + 1), self._size, across)

    def sufficient(self, side: int, across: int, slack: float = 0.0) -> int:
        """A side that reaches the aim. It has been tried, unless it is so large that the memory might not do.

        It may be larger than needed by the share `slack`, where that saves the two determinants of another trial.
        """
        if self.of(side) <= self._aim:
            while (smaller := 2 * side // 3) >= _SMALLEST and self.of(smaller) <= self._aim:
                side = smaller
            return rounded_up(side, self._size, across)
        while True:
            tried, side = self._larger(side), self._extrapolated(side, across)
            if side < tried <= min((1 + slack) * side, min(self._size) // across) and self.of(tried) <= self._aim:
                return tried
            if side > _LARGEST_TRIED or self.of(side) <= self._aim:
                return side
