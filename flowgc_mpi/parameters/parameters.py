"""The parameters of a run."""

from __future__ import annotations

import json
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import fermions_named, record_of, refuse_kappa
from flowgc_mpi.lattice.distributed import most_ranks
from flowgc_mpi.lattice.geometry import Pair, as_pair
from flowgc_mpi.parameters import options as o
from flowgc_mpi.parameters.declared import (
    KAPPAS,
    MASS,
    MASSES,
    ExtraObservables,
    ObservableOptions,
    RunOptions,
    StartField,
)
from flowgc_mpi.parameters.layout import choose_layout
from flowgc_mpi.parameters.methods import DYNAMICS_OPTIONS, METHODS, Layout, Method
from flowgc_mpi.parameters.options import Recorded
from flowgc_mpi.parameters.sweep_domains import is_tiny
from flowgc_mpi.theory import Theory, run_name

_OPEN = ("algorithm", "domain", "gaps", "block", "tiles", "margin", "holonomies", "out")
SMALLEST_FOR_SQUARES = 384  # extent. Below it the whole determinant is as fast at any but heavy masses.
_WITH_OBSERVE = 10  # the default of measure_every when there is something to observe


def mass_from(m0: Any, kappa: Any, several: bool = False) -> Any:
    """m0, which may be given as κ = 1/(2·m0 + 4)."""
    if m0 is not None and kappa is not None:
        raise InputError("give m0 or kappa, not both")
    if kappa is not None:
        m0 = (1 / (2 * np.array(o.converted("kappa", KAPPAS if several else o.real(0), kappa))) - 2).tolist()
    return None if m0 is None else o.converted("m0", MASSES if several else MASS, m0)


def theory_of(options: Any, size: Any) -> tuple[Any, Theory]:
    """m0 and the theory, from converted options that have beta, m0, kappa, flavours, fermions and mu."""
    kind = fermions_named(options.fermions, options.mu)
    refuse_kappa(kind, options.kappa)
    m0 = mass_from(options.m0, options.kappa, several=True)
    needed = {"size": size, "beta": options.beta} | ({"m0": m0} if np.any(options.flavours) else {})
    if missing := [name for name, value in needed.items() if value is None]:
        raise InputError(f"the run needs a value for {', '.join(missing)}, as a flag or in a run file")
    if np.size(m0) != np.size(options.flavours):
        raise InputError(
            f"flavours needs one count for each mass, as in --m0 0.1,0.2 --flavours 2,1, but m0 is {m0} and "
            f"flavours is {options.flavours}. A number is written with a decimal point, not a comma."
        )
    theory = Theory.of(options.beta, m0, options.flavours, kind)
    kind.check(theory.masses or np.ravel(() if m0 is None else m0), size)
    theory.check()
    return m0, theory


