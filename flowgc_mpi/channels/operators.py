"""Operators, which are sums of products of quark bilinears, and the channels that they make."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from operator import index
from typing import Any, NamedTuple

from flowgc_mpi.errors import InputError

SINGLET = "singlet"
_MOST_MESONS = 4  # the diagrams of n mesons grow like (2n)!
_LARGEST_FACTOR = 1e30


class Spin(NamedTuple):
    """The signs that a bilinear with some spin matrix gets."""

    adjoint: int  # γ0 Γ† γ0 / Γ
    backwards: int  # γ5 Γ† γ5 / Γ
    reflection: int  # of time
    conjugation: int  # of the charge


# The phases make every correlator real in the mean: gamma1 stands for iγ1.
SPINS = {
    "one": Spin(1, 1, 1, 1),
    "gamma0": Spin(1, -1, -1, -1),
    "gamma1": Spin(1, 1, 1, -1),
    "gamma5": Spin(-1, 1, -1, -1),
    "current": Spin(1, 1, 1, -1),
}


class Bilinear(NamedTuple):
    """Σ_x exp(ipx) ψ̄(x) Γ ψ(x) on one time slice, of smeared quarks. `meson` describes the fields."""

    flavours: str | int
    spin: str
    momentum: int
    width: float
    derivative: bool

    @property
    def is_singlet(self) -> bool:
        """Whether it is a sum over flavours of the sea."""
        return self.flavours == SINGLET or isinstance(self.flavours, int)

    @property
    def names(self) -> tuple[str, ...]:
        """The flavours of ψ̄ and ψ, or none for a singlet."""
        return () if self.is_singlet else tuple(str(self.flavours))

    def adjoint(self) -> Bilinear:
        """The adjoint, but for its sign."""
        return self._replace(flavours="".join(self.names[::-1]) or self.flavours, momentum=-self.momentum)


class Term(NamedTuple):
    factor: float
    bilinears: tuple[Bilinear, ...]

    @property
    def momentum(self) -> int:
        return sum(one.momentum for one in self.bilinears)

    @property
    def reflection(self) -> int:
        return math.prod(SPINS[one.spin].reflection for one in self.bilinears)

    @property
    def conjugation(self) -> int:
        return math.prod(SPINS[one.spin].conjugation * (-1) ** one.derivative for one in self.bilinears)

    @property
    def charges(self) -> frozenset[tuple[str, int]]:
        """The number of quarks less that of antiquarks, for each flavour that has any."""
        counts: Counter[str] = Counter()
        for antiquark, quark in (one.names for one in self.bilinears if one.names):
            counts.subtract(antiquark)
            counts.update(quark)
        return frozenset(item for item in counts.items() if item[1])

    def adjoint(self) -> Term:
        sign = math.prod(SPINS[one.spin].adjoint for one in self.bilinears)
        return Term(sign * self.factor, tuple(one.adjoint() for one in self.bilinears))


@dataclass(frozen=True)
class Operator:
    """A sum of products of bilinears. Operators take +, −, * and **, and real factors."""

    terms: tuple[Term, ...]

    def __add__(self, other: Operator | int) -> Operator:
        if isinstance(other, Operator):
            return Operator(self.terms + other.terms)
        return self if other == 0 else NotImplemented  # `sum` starts from 0

    def __mul__(self, other: Operator | float) -> Operator:
        if isinstance(other, Operator):
            pairs = ((a, b) for a in self.terms for b in other.terms)
            return Operator(tuple(Term(a.factor * b.factor, a.bilinears + b.bilinears) for a, b in pairs))
        factor = _factor(other)
        return Operator(tuple(Term(factor * term.factor, term.bilinears) for term in self.terms))

    def __truediv__(self, other: float) -> Operator:
        return self * (1 / _factor(other))

    def __neg__(self) -> Operator:
        return -1 * self

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    def __pow__(self, power: int) -> Operator:
        if _whole(power) not in range(1, _MOST_MESONS + 1):
            raise InputError(f"the power of an operator must be a whole number from 1 to {_MOST_MESONS}, not {power!r}")
        return self if power == 1 else self * self ** (power - 1)

    __radd__, __rmul__ = __add__, __mul__


def _whole(number: Any) -> int | None:
    """A whole number of Python, NumPy or Torch, or else None."""
    with suppress(TypeError):
        return None if isinstance(number, bool) else index(number)
    return None


def _real(number: Any) -> float:
    """A real number of Python, NumPy or Torch, or else NaN."""
    with suppress(TypeError, ValueError, RuntimeError):
        return math.nan if isinstance(number, str) or complex(number).imag else complex(number).real
    return math.nan


def _factor(number: Any) -> float:
    if not abs(factor := _real(number)) < _LARGEST_FACTOR:
        raise InputError(f"the factor of an operator must be a real number below {_LARGEST_FACTOR:g}, not {number!r}")
    return factor


def meson(
    flavours: str | int, spin: str, momentum: int = 0, *, width: float = 1.0, derivative: bool = False
) -> Operator:
    """The operator Σ_x exp(ipx) ψ̄(x) Γ ψ(x), of smeared quarks on one time slice.

    Args:
        flavours: those of ψ̄ and ψ, as two of the letters u, d and s. "singlet" is the sum over all flavours of the sea,
            and a number is the sum over those that have the mass in this place of `m0`, from 0.
            A mass that `m0` repeats has only its first place, and the later ones move up.
        spin: Γ, which is "one", "gamma0", "gamma1" (iγ1), "gamma5", or "current" (the conserved current in space)
        momentum: p, in units of 2π/L1
        width: each quark's mode of momentum k has the weight exp(−k²/2w²), with w = width·g. `math.inf` smears nothing.
        derivative: whether Γ is multiplied by the mean of sin k of the two quarks

    Example:
        >>> pion = flowgc_mpi.meson("du", "gamma5")
        >>> two_pions = flowgc_mpi.meson("du", "gamma5", 1) * flowgc_mpi.meson("du", "gamma5", -1)
    """
    place, number = _whole(flavours), _whole(momentum)
    is_place = place is not None and place >= 0
    if not (is_place or (isinstance(flavours, str) and re.fullmatch(f"[uds]{{2}}|{SINGLET}", flavours))):
        raise InputError(
            f"a meson's flavours must be two of u, d and s, or singlet, or a mass's place, not {flavours!r}"
        )
    if not isinstance(spin, str) or spin not in SPINS:
        raise InputError(f"a meson's spin must be one of {', '.join(SPINS)}, not {spin!r}")
    if number is None:
        raise InputError(f"a meson's momentum must be a whole number, in units of 2π/L1, not {momentum!r}")
    if not _real(width) > 0:
        raise InputError(f"a meson's width must be a number above 0, not {width!r}")
    bilinear = Bilinear(flavours if place is None else place, spin, number, _real(width), bool(derivative))
    return Operator((Term(1.0, (bilinear,)),))


@dataclass(frozen=True, init=False)
class Channel:
    """Operators with the same quantum numbers, whose matrix of correlators gives the lowest energies.

    Args:
        name: one word, under which it is stored and reported
        operators: made by `meson`. All must have the same net flavour, the same size of their total momentum, and
            the same sign when time is reflected.

    Example:
        >>> kaon = flowgc_mpi.Channel("kaon", [flowgc_mpi.meson("su", "gamma5", width=w) for w in (0.6, 1.2, 2.4)])
    """

    name: str
    operators: tuple[Operator, ...]

    def __init__(self, name: str, operators: Sequence[Operator]) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII):
            raise InputError(f"the name of a channel must be one word, such as three_pions, not {name!r}")
        listed = tuple(operators) if isinstance(operators, list | tuple) else (operators,)
        if not listed or not all(isinstance(one, Operator) for one in listed):
            raise InputError(f"the channel {name} needs a list of operators, which flowgc_mpi.meson makes")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "operators", listed)
        if fault := self._fault():
            raise InputError(f"the operators of the channel {name} {fault}")

    @property
    def terms(self) -> list[Term]:
        return [term for operator in self.operators for term in operator.terms]

    @property
    def bilinears(self) -> set[Bilinear]:
        return {one for term in self.terms for one in term.bilinears}

    @property
    def mesons(self) -> int:
        """The most bilinears that a term has."""
        return max(len(term.bilinears) for term in self.terms)

    @property
    def covered_momentum(self) -> int:
        """The momentum up to which its products of mesons leave out none. It is −1 if they lack the lowest."""
        products = [term for term in self.terms if len(term.bilinears) > 1]
        highest = {max(abs(one.momentum) for one in term.bilinears) for term in products}
        lowest = math.ceil(abs(self.terms[0].momentum) / self.mesons)
        missing = next(momentum for momentum in count(lowest) if momentum not in highest)
        return 0 if not products else -1 if missing == lowest else missing - 1

    @property
    def highest_momentum(self) -> int:
        return max(abs(one.momentum) for one in self.bilinears)

    def _fault(self) -> str | None:
        if self.mesons > _MOST_MESONS:
            return f"may be products of at most {_MOST_MESONS} mesons"
        if len({term.charges for term in self.terms}) > 1:
            return "must all have the same net flavour"
        if len({abs(term.momentum) for term in self.terms}) > 1:
            return "must all have the same total momentum, but for its sign"
        if len({term.reflection for term in self.terms}) > 1:
            return (
                "must all get the same sign when time is reflected. Each gamma0 or gamma5 gives a minus, "
                "so put the even and the odd operators into two channels"
            )
        return None
