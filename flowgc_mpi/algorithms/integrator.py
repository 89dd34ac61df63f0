"""Molecular dynamics with the fourth-order integrator of Omelyan, Mryglod and Folk, on nested time scales."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from flowgc_mpi.backend.base import Array

ORDER = 4
# The eleven-stage scheme with five forces a step, Comput. Phys. Commun. 151 (2003) 272.
_R1, _R2, _R3, _R4 = 0.08398315262876693, 0.2539785108410595, 0.6822365335719091, -0.03230286765269967
_KICKS = (_R1, _R3, 0.5 - _R1 - _R3, 0.5 - _R1 - _R3, _R3, _R1)
_DRIFTS = (_R2, _R4, 1 - 2 * (_R2 + _R4), _R4, _R2)


class Scale(NamedTuple):
    """A force, −∂S/∂θ as a function of the links, and the steps that it takes in each drift of the scale above."""

    force: Callable[[Array], Array]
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
        step = time / scales[level].steps
        for _ in range(scales[level].steps):
            kick(level, _KICKS[0] * step)
            for drift, push in zip(_DRIFTS, _KICKS[1:], strict=True):
                evolve(level + 1, drift * step)
                kick(level, push * step)

    evolve(0, length)
    return links, momenta
