"""Whether some numbers are a gauge field in the order and the unit in which they were read.

A wrong reading scrambles the plaquettes. So if another one gives a far smoother field, the numbers are refused, and
that one is named. A hot field is rough in every reading, and passes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.lattice.geometry import Pair

_CORNER = 96  # the side of the corner by which a reading is judged
_LEAST_GAIN, _DEVIATIONS = 0.1, 5


class IndexOrder(NamedTuple):
    """The flat numbers have the given shape. `axes` says where μ and the directions of μ = 0 and μ = 1 stand in it."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, extents: Pair, axes: tuple[int, ...]) -> IndexOrder:
        return cls(tuple((2, *extents)[axes.index(place)] for place in range(3)), axes)

    @property
    def extents(self) -> Pair:
        return self.shape[self.axes[1]], self.shape[self.axes[2]]

    def links(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape).transpose(self.axes)

    def order(self) -> str:
        return "".join(f"[{('mu', 'x0', 'x1')[self.axes.index(place)]}]" for place in range(3))

    def recipe(self) -> str:
        return f"values.reshape{self.shape}" + (f".transpose{self.axes}" if self.axes != (0, 1, 2) else "")


def rectangles(sites: int) -> list[Pair]:
    low = [n for n in range(2, math.isqrt(sites) + 1) if sites % n == 0]
    return sorted({pair for n in low for pair in ((n, sites // n), (sites // n, n))})


def _all_orders(sites: int) -> Iterator[IndexOrder]:
    return (IndexOrder.of(extents, axes) for extents in rectangles(sites) for axes in permutations(range(3)))


def smoothness(links: np.ndarray, unit: float = 1.0) -> tuple[float, float]:
    """⟨cos θ_P⟩, and how high that must be not to be chance."""
    cosines = np.cos(unit * inner_plaquettes(links[:, :_CORNER, :_CORNER]))
    return float(cosines.mean()), max(_LEAST_GAIN, _DEVIATIONS * math.sqrt(0.5 / cosines.size))


def better_order(values: np.ndarray, taken: IndexOrder | None) -> tuple[IndexOrder, float] | None:
    """The best reading with its plaquette, if it is far better than the one that was taken."""
    present, margin = smoothness(taken.links(values)) if taken else (0.0, 0.0)
    if present + margin >= 1:
        return None
    scores = {reading: smoothness(reading.links(values)) for reading in _all_orders(len(values) // 2)}
    clear = {reading: score for reading, (score, chance) in scores.items() if score > max(chance, present + margin)}
    return max(clear.items(), key=lambda item: item[1]) if clear else None


def refuse_degrees(name: object, links: np.ndarray) -> None:
    (radians, chance), (degrees, _) = smoothness(links), smoothness(links, math.pi / 180)
    if np.abs(links).max() > 5 * math.pi and radians < 0.6 * chance and degrees > radians + chance:
        raise InputError(
            f"{name} seems to hold degrees: as such its plaquette is {degrees:.3f}, and as radians {radians:.3f}. "
            "Convert it with numpy.deg2rad. If it is a hot field in radians, reduce it modulo 2π."
        )


def refuse_order(
    name: object, values: np.ndarray, taken: IndexOrder, better: IndexOrder, plaquette: float
) -> InputError:
    return InputError(
        f"{name} seems to be in another index order. Read as {taken.order()} its plaquette is "
        f"{smoothness(taken.links(values))[0]:.3f}, and as {better.order()} with the extents "
        f"{better.extents[0]}x{better.extents[1]} it is {plaquette:.3f}. With its angles as the flat array `values`, "
        f"save {better.recipe()} with numpy.save, and give that file."
    )
