"""Molecular dynamics on nested time scales, with the integrators of Omelyan, Mryglod and Folk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from flowgc_mpi.backend.base import Array


class Scheme(NamedTuple):
    """One step: a kick, and then drifts and kicks in turn, as fractions of the step. ΔH is O(step^order)."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    order: int


# The five-stage scheme has two forces a step, and the eleven-stage one has five.
_LAMBDA = 0.1931833275037836
_R1, _R2, _R3, _R4 = 0.08398315262876693, 0.2539785108410595, 0.6822365335719091, -0.03230286765269967
OMF2 = Scheme((_LAMBDA, 1 - 2 * _LAMBDA, _LAMBDA), (0.5, 0.5), 2)
OMF4 = Scheme((_R1, _R3, 0.5 - _R1 - _R3, 0.5 - _R1 - _R3, _R3, _R1), (_R2, _R4, 1 - 2 * (_R2 + _R4), _R4, _R2), 4)


class Scale(NamedTuple):
    """A force, −∂S/∂θ as a function of the links, and the steps that it takes in each drift of the scale above."""

    force: Callable[[Array], Array]
    scheme: Scheme
    steps: int


def integrate(links: Array, momenta: Array, scales: Sequence[Scale], length: float) -> tuple[Array, Array]:
    """The links and momenta after a time `length`. The outermost scale comes first."""
    links, momenta = links.copy(), momenta.copy()
    known: dict[int, Array] = {}  # the forces at the present links

    def kick(level: int, time: float) -> None:
        if level not in known:
            known[level] = scales[level].force(links)
        momenta[...] += time * known[level]

    def evolve(level: int, time: float) -> None:
        if level == len(scales):
            links[...] += time * momenta
            known.clear()
            return
        _, (kicks, drifts, _), steps = scales[level]
        step = time / steps
        for _ in range(steps):
            kick(level, kicks[0] * step)
            for drift, push in zip(drifts, kicks[1:], strict=True):
                evolve(level + 1, drift * step)
                kick(level, push * step)

    evolve(0, length)
    return links, momenta
