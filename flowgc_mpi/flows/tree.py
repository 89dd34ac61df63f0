"""The `tree` flow: a trivialising map of the domain that needs no training.

Inside a frozen boundary the plaquette angles are independent with weight exp(β cos θ), but for their sum. Number
them along a snake, and let C_k be the flux of the first k. The link between plaquettes k and k + 1 changes C_k and
no other. With Z_a the a-fold convolution of exp(β cos θ), a stretch of a + b plaquettes with flux φ gives its first
a the flux x with density Z_a(x)·Z_b(φ − x). Each layer halves all stretches by drawing that x from a spline.
"""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.spline import TURN, Splines, knot_angles
from flowgc_mpi.lattice.gauge import inner_plaquettes, wrap

_FLUXES = 128  # values of φ for which the splines are tabulated


def _snake(domain: int) -> tuple[list[int], list[int], list[float]]:
    """The plaquettes along the snake, the links that it crosses, and each link's sign in the plaquette before it."""
    side = domain - 1
    plaquettes, links, signs = [], [], []
    for x0 in range(side):
        forward = x0 % 2 == 0
        for count, x1 in enumerate(range(side) if forward else reversed(range(side))):
            plaquettes.append(x0 * side + x1)
            if count < side - 1:
                links.append(x0 * domain + x1 + forward)
                signs.append(-1.0 if forward else 1.0)
            elif x0 < side - 1:
                links.append((domain + x0 + 1) * domain + x1)
                signs.append(1.0)
    return plaquettes, links, signs


def _layers(count: int) -> list[list[tuple[int, int, int]]]:
    """The cuts (start, middle, end) of each layer, for `count` plaquettes."""
    layers, stretches = [], [(0, count)]
    while cuts := [(low, (low + high) // 2, high) for low, high in stretches if high - low > 1]:
        layers.append(cuts)
        stretches = [half for low, middle, high in cuts for half in ((low, middle), (middle, high))]
    return layers


def _tabulate(beta: float, knots: int, kinds: list[tuple[int, int]]) -> Splines:
    """The splines of Z_a(x)·Z_b(φ − x), in rows [kind (a, b)][φ]."""
    k = torch.arange(knots)

    def opposite(flux: Tensor) -> Tensor:
        return (flux[:, None] - k + knots // 2) % knots  # the knot at φ − x

    @cache
    def log_z(a: int) -> Tensor:
        if a == 1:
            return beta * knot_angles(knots).cos()
        # A Fourier sum would lose the tails.
        return torch.logsumexp(log_z(a // 2) + log_z(a - a // 2)[opposite(k)], 1)

    others = opposite(torch.arange(_FLUXES + 1) * (knots // _FLUXES))
    return Splines.from_log_density(torch.cat([log_z(a) + log_z(b)[others] for a, b in kinds]))


class TreeFlow(Flow):
    """The flow for coupling `beta`. The spline error grows as β·l/knots², and the default holds it constant."""

    plaquettes: Tensor
    crossed: Tensor
    signs: Tensor
    cuts: Tensor
    first_rows: Tensor
    shares: Tensor
    density: Tensor
    mass: Tensor
    search: Tensor

    def __init__(self, domain: int, beta: float, knots: int | None = None) -> None:
        super().__init__(domain)
        wanted = knots or min(max(30 * math.sqrt(abs(beta) * domain), 256), 1024)
        self.knots = math.ceil(wanted / _FLUXES) * _FLUXES
        self._default = knots is None and type(self) is TreeFlow
        plaquettes, links, signs = _snake(domain)
        layers = _layers(len(plaquettes))
        cuts = [cut for layer in layers for cut in layer]
        sizes = [(middle - low, high - middle) for low, middle, high in cuts]
        self._kinds, self._widths = sorted(set(sizes)), [len(layer) for layer in layers]
        for name, values in {
            "plaquettes": torch.tensor(plaquettes),
            "crossed": torch.tensor(links),
            "signs": torch.tensor(signs, dtype=torch.float64),
            "cuts": torch.tensor(cuts).T.contiguous(),
            "first_rows": torch.tensor([[self._kinds.index(size) * (_FLUXES + 1)] for size in sizes]),
            "shares": torch.tensor([[a / (a + b)] for a, b in sizes], dtype=torch.float64),
        }.items():
            self.register_buffer(name, values, persistent=False)
        self.beta = math.nan
        self.retarget(beta)

    def retarget(self, beta: float) -> None:
        if beta == self.beta:
            return
        self.beta = beta
        splines = _tabulate(beta, self.knots, self._kinds)
        # Lifting row r by r turns makes all masses one ascending list, which a single search serves.
        search = (splines.mass + TURN * torch.arange(len(splines.mass), dtype=torch.float64)[:, None])[:, :-1].flatten()
        for name, values in (*splines._asdict().items(), ("search", search)):
            self.register_buffer(name, values.to(self.free.device), persistent=False)

    def identity(self) -> str:
        return "tree" if self._default else f"{type(self).__name__}:{self.knots}"

    def _fluxes(self, links: Tensor) -> Tensor:
        """C_0 … C_n, (n + 1, B)."""
        angles = inner_plaquettes(links).flatten(1).index_select(1, self.plaquettes)
        return torch.nn.functional.pad(angles.cumsum(1), (1, 0)).T.contiguous()

    def _moved(self, links: Tensor, change: Tensor) -> Tensor:
        return links.flatten(1).index_add(1, self.crossed, change[1:-1].T * self.signs).view(links.shape)

    @staticmethod
    def _condition(fluxes: Tensor, cuts: Tensor, first_rows: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The spline of each cut, and the value of C at the spline's start.

        φ is rounded to the table. The remainder is shared between the two parts, as it would be for Gaussians.
        """
        start = fluxes.index_select(0, cuts[0])
        flux = wrap(fluxes.index_select(0, cuts[2]) - start) * (_FLUXES / TURN)
        nearest = flux.detach().round()
        return nearest.long() + (first_rows + _FLUXES // 2), start + (flux - nearest) * (
            shares * (TURN / _FLUXES)
        ) - math.pi

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        before = self._fluxes(links)
        masses, fluxes, splines = before.remainder(TURN), before.clone(), Splines(self.density, self.mass)
        log_densities = []
        layers = (
            self.cuts.split(self._widths, 1),
            self.first_rows.split(self._widths),
            self.shares.split(self._widths),
        )
        for cuts, first_rows, shares in zip(*layers, strict=True):
            row, start = self._condition(fluxes, cuts, first_rows, shares)
            mass = masses.index_select(0, cuts[1])
            found = torch.searchsorted(self.search, mass.detach() + TURN * row.double(), right=True)
            knot = (found - 1 - row * self.knots).clamp(0, self.knots - 1)
            position, log_density = splines.quantile(knot, row * (self.knots + 1) + knot, mass)
            fluxes.index_copy_(0, cuts[1], start + position)
            log_densities.append(log_density)
        return self._moved(links, fluxes - before), -torch.cat(log_densities).sum(0)

    def inverse(self, links: Tensor) -> tuple[Tensor, Tensor]:
        fluxes = self._fluxes(links)
        row, start = self._condition(fluxes, self.cuts, self.first_rows, self.shares)
        position = (fluxes.index_select(0, self.cuts[1]) - start).remainder(TURN)
        mass, log_density = Splines(self.density, self.mass).distribution(row, position)
        return self._moved(links, fluxes.index_copy(0, self.cuts[1], mass) - fluxes), log_density.sum(0)
