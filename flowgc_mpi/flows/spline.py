"""Monotone circular splines: the distribution function of a density that is linear between K even knots.

Positions and masses both run over [0, 2π), so the uniform density is 1 and gives the identity. Both directions of
the map are closed formulas.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

TURN = 2 * math.pi
# Mixing in this much of the uniform density keeps the inverse well conditioned in the far tails.
FLOOR = 1e-6


def knot_angles(knots: int) -> np.ndarray:
    """The angles of the knots, from −π."""
    return np.arange(knots) * (TURN / knots) - math.pi


class Splines(NamedTuple):
    """A table of splines: `density` and the `mass` below each knot, both (rows, K + 1)."""

    density: Tensor
    mass: Tensor

    @classmethod
    def from_log_density(cls, log_density: Any, xp: Any) -> Splines:
        """The splines with unnormalised values at the knots, (rows, K). `xp` is their library, NumPy or Torch."""
        knots = log_density.shape[-1]
        if xp is np:
            weights = np.exp(log_density - log_density.max(-1, keepdims=True))
            shares = weights / weights.sum(-1, keepdims=True)
        else:
            shares = log_density.softmax(-1)
        density = shares * (knots * (1 - FLOOR)) + FLOOR
        density = xp.concatenate([density, density[:, :1]], -1)
        below = density.cumsum(-1) - (density + density[:, :1]) / 2
        return cls(density, below * (TURN / knots))

    @property
    def knots(self) -> int:
        return self.density.shape[1] - 1

    def quantile(self, knot: Tensor, index: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The position that has `mass` below it, and ln density there.

        It lies between knot number `knot` and the next. `index` is that knot's place in the flattened table.
        """
        width = TURN / self.knots
        left = self.density.take(index)
        right = self.density.take(index + 1)
        rest = mass - self.mass.take(index)
        squared = left * left + (2 / width) * (right - left) * rest
        density = squared.clamp(min=FLOOR**2 / 4).sqrt()
        return knot.to(mass.dtype) * width + 2 * rest / (left + density), density.log()

    def distribution(self, row: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The mass below `position` in the splines number `row`, and ln density there."""
        width = TURN / self.knots
        knot = (position.detach() / width).floor().clamp(0, self.knots - 1)
        index, rest = row * (self.knots + 1) + knot.long(), position - knot * width
        left, right = self.density.take(index), self.density.take(index + 1)
        density = left + (right - left) * (rest / width)
        return self.mass.take(index) + rest * (left + density) / 2, density.log()
