"""The `tree` flow: a trivialising map of the domain that needs no training.

Inside a frozen boundary the plaquette angles are independent with weight exp(β cos θ), but for their sum. Number
them along a snake, and let C_k be the flux of the first k. The link between plaquettes k and k + 1 changes C_k and
no other. With Z_a the a-fold convolution of exp(β cos θ), a stretch of a + b plaquettes with flux φ gives its first
a the flux x with density Z_a(x)·Z_b(φ − x). Each layer halves all stretches by drawing that x from a spline.

This file has its cuts and its splines. `tree.py` runs them in Torch, and `tree_kernel.py` compiled for the CPU.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.flows.masks import free_links
from flowgc_mpi.flows.spline import Splines, knot_angles
from flowgc_mpi.lattice.geometry import Pair, as_pair

FLUXES = 128  # values of φ for which the splines are tabulated


class Geometry(NamedTuple):
    plaquettes: np.ndarray  # along the snake
    crossed: np.ndarray  # the link after each of them
    signs: np.ndarray  # of that link in the plaquette
    cuts: np.ndarray  # (3, cuts): the start, middle and end of each stretch that is halved, layer by layer
    first_rows: np.ndarray  # (cuts, 1): where the splines for each cut's (a, b) begin in the tables
    shares: np.ndarray  # (cuts, 1): a / (a + b)


def _snake(extents: Pair) -> tuple[list[int], list[int], list[float]]:
    """The plaquettes along the snake, the links that it crosses, and each link's sign in the plaquette before it."""
    rows, columns = extents[0] - 1, extents[1] - 1
    plaquettes, links, signs = [], [], []

    def cross(mu: int, x0: int, x1: int, sign: float) -> None:
        links.append((mu * extents[0] + x0) * extents[1] + x1)
        signs.append(sign)

    for x0 in range(rows):
        forward = x0 % 2 == 0
        for count, x1 in enumerate(range(columns) if forward else reversed(range(columns))):
            plaquettes.append(x0 * columns + x1)
            if count < columns - 1 and forward:
                cross(0, x0, x1 + 1, -1.0)
            elif count < columns - 1:
                cross(0, x0, x1, 1.0)
            elif x0 < rows - 1:  # on to the next row
                cross(1, x0 + 1, x1, 1.0)
    return plaquettes, links, signs


def _layers(count: int) -> list[list[tuple[int, int, int]]]:
    """The cuts (start, middle, end) of each layer, for `count` plaquettes."""
    layers, stretches = [], [(0, count)]
    while cuts := [(low, (low + high) // 2, high) for low, high in stretches if high - low > 1]:
        layers.append(cuts)
        stretches = [half for low, middle, high in cuts for half in ((low, middle), (middle, high))]
    return layers


class TreePlan:
    """The flow for coupling `beta`. The spline error grows as β·l/knots², and the default holds it constant."""

    n1 = 1

    def __init__(self, domain: int | Pair, beta: float, knots: int | None = None) -> None:
        self.domain, self.beta, self.free = domain, beta, free_links(domain)
        side = math.sqrt(math.prod(as_pair(domain)))
        wanted = knots or min(max(30 * math.sqrt(abs(beta) * side), 256), 1024)
        self.knots = math.ceil(wanted / FLUXES) * FLUXES
        plaquettes, links, signs = _snake(as_pair(domain))
        layers = _layers(len(plaquettes))
        cuts = [cut for layer in layers for cut in layer]
        sizes = [(middle - low, high - middle) for low, middle, high in cuts]
        self.kinds = sorted(set(sizes))
        self.widths = np.array([len(layer) for layer in layers])
        self.geometry = Geometry(
            plaquettes=np.array(plaquettes),
            crossed=np.array(links),
            signs=np.array(signs),
            cuts=np.array(cuts).T.copy(),
            first_rows=np.array([[self.kinds.index(size) * (FLUXES + 1)] for size in sizes]),
            shares=np.array([[a / (a + b)] for a, b in sizes]),
        )

    def identity(self) -> str:
        return "tree"

    def splines(self, beta: float, xp: Any) -> Splines:
        """Splines of Z_a(x)·Z_b(φ − x), in rows [kind (a, b)][φ]. `xp` is NumPy or Torch, whose last bits differ."""
        knots, k = self.knots, xp.arange(self.knots)

        def opposite(flux: Any) -> Any:
            return (flux[:, None] - k + knots // 2) % knots  # the knot at φ − x

        at_knots, at_table = opposite(k), opposite(xp.arange(FLUXES + 1) * (knots // FLUXES))

        @cache
        def log_z(a: int) -> Any:
            if a == 1:
                return beta * xp.cos(xp.asarray(knot_angles(knots)))
            # A Fourier sum would lose the tails.
            terms = log_z(a // 2) + log_z(a - a // 2)[at_knots]
            largest = xp.amax(terms, 1)
            return xp.log(xp.exp(terms - largest[:, None]).sum(1)) + largest

        return Splines.from_log_density(xp.concatenate([log_z(a) + log_z(b)[at_table] for a, b in self.kinds]), xp)
