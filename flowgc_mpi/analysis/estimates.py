"""What `analyze` finds. The JSON, the CSV, the text, the plots and the comparisons are views of these estimates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, TypeAlias

from flowgc_mpi.analysis.fits import Fit
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.fermions.select import label
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.theory import Quarks

Index: TypeAlias = tuple[int | str, ...]  # a number is a place in a list of the JSON, and a text is a key of an object


class Origin(Enum):
    """What a quantity is made of. That decides which doubts concern it, and which runs can be compared by it."""

    FIELD = auto()  # the gauge field, or the chain's history
    COUNT = auto()  # how often the charge had some value
    ORBITS = auto()  # sums over the fields' instanton orbits
    OPERATOR = auto()  # the Dirac operator of the measured quarks, without any source
    PROPAGATORS = auto()  # the quarks' correlators, which share their heavy tails
    CHANNELS = auto()  # the matrices of smeared operators, whose fits end before their tails get heavy
    USER = auto()  # a user's function


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that can be estimated. Two are the same if they have one name and one `version`."""

    name: str  # in the JSON, the CSV and the warnings
    label: str = ""  # in the printed table, which leaves out what has none
    row: float = 100  # its place in that table
    _: KW_ONLY
    origin: Origin = Origin.FIELD
    is_compared: bool = False  # whether two runs of one theory must agree on it
    is_main: bool = False  # whether it is worth a warning if it is short of measurements, or differs between replicas
    path: tuple[str, ...] = ()  # its place in the JSON, if that is not its name. A * stands for the index.
    version: Hashable = None  # of a user's function
    made_from: Quantity | None = None  # whose doubts it shares

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantity) and (self.name, self.version) == (other.name, other.version)

    def __hash__(self) -> int:
        return hash(self.name)


class Plotted(NamedTuple):
    """How the overview draws a particle's effective masses."""

    panel: str
    marker: str
    symbol: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Mass(Quantity):
    """A quantity that is fitted to a correlator."""

    origin: Origin = Origin.PROPAGATORS
    correlator: str = ""  # the name under which that is reported
    flag: str = "--fit-range"  # with which a user chooses its times, if there is one
    is_always_clear: bool = False  # whether it is a fault if it has no signal
    has_excited_states: bool = True
    is_eta: bool = False
    plotted: Plotted | None = None

    @property
    def effective(self) -> Quantity:
        start = "" if self.correlator == "pseudoscalar" else f"{self.correlator}_"
        return Quantity(f"{start}effective_mass", origin=self.origin)


class Scope(NamedTuple):
    """The quarks and the weights of an estimate. By default they are the run's own."""

    valence: Quarks | None = None
    sector: int | None = None  # only the fields with this |Q| count
    theta: float | None = None
    scan: int | None = None  # the place of that θ in a scan

    @property
    def prefix(self) -> str:
        """What sets its estimates' names apart."""
        if quarks := self.valence:
            words = [*map(repr, quarks.masses), *(["periodic"] if quarks.boundary == "periodic" else [])]
            return f"valence_{'_'.join(words + ([] if quarks.fermions == WILSON else [label(quarks.fermions)]))}."
        if self.scan is not None:
            return f"theta_scan_{self.scan}."
        return f"sector_{self.sector}." if self.sector is not None else "theta." * (self.theta is not None)


SEA = Scope()
PLAIN = ("plain",)  # the part that keeps an estimate as it is without orbits and control variates


class Key(NamedTuple):
    quantity: Quantity
    scope: Scope = SEA
    indices: Index = ()  # such as the time of a correlator
    parts: tuple[str, ...] = ()  # "odd" for the part that is odd in Q, and "imag" for the imaginary part

    @property
    def is_minor(self) -> bool:
        """Whether it repeats another estimate, so that a doubt about it needs no warning of its own."""
        return self.scope.scan is not None or self.parts == PLAIN


@dataclass(frozen=True, eq=False)
class Estimate:
    key: Key
    name: str  # in the CSV, the exports and the warnings
    mean: Mean
    fit: Fit | None = None
    from_translations: bool = False  # whether its error comes from within large fields, and not from the chain

    @property
    def quantity(self) -> Quantity:
        return self.key.quantity

    @cached_property
    def shared_keys(self) -> tuple[Key, ...]:
        """Its own key, and that of the estimate from which it is made. A doubt about either concerns it."""
        source = self.quantity.made_from
        return (self.key, self.key._replace(quantity=source)) if source else (self.key,)

    @property
    def systematic_error(self) -> float | None:
        return self.fit.systematic_error if self.fit else None

    def __str__(self) -> str:
        return str(self.fit or self.mean.uncertain)
