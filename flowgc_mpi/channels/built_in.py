"""The channels that come with the code. They are written as a user writes a channel."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from flowgc_mpi.channels.operators import SINGLET, Channel, Operator, meson

_WIDTHS = (0.7, 1.2, 2.5)  # in units of g
_HIGHEST_MOMENTUM = 3  # of a pion in a pair


class Setting(NamedTuple):
    """What the choice of operators depends on."""

    masses: int
    light: str  # the names of the sea's flavours that have the pion's mass, or none if it has more than three
    momenta: int  # the highest that the kept modes can give a meson, in units of 2π/L1
    is_plain: bool  # whether the quarks are spinors without a twist, which can have any spin matrix


def pion(setting: Setting) -> list[Operator]:
    return [meson("du", "gamma5", width=width) for width in _WIDTHS]


def eta(setting: Setting) -> list[Operator]:
    """In two dimensions the current in space is a pseudoscalar. Unlike ψ̄γ5ψ it does not count the charge Q."""
    places = range(setting.masses)
    if not setting.is_plain:
        return [meson(place, "current", width=width) for place in places for width in (1.0, math.inf)]
    vectors = [meson(place, "gamma1", width=width) for place in places for width in _WIDTHS[:2]]
    return vectors + [meson(place, "one", width=_WIDTHS[1], derivative=True) for place in places]


def _two_mesons_of_isospin_0(names: str, momentum: int) -> Operator:
    """The sum over all pairs of pions. A single flavour has no pions, and its pair is one of η mesons."""

    def pair(first: str, second: str) -> Operator:
        return meson(first, "gamma5", momentum) * meson(second, "gamma5", -momentum)

    terms = [pair(a + b, b + a) for a in names for b in names]
    terms += [-1 / len(names) * pair(a + a, b + b) for a in names for b in names if len(names) > 1]
    return sum(terms[1:], terms[0])


def sigma(setting: Setting) -> list[Operator]:
    """The σ is a bound state of two pions, so it needs their operators."""
    scalars = [meson(place, "one") for place in range(setting.masses)]
    momenta = range(min(setting.momenta, 1) + 1 if setting.light else 0)
    pairs = [_two_mesons_of_isospin_0(setting.light, momentum) for momentum in momenta]
    return [*scalars, meson(SINGLET, "gamma1", derivative=True), *pairs]


def _momenta(setting: Setting) -> range:
    return range(min(setting.momenta, _HIGHEST_MOMENTUM) + 1)


def pipi(setting: Setting) -> list[Operator]:
    """Two π⁺ with opposite momenta, which have isospin 2."""
    return [meson("du", "gamma5", momentum) * meson("du", "gamma5", -momentum) for momentum in _momenta(setting)]


def moving_pions(setting: Setting) -> list[Channel]:
    """The single pions of `pipi`, whose energies are the lattice's own E(k)."""
    operators = [meson("du", "gamma5", momentum) + meson("du", "gamma5", -momentum) for momentum in _momenta(setting)]
    return [Channel("pion", [operator]) for operator in operators]


CHANNELS: dict[str, Callable[[Setting], list[Operator]]] = {"pion": pion, "eta": eta, "sigma": sigma, "pipi": pipi}
