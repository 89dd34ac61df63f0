"""The flavours that operators can name, and those that run round a singlet's loop."""

from __future__ import annotations

from typing import NamedTuple

from flowgc_mpi.channels.operators import SINGLET, Bilinear


class Quark(NamedTuple):
    """What a propagator depends on: the place of its mass, and the sign of its twist, which is 0 without one."""

    mass: int
    twist: int

    @property
    def opposite(self) -> Quark:
        return Quark(self.mass, -self.twist)


class Flavour(NamedTuple):
    """u, d or s, or else those without a name. `in_sea` says how many flavours of the sea it stands for."""

    name: str
    quark: Quark
    in_sea: float

    def is_summed_in(self, singlet: Bilinear) -> bool:
        return bool(self.in_sea) and singlet.flavours in (SINGLET, self.quark.mass)


def flavours_of(counts: tuple[int, ...], named: dict[str, int], is_twisted: bool) -> tuple[Flavour, ...]:
    """All flavours, from the sea's count of each mass and the place of the mass of each name.

    A name for which the sea has no flavour left is a valence partner. Half of a twisted sea has each sign, and u has
    the positive one, so that the charged pion and the kaon are made of opposite twists.
    """
    signs = (1, -1) if is_twisted else (0,)
    left = {Quark(mass, sign): count / len(signs) for mass, count in enumerate(counts) for sign in signs}
    flavours = []
    for name, mass in named.items():
        quark = Quark(mass, signs[0] if name == "u" else signs[-1])
        flavours.append(Flavour(name, quark, min(left[quark], 1)))
        left[quark] -= flavours[-1].in_sea
    return (*flavours, *(Flavour("", quark, count) for quark, count in left.items() if count))