@o.documented
@dataclass(frozen=True, kw_only=True)
class Parameters(RunOptions):
    """The parameters of `run`, checked on construction. `kappa` is turned into `m0`.

    Args:
        **options

    Example:
        >>> parameters = flowgc_mpi.Parameters(size=32, beta=3.0, m0=0.1, steps=200, out="runs/first")
    """

    # The values that were filled in, and that a run may still change to suit its folder and its ranks.
    _unasked: tuple[tuple[str, Any], ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        o.convert_fields(self)
        unasked = [
            name for name in _OPEN if getattr(self, name) is None or (name, getattr(self, name)) in self._unasked
        ]
        self._set(**dict.fromkeys(unasked))  # a copy with other values chooses anew
        self._set(tiles=self.tiles or (1, 1), margin=self.margin or 16)
        m0, theory = theory_of(self, self.size)
        self._set(m0=m0, kappa=None, _theory=theory)
        if o.changed(self, ExtraObservables) and not self.measure_every:
            self._set(measure_every=_WITH_OBSERVE)
        given = Layout(*(getattr(self, name) for name in Layout._fields))
        layout, note = choose_layout(given)
        self._set(algorithm=layout.algorithm, domain=layout.domain, gaps=layout.gaps, block=layout.block)
        if self.holonomies is None:
            self._set(holonomies=int(not self.gaps and is_tiny(self.size, self.beta)))
        self._set(out=self.out or self.usual_out(self.algorithm), _given=given, _note=note)
        self._set(_unasked=tuple((name, getattr(self, name)) for name in unasked))
        self._check_squares()

    def layout_with_flowgc_first(self) -> Layout:
        """The layout that would be chosen if flowgc came before the sweep."""
        return choose_layout(vars(self)["_given"]._replace(prefers_flowgc=True))[0]

    def usual_out(self, algorithm: str) -> str:
        return f"runs/{run_name(algorithm, self.size, self.theory)}"

    def _check_squares(self) -> None:
        if self.square and self.determinant == "whole":
            raise InputError("square belongs to --determinant squares, not to whole")
        if self.square:
            self._set(determinant="squares")
        if self.determinant != "squares":
            return
        if min(self.size) < 2 * (self.square or 2):
            raise InputError(f"each direction needs two squares, so square must be at most {min(self.size) // 2}")
        if self.algorithm == "sweep" and self.tiles == (1, 1) and "tiles" not in self.unasked:
            raise InputError("a sweep on one tile has no global test, and so no use for squares. Give it --tiles")

    @property
    def unasked(self) -> set[str]:
        return {name for name, _ in self._unasked}

    @property
    def is_large(self) -> bool:
        """Whether it is treated as a large lattice, if only in its measurements."""
        return self.determinant == "squares" or (self.determinant == "auto" and min(self.size) >= SMALLEST_FOR_SQUARES)

    @property
    def prefers_flowgc(self) -> bool:
        """Whether flowgc comes first if no algorithm is named: for its options, or for its bounded memory."""
        return self.is_large or bool(self.square) or self.flow != "tree" or self.n3 != RunOptions.n3

    @property
    def flow_extents(self) -> Pair:
        """The sites at the corners of the plaquettes that a flow changes in one domain."""
        (first, second), rim = as_pair(self.domain), not self.gaps
        return first + rim, second + rim

    @property
    def may_use_squares(self) -> bool:
        has_global_test = self.algorithm != "sweep" or self.tiles != (1, 1)
        return self.is_large and has_global_test and bool(self.theory.masses)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @property
    def layout_note(self) -> str:
        """What was chosen, if the defaults did not fit."""
        return vars(self)["_note"]

    @property
    def theory(self) -> Theory:
        return vars(self)["_theory"]

    @property
    def method(self) -> Method:
        return METHODS[self.algorithm]

    @property
    def cells(self) -> int:
        """Each rank of a chain needs one."""
        return most_ranks(self.size, self.method.cell(self))

    @property
    def winding_side(self) -> int:
        return self.winding_size or min(self.size) // 2

    @property
    def uses_flow(self) -> bool:
        return self.method.uses_flow

    def _is_recorded(self, item: Field[Any]) -> bool:
        rule = item.metadata["recorded"]
        if rule is Recorded.BY_ALGORITHM and any(item.name in method.options for method in METHODS.values()):
            return item.name in (*self.method.options, *(DYNAMICS_OPTIONS if self.hmc_every else ()))
        if rule in (Recorded.IF_CHANGED, Recorded.BY_ALGORITHM):
            return getattr(self, item.name) != item.default
        return bool(rule(self)) if callable(rule) else rule is Recorded.ALWAYS

    def chain(self, flow: str | None) -> ChainDefinition:
        """The definition of the chain, given the identity of the flow. A job adds the records of the updates."""
        apart = {"fermions", "mu", "update", *(item.name for item in fields(ObservableOptions))}
        start = self.start.name if isinstance(self.start, StartField) else Path(str(self.start)).name
        values = vars(self) | {"start": start, "flow": flow, "winding_size": self.winding_side}
        names = [item.name for item in o.options_of(self) if item.name not in apart and self._is_recorded(item)]
        recorded = {name: values[name] for name in names} | record_of(self.theory.fermions)
        return ChainDefinition.from_json(json.loads(json.dumps(recorded)))
