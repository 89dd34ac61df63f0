"""The parameters of a run."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.guests import on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import fermions_named, name_or_own, record_of, refuse_kappa
from flowgc_mpi.lattice.distributed import most_ranks
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parameters import options as o
from flowgc_mpi.parameters.layout import choose_layout
from flowgc_mpi.parameters.method import DYNAMICS_OPTIONS, LARGEST_DOMAIN, Method
from flowgc_mpi.parameters.methods import METHODS
from flowgc_mpi.parameters.options import option
from flowgc_mpi.theory import Theory, run_name

DEVICES = o.choice("auto", "cpu", "cuda")
SIZE = o.pair(2, "128 or 128x64")
BETA = o.real(0)
MASS = o.real(-2)
DOMAIN = o.integer(3, LARGEST_DOMAIN)
MASSES = o.one_or_more(MASS, "a finite number above -2, or several such as 0.1,0.2")
KAPPAS = o.one_or_more(o.real(0), "a finite number above 0, or several such as 0.24,0.25")
FLAVOURS = o.one_or_more(o.integer(0, 1000), "a whole number from 0 to 1000, or one for each mass such as 2,1")
MOMENTA = EIGENVALUES = o.integer(0, 4096)

# What defines the chain of every algorithm. Each adds its own options, and the rest may change when a run resumes.
_COMMON = ("size", "beta", "m0", "algorithm", "seed", "thermalize", "tune", "start", "windings")
_WITH_OBSERVE = 10  # the default of measure_every when there is something to observe


@dataclass(frozen=True)
class StartField:
    """An array to start from. It is known by a hash of its values."""

    name: str
    array: np.ndarray = field(compare=False, repr=False)


def _start(value: Any) -> str | StartField:
    if isinstance(value, StartField):
        return value
    if not hasattr(value, "shape") and not isinstance(value, list):
        return o.text(value)
    array = on_host("start", value).copy()
    return StartField(f"array:{hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]}", array)


def _flow(value: Any) -> Any:
    return value if hasattr(value, "propose") else o.text(value)


def functions(value: Any) -> tuple[Any, ...]:
    try:
        return tuple(
            item if callable(item) else o.text(item) for item in (value if isinstance(value, list | tuple) else [value])
        )
    except ValueError:
        raise ValueError("a list of functions, or of texts such as FILE.py:NAME") from None


def mass_from(m0: Any, kappa: Any, several: bool = False) -> Any:
    """m0, which may be given as κ = 1/(2·m0 + 4)."""
    if m0 is not None and kappa is not None:
        raise InputError("give m0 or kappa, not both")
    if kappa is not None:
        m0 = (1 / (2 * np.array(o.converted("kappa", KAPPAS if several else o.real(0), kappa))) - 2).tolist()
    return None if m0 is None else o.converted("m0", MASSES if several else MASS, m0)


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """All that `run` takes, checked on construction. docs/running.md describes each. `kappa` is turned into `m0`."""

    size: Pair = option(SIZE, None, "L[xL1]", "the extents, time first")
    beta: float = option(BETA, None, "B", "the gauge coupling")
    m0: Any = option(MASSES, None, "M[,M]", "the bare mass, or several")
    kappa: Any = option(KAPPAS, None, "K[,K]", "the hopping parameter, in place of m0")
    flavours: Any = option(FLAVOURS, 2, "N[,N]", "the number of flavours of each mass; 0 is quenched")
    fermions: Any = option(name_or_own, "wilson", "KIND", "wilson, staggered, twisted, or FILE.py:NAME")
    mu: float | None = option(o.real(), None, "MU", "the twisted mass")
    algorithm: str = option(
        o.choice(*METHODS), None, "NAME", "flowgc, sweep, hmc or gc2; by default flowgc where it fits"
    )
    thermalize: int = option(o.integer(0), 100, "N", "steps that tune the algorithm and are not recorded")
    steps: int = option(o.integer(0), 1000, "N", "the total of production steps")
    seed: int | None = option(o.integer(0, 2**63 - 1), None, "N", "of the random numbers; drawn and recorded if absent")
    replicas: int | None = option(o.integer(1, 10**4), None, "N", "independent chains, each in a folder under out")
    out: str = option(o.text, None, "FOLDER", "the run's folder; by default one in runs/, named after the physics")
    save_every: int = option(o.integer(0), 100, "N", "steps between saved fields; 0 saves none")
    fields_per_file: int = option(o.integer(1, 10**7), 1, "N", "the most saved fields that one file holds")
    measure_every: int = option(o.integer(0), 0, "N", "steps between measurements; 0 makes none")
    sources: int = option(o.integer(0, 4096), 4, "N", "wall sources in each measurement; 0 measures no quarks")
    momenta: int = option(MOMENTA, 0, "N", "non-zero momenta at which to measure the pion")
    eigenvalues: int = option(EIGENVALUES, 0, "N", "eigenvalues of ΓD nearest to zero to measure")
    overlap_index: bool = option(o.switch, False, "true|false", "whether to measure the overlap operator's index")
    observe: Any = option(functions, (), "FILE.py:NAME", "a function of your own to measure; may be repeated")
    start: Any = option(_start, "quenched", "FIELD", "quenched, hot, cold, or a file")
    index: int | None = option(o.integer(0), None, "N", "which field of a starting file that holds several")
    time_axis: int | None = option(o.integer(0, 1), None, "0|1", "which direction of a starting file is time")

    domain: int = option(DOMAIN, None, "l", "the side of a flow's domain; 8, or else one that suits the size")
    block: int = option(o.integer(3, 2**20), None, "L_b", "the side of a determinant block; 16, or else one that suits")
    flow: Any = option(_flow, "tree", "FLOW", "tree, coupling, a model file, or FILE.py:NAME")
    n1: int | None = option(
        o.integer(1, 10**5), None, "N", "gauge tests for each determinant test; by default the flow's"
    )
    n2: int | None = option(
        o.integer(1, 10**4), None, "N", "block tests for each level-3 test (4), or tests of a domain in a sweep (2)"
    )
    n3: int = option(o.integer(1, 10**4), 2, "N", "level-3 tests for each global test")
    coefficients: tuple[float, ...] | None = option(
        o.several(o.real(), (6,), "six finite numbers"),
        None,
        "C11,C21,C22,C31,C32,C33",
        "the levels' starting coefficients",
    )
    tune: bool = option(
        o.switch, True, "true|false", "whether thermalisation tunes the coefficients and the integrator"
    )
    tiles: Pair = option(o.pair(1, "2x1"), (1, 1), "N0xN1", "the tiles of a sweep")
    margin: int = option(o.integer(1), 16, "D", "the frozen width between tiles")
    hmc_every: int = option(o.integer(0), 0, "N", "add an HMC trajectory to every Nth step of flowgc or sweep")
    trajectory_length: float = option(o.real(0), 1.0, "T", "of HMC")
    md_steps: int | None = option(o.integer(1, 10**5), None, "N", "integrator steps in a trajectory; tuned if absent")
    hmc_acceptance: float = option(o.real(0, 1), 0.96, "P", "the acceptance for which md_steps is tuned")
    windings: int = option(o.integer(0, 10**5), 0, "N", "winding steps to add to each step")
    winding_size: int | None = option(
        o.integer(1), None, "N", "the side of a winding; by default half the shorter extent"
    )
    instantons: int = option(o.integer(0, 10**5), 0, "N", "instanton hits to add to each step")

    max_time: float | None = option(o.duration, None, "TIME", "stop with a checkpoint after 90 (seconds), 30m, 12h, …")
    checkpoint_every: float = option(o.duration, 60.0, "TIME", "the time between checkpoints")
    device: str = option(DEVICES, "auto", "NAME", "auto, cpu or cuda")
    threads: int = option(o.integer(1), 1, "N", "threads a rank, at most its share of the cores")
    cuda_aware_mpi: bool = option(o.switch, False, "true|false", "hand device memory to MPI")

    def __post_init__(self) -> None:
        o.convert_fields(self)
        kind = fermions_named(self.fermions, self.mu)
        refuse_kappa(kind, self.kappa)
        self._set(m0=mass_from(self.m0, self.kappa, several=True), kappa=None)
        needed = ("size", "beta", "m0") if np.any(self.flavours) else ("size", "beta")
        if missing := [name for name in needed if getattr(self, name) is None]:
            raise InputError(f"the run needs a value for {', '.join(missing)}, as a flag or in a run file")
        if np.size(self.m0) != np.size(self.flavours):
            raise InputError(
                f"flavours needs one count for each mass, as in --m0 0.1,0.2 --flavours 2,1, but m0 is {self.m0} and "
                f"flavours is {self.flavours}. A number is written with a decimal point, not a comma."
            )
        self._set(_theory=Theory.of(self.beta, self.m0, self.flavours, kind))
        kind.check(self.theory.masses or np.ravel(() if self.m0 is None else self.m0), self.size)
        self.theory.check()
        if (self.observe or self.eigenvalues or self.overlap_index) and not self.measure_every:
            self._set(measure_every=_WITH_OBSERVE)
        values, note = choose_layout(
            {item.name: getattr(self, item.name) for item in fields(self)} | {"theory": self.theory}
        )
        self._set(**values, _note=note)
        if self.out is None:
            self._set(out=f"runs/{run_name(self.algorithm, self.size, self.theory)}")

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

    def chain(self, flow: str | None) -> dict[str, Any]:
        """The parameters that define the chain, as JSON values. `flow` is the identity of the flow."""
        names = [*_COMMON, *self.method.options, *(DYNAMICS_OPTIONS if self.hmc_every else ())]
        # These count only where they are in use, so that they leave the definition of any other run alone.
        in_use = {
            "margin": self.tiles != (1, 1),
            "index": self.index is not None,
            "time_axis": self.time_axis is not None,
            "flavours": self.flavours != 2,
            "instantons": self.instantons,
        }
        values = {name: getattr(self, name) for name in (*names, *(name for name, used in in_use.items() if used))}
        values["start"] = self.start.name if isinstance(self.start, StartField) else Path(self.start).name
        values |= {"flow": flow} if self.uses_flow else {}
        values |= {"winding_size": self.winding_side} if self.windings else {}
        return json.loads(json.dumps(values | record_of(self.theory.fermions)))
