"""The theory that is simulated, and the one home of its weight: exp(β g)·Π_f det D(m_f)^n_f, with g = Σ cos θ_P."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.select import describe, label
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.join import sign_of
from flowgc_mpi.lattice.geometry import BOUNDARIES

# The hopping expansion of a light flavour's determinant shifts the gauge coupling by about this much.
_SHIFT_PER_FLAVOUR = 0.14


def as_tuple(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)


def rounded_masses(masses: tuple[float, ...]) -> list[float]:
    """A mass that was given as κ differs in its last digits."""
    return [round(mass, 12) for mass in masses]


class Quarks(NamedTuple):
    """The quarks that a measurement uses. They need not be those of the sea."""

    masses: tuple[float, ...]
    boundary: str = BOUNDARIES[0]
    fermions: Fermions = WILSON


@dataclass(frozen=True)
class Theory:
    """`counts[k]` flavours have the mass `masses[k]`. The masses are distinct, and a quenched theory has none.

    Arrays of ln det D are complex or real, with the `operators` along their last axis. With an odd count the weight can
    be negative. A chain then samples its modulus, and the analysis brings in the sign.
    """

    beta: float
    masses: tuple[float, ...]
    counts: tuple[int, ...]
    fermions: Fermions = WILSON

    @classmethod
    def of(cls, beta: float, m0: Any, flavours: Any = 2, fermions: Fermions = WILSON) -> Theory:
        """The theory with one mass and one count, or as many of each."""
        counts: dict[float, int] = {}
        for mass, count in zip(as_tuple(m0), as_tuple(flavours), strict=False):
            if count:
                counts[mass] = counts.get(mass, 0) + count
        return cls(beta, tuple(counts), tuple(counts.values()), fermions)

    def is_like(self, other: Theory) -> bool:
        """Whether both have one weight, in whatever order they list their masses."""

        def physics(theory: Theory) -> tuple[Any, ...]:
            sea = sorted(zip(rounded_masses(theory.masses), theory.counts, strict=True))
            return theory.beta, sea, theory.fermions if sea else None

        return physics(self) == physics(other)

    def check(self) -> None:
        """Refuse flavours and masses that the fermions cannot have."""
        name = self.fermions.name
        if self.fermions.twist is not None and any(count % 2 for count in self.counts):
            raise InputError(f"{name} quarks come in doublets, so each mass needs an even number of flavours")
        if not np.isfinite(self.operators.reflecting.log_dets).all():
            raise InputError(
                f"on_site + m0·mass of the {name} quarks is singular at this mass, and a run needs its inverse"
            )

    @property
    def quarks(self) -> Quarks:
        """Those of the weight."""
        return Quarks(self.masses, fermions=self.fermions)

    @property
    def flavours(self) -> int:
        return sum(self.counts)

    @cached_property
    def operators(self) -> Operators:
        """D at each mass, and then at that of the regulator, if the fermions have one."""
        regulator = self.fermions.regulator
        return Operators(self.fermions, self.masses + ((regulator,) if self.masses and regulator is not None else ()))

    @cached_property
    def powers(self) -> tuple[float, ...]:
        """The powers of the operators' determinants in the weight."""
        return tuple(count / self.fermions.tastes for count in (*self.counts, -self.flavours)[: len(self.operators)])

    @cached_property
    def _odd(self) -> list[int]:
        """The operators that give the weight its sign."""
        return [] if self.fermions.is_chiral else [k for k, power in enumerate(self.powers) if power % 2]

    @property
    def has_sign(self) -> bool:
        return bool(self._odd)

    @property
    def effective_beta(self) -> float:
        """The coupling at which the pure gauge theory is most like this one."""
        return round(self.beta + _SHIFT_PER_FLAVOUR * self.flavours, 10)

    def per_flavour(self, log_dets: Any) -> Any:
        """The mean over the flavours of what each adds to ln|weight|."""
        if self.powers == (self.flavours,):
            return log_dets[..., 0].real
        shares = (power / self.flavours * log_dets[..., k].real for k, power in enumerate(self.powers))
        return sum(shares, log_dets.real[..., :0].sum(axis=-1))

    def log_weight_of_flavour(self, g: Any, per_flavour: Any) -> Any:
        """ln|weight|, given `per_flavour`. It is linear, so differences may be passed."""
        return self.beta * g + self.flavours * per_flavour

    def log_weight(self, g: Any, log_dets: Any) -> Any:
        """ln|weight|, given ln det D."""
        return self.log_weight_of_flavour(g, self.per_flavour(log_dets))

    def wilson_doublets(self) -> tuple[float, ...] | None:
        """The masses for which the weight is exp(β g)·Π det D†D with Wilson's D, or None if it has no such form."""
        is_such = all(power == 2 for power in self.powers) and (self.fermions == WILSON or not self.masses)
        return self.masses if is_such else None

    def sign(self, log_dets: np.ndarray) -> np.ndarray:
        """The sign of the weight. Where that is always +1, the sign of the first flavour's det D, which says more."""
        return sign_of(log_dets[..., self._odd or slice(1)].sum(axis=-1))

    def columns(self, log_dets: np.ndarray) -> dict[str, np.ndarray]:
        """What a history has of ln det D (fields, operators)."""
        log_det = self.per_flavour(log_dets) if self.masses else np.full(len(log_dets), np.nan)
        each = {"log_dets": log_dets.real, "signs": sign_of(log_dets)} if len(self.operators) > 1 else {}
        return {"log_det": log_det, "sign": self.sign(log_dets), **each}

    def describe(self) -> str:
        if not self.masses:
            return f"β = {self.beta:g}, quenched"
        text = f"β = {self.beta:g}, m0 = {', '.join(f'{mass:g}' for mass in self.masses)}"
        text += "" if self.counts == (2,) else f", Nf = {'+'.join(map(str, self.counts))}"
        return text if self.fermions == WILSON else f"{text}, {describe(self.fermions)}"


def run_name(algorithm: str, size: Any, theory: Theory) -> str:
    """A name for a folder or an ensemble."""
    masses = "_m" + "_".join(f"{mass:g}" for mass in theory.masses) if theory.masses else ""
    counts = "" if theory.counts == (2,) else "_nf" + "+".join(map(str, theory.counts or (0,)))
    kind = "" if theory.fermions == WILSON else f"_{label(theory.fermions)}"
    return f"{algorithm}_{size[0]}x{size[1]}_beta{theory.beta:g}{masses}{counts}{kind}"
