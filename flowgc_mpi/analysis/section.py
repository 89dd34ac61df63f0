"""The analysis of an ensemble, and its sections: the run's own, and one for each valence mass, sector and θ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.chains import FEWEST_SAMPLES
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import PLAIN, SEA, Estimate, Key, Origin, Quantity, Scope
from flowgc_mpi.analysis.fits import TOO_HOT, Fit, FitRange
from flowgc_mpi.analysis.means import UNKNOWN, Mean
from flowgc_mpi.analysis.spectrum import pion_range
from flowgc_mpi.lattice.geometry import is_hot
from flowgc_mpi.observables.flavours import Flavours
from flowgc_mpi.tables import Series
from flowgc_mpi.theory import Quarks

_FEWEST_IN_SECTOR = 2 * FEWEST_SAMPLES  # for an error


class FitRanges(NamedTuple):
    """The fit ranges that the user chose."""

    pion: FitRange | None = None
    eta: FitRange | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that was found. `facts` are JSON values that have no error, such as a bare mass, by scope and name."""

    ensemble: Ensemble
    ranges: FitRanges = field(default_factory=FitRanges)
    sections: list[Section] = field(default_factory=list)
    estimates: dict[Key, Estimate] = field(default_factory=dict)
    facts: dict[tuple[Scope, str], object] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    names: dict[str, Key] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.estimates.values())

    @property
    def fits_masses(self) -> bool:
        """On a hot lattice, masses are fitted only if the user chose their times."""
        return any(self.ranges) or not is_hot(self.ensemble.definition.size, self.ensemble.theory.beta)

    @property
    def whole_sections(self) -> list[Section]:
        """The sea's section and those of the valence quarks, which have all the fields with their own weights."""
        return [one for one in self.sections if one.scope.sector is None and one.scope.theta is None]

    def mean(self, quantity: Quantity, *index: int | str, scope: Scope = SEA) -> Mean:
        """The mean of an estimate, which is unknown if there is no such estimate."""
        found = self.estimates.get(Key(quantity, scope, index))
        return found.mean if found else UNKNOWN

    def plain(self, key: Key) -> Estimate | None:
        """An estimate as it is without orbits and control variates."""
        return self.estimates.get(key._replace(parts=key.parts + PLAIN)) or self.estimates.get(key)

    def plain_mean(self, quantity: Quantity, *index: int | str) -> Mean:
        return found.mean if (found := self.plain(Key(quantity, SEA, index))) else UNKNOWN

    def keys_of(self, *quantities: Quantity) -> set[Key]:
        """All the elements and parts of these quantities with the sea's quarks, also in the sectors and at θ."""
        return {key for key in self.estimates if key.quantity in quantities and not key.scope.valence}

    def doubts_about(self, key: Key) -> list[DoubtKind]:
        return list(dict.fromkeys(doubt.kind for doubt in self.doubts if doubt.concerns(self.estimates[key])))

    @property
    def warnings(self) -> list[str]:
        return [doubt.text for doubt in self.doubts if doubt.is_warning]


