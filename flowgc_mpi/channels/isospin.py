"""Whether a channel's operators can tell apart the states that differ only in their flavours.

ūΓu makes both the neutral pion and the η. Its shape changes both alike, so no sum of such operators makes only one.
The GEVP can separate the isospins only if the Casimir operator Σ T_ab T_ba takes each operator to a sum of the others.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgc_mpi.channels.flavours import Flavour
from flowgc_mpi.channels.operators import Bilinear, Channel, Operator

_ROUNDING = 1e-9
_MOST_UNNAMED = 2  # flavours of one kind. More of them would tell nothing new.


class _Meson(NamedTuple):
    antiquark: str
    quark: str
    shape: Bilinear  # without its flavours


_Sum: TypeAlias = dict[tuple[_Meson, ...], float]  # the factor of each product


def _written_out(operator: Operator, sea: dict[str, Flavour]) -> _Sum:
    """The operator, with each singlet as a sum over its flavours."""

    def mesons(one: Bilinear) -> list[_Meson]:
        summed = [(name, name) for name, flavour in sea.items() if flavour.is_summed_in(one)]
        return [_Meson(a, b, one._replace(flavours="")) for a, b in (summed if one.is_singlet else [one.names])]

    result: _Sum = defaultdict(float)
    for term in operator.terms:
        for factors in product(*map(mesons, term.bilinears)):
            result[tuple(sorted(factors))] += term.factor
    return result


def _turned(operator: _Sum, old: str, new: str) -> _Sum:
    """The generator that turns a quark `old` into `new`, or with a minus sign an antiquark `new` into `old`."""
    result: _Sum = defaultdict(float)
    for mesons, factor in operator.items():
        for k, one in enumerate(mesons):
            others = mesons[:k] + mesons[k + 1 :]
            if one.quark == old:
                result[tuple(sorted((*others, one._replace(quark=new))))] += factor
            if one.antiquark == new:
                result[tuple(sorted((*others, one._replace(antiquark=old))))] -= factor
    return result


def _casimir(operator: _Sum, names: Sequence[str]) -> _Sum:
    result: _Sum = defaultdict(float)
    for a, b in product(names, repeat=2):
        for mesons, factor in _turned(_turned(operator, a, b), b, a).items():
            result[mesons] += factor
    return result


def _rank(operators: Sequence[_Sum]) -> int:
    products = list({mesons for operator in operators for mesons in operator})
    rows = np.array([[operator.get(mesons, 0.0) for mesons in products] for operator in operators])
    return int(np.linalg.matrix_rank(rows, _ROUNDING))


def _normalised(operator: _Sum) -> _Sum:
    size = math.hypot(*operator.values()) or 1
    return {mesons: factor / size for mesons, factor in operator.items()}


def _sea(flavours: Sequence[Flavour]) -> dict[str, Flavour]:
    return {
        one.name or f"{place}.{copy}": one
        for place, one in enumerate(flavours)
        for copy in range(min(math.ceil(one.in_sea), _MOST_UNNAMED))
    }


def mixes_isospins(channel: Channel, flavours: Sequence[Flavour], masses: set[int]) -> bool:
    """The symmetry is that of all the sea's flavours whose masses have these places."""
    sea = _sea(flavours)
    light = [name for name, one in sea.items() if one.quark.mass in masses]
    operators = [_normalised(_written_out(operator, sea)) for operator in channel.operators]
    return _rank([*operators, *(_casimir(operator, light) for operator in operators)]) > _rank(operators)


def blends_masses(channel: Channel, flavours: Sequence[Flavour], low_masses: set[int]) -> bool:
    """Each mass of the sea adds a neutral meson, and no symmetry keeps those apart.

    So each mass that the operators' single mesons have needs an operator of its own, and so do the `low_masses`.
    """
    sea = _sea(flavours)
    places = {one.quark.mass for one in sea.values()}
    shares = np.zeros((len(channel.operators), max(places, default=0) + 1))
    for row, operator in zip(shares, channel.operators, strict=True):
        for (one, *others), factor in _normalised(_written_out(operator, sea)).items():
            if not others and one.quark == one.antiquark and one.quark in sea:
                row[sea[one.quark].quark.mass] += factor
    present = {place for place in places if np.abs(shares[:, place]).max() > _ROUNDING}
    return bool(present) and int(np.linalg.matrix_rank(shares, _ROUNDING)) < len(present | (low_masses & places))
