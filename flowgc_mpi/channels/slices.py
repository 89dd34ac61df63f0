"""What the diagrams of some fields need: the perambulators of each quark, and the products within a time slice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from flowgc_mpi.channels.factors import Factor
from flowgc_mpi.channels.flavours import Quark
from flowgc_mpi.channels.modes import Modes
from flowgc_mpi.channels.operators import SINGLET, Bilinear
from flowgc_mpi.channels.perambulators import Perambulators, by_solving, by_walking
from flowgc_mpi.channels.wick import Loop
from flowgc_mpi.fermions.base import adjoint

_LARGEST_ASYMMETRY = 1e-9
_EXACT_CURRENT = Bilinear(SINGLET, "current", 0, math.inf, False)


@cache
def _at_sink(loop: Loop) -> Loop:
    """Vertices on one slice have the same values at the source as at the sink."""
    return tuple(vertex._replace(at_source=False) for vertex in loop)


class Slices:
    """Arrays (L0, fields, …), each of which is made once. With `to_all_modes`, `current_insertion` can be asked for."""

    def __init__(self, modes: Modes, masses: Sequence[float], sources: Sequence[int], to_all_modes: bool) -> None:
        self.sources, self.gamma = sources, modes.gamma()
        self._modes, self._masses, self._sinks = modes, masses, modes.whole if to_all_modes else modes
        self._times_gamma = Factor(self.gamma).times
        self._elemental = cache(modes.elemental)
        self._to_sinks: dict[Quark, Perambulators] = {}
        self._kept: dict[Quark, Perambulators] = {}
        self._products: dict[Loop, np.ndarray] = {}
        self._at_sinks: dict[Loop, Factor] = {}
        self._traces: dict[Loop, np.ndarray] = {}

    def perambulators(self, quark: Quark) -> Perambulators:
        """Those of the walk, unless it met a nearly singular slice. τ(t, t) then breaks its symmetry."""
        if quark not in self._kept:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                self._propagate(quark, is_quick=True)
                own, opposite = (self._kept[one].local for one in (quark, quark.opposite))
                if abs(self.gamma @ adjoint(opposite) @ self.gamma - own).max() <= _LARGEST_ASYMMETRY * abs(own).max():
                    return self._kept[quark]
            self._propagate(quark, is_quick=False)
        return self._kept[quark]

    def _propagate(self, quark: Quark, is_quick: bool) -> None:
        method = by_walking if is_quick else by_solving
        for one in {quark, quark.opposite}:
            found = method(self._modes, self._sinks, self._masses[one.mass], one.twist, self.sources)
            kept = found if self._sinks is self._modes else Perambulators(*map(self._modes.kept_part, found))
            self._to_sinks[one], self._kept[one] = found, kept

    def product(self, visit: Loop) -> np.ndarray:
        """Φ_1 τ Φ_2 … τ Φ_n on each slice."""
        if (visit := _at_sink(visit)) not in self._products:
            product = self._elemental(visit[-1].shape)
            if before := visit[:-1]:
                product = self.product(before) @ self.perambulators(before[-1].quark).local @ product
            self._products[visit] = product
        return self._products[visit]

    def at_sinks(self, visit: Loop) -> Factor:
        """Γ times the product. That Γ is one of those in τ(s, t) = Γ τ(t, s)† Γ."""
        if visit not in self._at_sinks:
            self._at_sinks[visit] = Factor(self._times_gamma(self.product(visit)))
        return self._at_sinks[visit]

    def at_source(self, visit: Loop, time: int) -> Factor:
        """The product on one slice, times the other Γ."""
        return Factor(self.product(visit)[time] @ self.gamma[time])

    def trace(self, loop: Loop) -> np.ndarray:
        """A loop that stays on one slice."""
        if (loop := _at_sink(loop)) not in self._traces:
            local = self.perambulators(loop[-1].quark).local
            self._traces[loop] = np.einsum("...ab,...ba->...", self.product(loop), local)
        return self._traces[loop]

    def value(self, loops: Sequence[Loop]) -> np.ndarray:
        return math.prod(map(self.trace, loops), start=np.ones(self.gamma.shape[:2]))

    def own_slope(self, loop: Loop) -> np.ndarray:
        """tr (∂Φ/∂a) τ on each slice, for a loop with one bilinear."""
        ((_, shape, quark),) = loop
        return np.einsum("...ab,...ba->...", self._modes.elemental_slope(shape), self.perambulators(quark).local)

    @cached_property
    def _gamma_current(self) -> Factor:
        return Factor(Factor(self._sinks.gamma()).times(self._sinks.elemental(_EXACT_CURRENT)))

    def current_insertion(self, quark: Quark, source: int) -> np.ndarray:
        """−Γ ∂τ(s, s)/∂a(t) at the source of this number. a(t) is added to the links along x1 of the slice t."""
        self.perambulators(quark)
        there, back = (self._to_sinks[one].spread[source] for one in (quark, quark.opposite))
        return adjoint(back) @ self._gamma_current.times(there)