@dataclass(frozen=True)
class Section:
    """What an estimator is given: the data with the weights of one scope, and a way to report what it finds."""

    analysis: Analysis
    scope: Scope
    from_translations: bool = False

    @property
    def ensemble(self) -> Ensemble:
        return self.analysis.ensemble

    @property
    def quarks(self) -> Quarks:
        return self.scope.valence or self.ensemble.definition.quarks

    @cached_property
    def flavours(self) -> Flavours:
        return Flavours.of(self.quarks, self.ensemble.theory)

    @property
    def pion_range(self) -> FitRange:
        return self.analysis.ranges.pion or pion_range(self.ensemble.extent, self.ensemble.theory.beta)

    @cached_property
    def series(self) -> dict[str, Series]:
        """Our observables that were measured with these quarks or with none, by name."""
        return self.ensemble.measured_with(self.quarks)

    @cached_property
    def partly_measured(self) -> dict[str, int]:
        """Those of them that some measured fields lack, and on how many fields each was measured."""
        rows = {name: self.ensemble.data(one).rows for name, one in self.series.items() if name != "equations"}
        return {name: count for name, count in rows.items() if count < self.ensemble.measurements}

    def data(self, *series: Series) -> Data:
        """The history at all steps, or at those that have these series, with their columns."""
        data = self.ensemble.data(*series)
        if data.rows and self.scope.sector is not None:
            inside = np.abs(data.table["charge"]) == self.scope.sector
            return data.reweighted(inside)._replace(has_errors=int(inside.sum()) >= _FEWEST_IN_SECTOR)
        if data.rows and self.scope.theta is not None:  # what is even in Q feels only the real part of exp(iθQ)
            return data.reweighted(np.cos(self.scope.theta * data.table["charge"]))
        return data

    def measured(self, *names: str) -> Data | None:
        """The data of the fields on which all these observables were measured, or None if there are none."""
        data = self.data(*map(self.series.__getitem__, names)) if self.series.keys() >= set(names) else None
        return data if data and data.rows else None

    def report(self, quantity: Quantity, result: Mean | Fit, *index: int | str, parts: tuple[str, ...] = ()) -> Key:
        """Add an estimate."""
        if (key := Key(quantity, self.scope, index, parts)) in self.analysis.estimates:
            raise ValueError(f"two estimators report {quantity.name}; give one another name, or use `improve`")
        name = self.scope.prefix + "_".join(map(str, (quantity.name, *index, *parts)))
        while self.analysis.names.setdefault(name, key) != key:  # a user's x_0 beside the first element of x
            name += "'"
        if isinstance(result, Fit) and not self.analysis.fits_masses:
            result = Fit(reason=TOO_HOT)
        mean, fit = (result.mean, result) if isinstance(result, Fit) else (result, None)
        self.analysis.estimates[key] = Estimate(key, name, mean, fit, self.from_translations)
        return key

    def withdraw(self, quantity: Quantity, *index: int | str) -> Estimate | None:
        return self.analysis.estimates.pop(Key(quantity, self.scope, index), None)

    def improve(self, quantity: Quantity, mean: Mean, *index: int | str) -> Key:
        """Report a more precise estimate. The one that was reported before stays, as its `plain` part."""
        if earlier := self.withdraw(quantity, *index):
            self.report(earlier.quantity, earlier.mean, *index, parts=PLAIN)
        return self.report(quantity, mean, *index)

    def report_each(
        self, quantity: Quantity, values: np.ndarray, mean: Callable[[np.ndarray], Mean], parts: tuple[str, ...] = ()
    ) -> None:
        """Report the mean of each element of values (rows, …), and of its imaginary part if it has one."""
        for index in np.ndindex(values.shape[1:]):
            element = values[(slice(None), *index)]
            self.report(quantity, mean(element.real), *index, parts=parts)
            if np.iscomplexobj(values):
                self.report(quantity, mean(element.imag), *index, parts=(*parts, "imag"))

    def state(self, **facts: object) -> None:
        """Add values to the JSON that are not estimates."""
        self.state_in("", **facts)

    def state_in(self, place: str, **facts: object) -> None:
        """Add such values to an object. Its place ends with a dot, as in `channels.pion.`."""
        self.analysis.facts.update({(self.scope, place + name): value for name, value in facts.items()})

    def doubt(self, kind: DoubtKind, text: str, keys: list[Key]) -> None:
        self.analysis.doubts.append(Doubt(kind, text, set(keys)))

    def get(self, quantity: Quantity, *index: int | str) -> Estimate | None:
        return self.analysis.estimates.get(Key(quantity, self.scope, index))

    def __iter__(self) -> Iterator[Estimate]:
        return (estimate for estimate in self.analysis if estimate.key.scope == self.scope)

    def keys_from(self, *origins: Origin) -> list[Key]:
        return [estimate.key for estimate in self if estimate.quantity.origin in origins]
