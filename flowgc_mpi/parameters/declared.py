"""The options of a run, each with its check and its help. `flowgc --help` reads them, so this loads no NumPy."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from flowgc_mpi.channels.built_in import CHANNELS
from flowgc_mpi.channels.operators import Channel
from flowgc_mpi.lattice.geometry import BOUNDARIES, Pair
from flowgc_mpi.parameters import options as o
from flowgc_mpi.parameters.options import basic_option, job_option, method_option, option

if TYPE_CHECKING:
    from pathlib import Path

    import numpy as np

    from flowgc_mpi.fermions.base import Fermions
    from flowgc_mpi.flows.base import Flow

LARGEST_DOMAIN = 64
DEVICES = o.choice("auto", "cpu", "cuda")
SIZE = o.pair(2, "128 or 128x64")
BETA = o.real(0)
MASS = o.real(-2)
DOMAIN = o.integer(3, LARGEST_DOMAIN)
MASSES = o.one_or_more(MASS, "a finite number above -2, or several such as 0.1,0.2")
KAPPAS = o.one_or_more(o.real(0), "a finite number above 0, or several such as 0.24,0.25")
FLAVOURS = o.one_or_more(o.integer(0, 1000), "a whole number from 0 to 1000, or one for each mass such as 2,1")
SOURCES = o.integer(0, 4096)

Functions: TypeAlias = Sequence[str | Callable[..., Any]]  # a text is FILE.py:NAME or MODULE:NAME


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
    from flowgc_mpi.backend.adapters import on_host

    array = on_host("start", value).copy()
    return StartField(f"array:{hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]}", array)


def domain_extents(value: Any) -> int | Pair:
    """A square is known by its side, however it was typed."""
    wanted = f"one or two whole numbers from 2 to {LARGEST_DOMAIN}, such as 8 or 2x16"
    sides = o.several(o.integer(2, LARGEST_DOMAIN), (1, 2), wanted)(value)
    return sides[0] if sides[0] == sides[-1] else (sides[0], sides[1])


def _flow(value: Any) -> Any:
    return value if hasattr(value, "propose") else o.text(value)


def functions(value: Any) -> tuple[Any, ...]:
    try:
        return tuple(
            item if callable(item) else o.text(item) for item in (value if isinstance(value, list | tuple) else [value])
        )
    except ValueError:
        raise ValueError("a list of functions, or of texts such as FILE.py:NAME") from None


def channels(value: Any) -> tuple[Any, ...]:
    """Names, or a text with several and commas between them. A channel of the user's stays as it is."""
    items = value if isinstance(value, list | tuple) else [value]
    parts = (re.split(r"\s*,\s*", item.strip()) if isinstance(item, str) else [item] for item in items)
    found = tuple(dict.fromkeys(one for part in parts for one in part if isinstance(one, Channel | str) and one))
    is_known = all(isinstance(one, Channel) or one in CHANNELS or ":" in one for one in found)
    if not (is_known and all(isinstance(item, Channel | str) for item in items)):
        raise ValueError(f"some of {', '.join(CHANNELS)}, or channels of your own such as FILE.py:NAME")
    return found


def _fermions(value: Any) -> Any:
    from flowgc_mpi.fermions.select import name_or_own

    return name_or_own(value)


@dataclass(frozen=True, kw_only=True)
class TheoryOptions:
    beta: float = basic_option(BETA, None, "B", "the gauge coupling")
    m0: float | tuple[float, ...] | None = basic_option(MASSES, None, "M[,M]", "the bare mass, or several")
    kappa: float | tuple[float, ...] | None = option(KAPPAS, None, "K[,K]", "the hopping parameter, in place of m0")
    flavours: int | tuple[int, ...] = option(FLAVOURS, 2, "N[,N]", "the number of flavours of each mass; 0 is quenched")
    fermions: str | Fermions = option(_fermions, "wilson", "KIND", "wilson, staggered, twisted, or FILE.py:NAME")
    mu: float | None = option(o.real(), None, "MU", "the twisted mass")


@dataclass(frozen=True, kw_only=True)
class ImportOptions(TheoryOptions):
    out: str = option(o.text, None, "FOLDER", "the new run's folder")
    log_q: str | None = option(o.text, None, "FILE", "ln q of each field, if they are independent samples of q")
    chains: int | None = option(
        o.integer(1, 10**4), None, "N", "how many chains ran side by side; they become replicas"
    )
    core_seconds: float | None = option(o.real(0), None, "S", "what one field cost to make, for comparing costs")
    force: bool = option(o.switch, False, "true|false", "only warn of duplicates, and of fields that do not suit β")
    device: str = option(DEVICES, "auto", "NAME", "auto, cpu or cuda")


@dataclass(frozen=True, kw_only=True)
class ExtraObservables:
    """Observables that are measured only when asked for. Asking is enough: no --measure-every or --full is needed."""

    eigenvalues: int = option(o.integer(0, 4096), 0, "N", "eigenvalues of ΓD nearest to zero to measure")
    overlap_index: bool = option(o.switch, False, "true|false", "whether to measure the overlap operator's index")
    orbits: bool = option(o.switch, False, "true|false", "whether to sum each field's instanton orbit, for χ and θ")
    channels: str | Sequence[str | Channel] = option(
        channels, (), "NAME[,NAME]", "correlator matrices to measure: pion, eta, sigma, pipi, or FILE.py:NAME"
    )
    observe: Functions = option(functions, (), "FILE.py:NAME", "a function of your own to measure; may be repeated")


@dataclass(frozen=True, kw_only=True)
class ObservableOptions(ExtraObservables):
    """What to measure. Each is a flag of `run` and `measure`, a key of a run file, and a keyword in Python."""

    sources: int | None = option(SOURCES, 4, "N", "wall sources in each measurement; 0 measures no correlators")
    momenta: int = option(o.integer(0, 4096), 0, "N", "non-zero momenta at which to measure the pion")
    modes: int = option(o.integer(0), 0, "N", "the modes of a time slice that channels keep; 0 suits the lattice")
    orbit_stride: int = option(o.integer(0), 0, "N", "the instantons between an orbit's members; 0 suits the volume")
    orbit_digits: int = option(o.integer(3, 14), 8, "N", "an orbit ends where its weights are below 10^-N")
    equations: bool = option(o.switch, True, "true|false", "whether to measure the equations of motion")


@dataclass(frozen=True, kw_only=True)
class MeasureOptions(ObservableOptions):
    """What `measure` and `measure_run` take. The quarks are those of the file, where nothing else is given."""

    sources: int | None = option(SOURCES, None, "N", "wall sources (4); a run's fields that had fewer are redone")
    m0: float | None = option(MASS, None, "M", "the bare mass; by default the file's. For a run, a valence mass")
    kappa: float | None = option(o.real(0), None, "K", "the hopping parameter, in place of m0")
    fermions: str | Fermions | None = option(
        _fermions, None, "KIND", "wilson, staggered, twisted or FILE.py:NAME; by default the file's"
    )
    mu: float | None = option(o.real(), None, "MU", "the twisted mass")
    boundary: str = option(o.choice(*BOUNDARIES), BOUNDARIES[0], "NAME", "in time: antiperiodic or periodic")
    device: str = option(DEVICES, "auto", "NAME", "auto, cpu or cuda")


@dataclass(frozen=True, kw_only=True)
class RunOptions(ObservableOptions, TheoryOptions):
    """The options of `run`. An `option` defines the chain, and a `job_option` may change when the run resumes."""

    size: Pair = basic_option(SIZE, None, "L[xL1]", "the extents, time first")
    algorithm: str = basic_option(
        o.choice("flowgc", "sweep", "hmc", "gc2", "none"),
        None,
        "NAME",
        "flowgc, sweep, hmc, gc2, or none for --update alone; by default sweep, or flowgc on a large lattice",
    )
    thermalize: int = basic_option(o.integer(0), 100, "N", "steps that tune the algorithm and are not recorded")
    steps: int = job_option(o.integer(0), 1000, "N", "the total of production steps")
    seed: int | None = basic_option(
        o.integer(0, 2**63 - 1), None, "N", "the seed of the random numbers; drawn and recorded if absent"
    )
    replicas: int | None = job_option(o.integer(1, 10**4), None, "N", "independent chains, each in a folder under out")
    out: str = job_option(o.text, None, "FOLDER", "the run's folder; by default one in runs/, named after the physics")
    save_every: int = job_option(o.integer(0), 100, "N", "steps between saved fields; 0 saves none")
    fields_per_file: int = job_option(o.integer(1, 10**7), 1, "N", "the most saved fields that one file holds")
    measure_every: int = job_option(
        o.integer(0), 0, "N", "steps between measurements; 0 is none, or 10 with an extra observable"
    )
    start: str | Path | np.ndarray | StartField = basic_option(
        _start, "quenched", "FIELD", "quenched, hot, cold, or a file"
    )
    index: int | None = option(o.integer(0), None, "N", "which field of a starting file that holds several")
    time_axis: int | None = option(o.integer(0, 1), None, "0|1", "which direction of a starting file is time")
    keep_order: bool = job_option(o.switch, False, "true|false", "whether to keep a starting file's index order")

    domain: int | Pair = method_option(
        domain_extents, None, "l[xl1]", "the side of a flow's domain, or its extents, time first; chosen if absent"
    )
    gaps: bool = option(
        o.switch,
        None,
        "true|false",
        "whether a sweep leaves the plaquettes between its domains alone; only with a square domain that you give",
        lambda p: not p.gaps,
    )
    block: int = method_option(
        o.integer(3, 2**20), None, "L_b", "the side of a determinant block; 16, or else one that suits"
    )
    flow: str | Flow = method_option(_flow, "tree", "FLOW", "tree, coupling, a model file, or FILE.py:NAME")
    n1: int | None = method_option(
        o.integer(1, 10**5), None, "N", "gauge tests for each determinant test; by default the flow's"
    )
    n2: int | None = method_option(
        o.integer(1, 10**4), None, "N", "block tests for each level-3 test (4), or tests of a domain in a sweep"
    )
    n3: int = method_option(o.integer(1, 10**4), 2, "N", "level-3 tests for each global test")
    coefficients: tuple[float, ...] | None = method_option(
        o.several(o.real(), (6,), "six finite numbers"),
        None,
        "C11,C21,C22,C31,C32,C33",
        "the levels' starting coefficients; sweep and gc2 use only the first",
    )
    tune: bool = basic_option(
        o.switch, True, "true|false", "whether thermalisation tunes the coefficients and the integrator"
    )
    tiles: Pair = method_option(
        o.pair(1, "2x1"), None, "N0xN1", "the tiles of a sweep; one, or more for a large lattice"
    )
    margin: int = option(
        o.integer(1),
        None,
        "D",
        "the frozen width between tiles; 16, or one that suits chosen tiles",
        lambda p: p.tiles != (1, 1),
    )
    determinant: str = option(
        o.choice("auto", "whole", "squares"),
        "auto",
        "NAME",
        "auto, whole, or squares, which cost O(V)",
        lambda p: p.is_large,
    )
    square: int | None = option(
        o.integer(2), None, "l", "the side of those squares; chosen if absent", lambda p: p.may_use_squares and p.square
    )
    hmc_every: int = method_option(o.integer(0), 0, "N", "add an HMC trajectory to every Nth step of flowgc or sweep")
    trajectory_length: float = method_option(o.real(0), 1.0, "T", "the length of an HMC trajectory")
    md_steps: int | None = method_option(
        o.integer(1, 10**5), None, "N", "integrator steps in a trajectory; tuned if absent"
    )
    hmc_acceptance: float = method_option(o.real(0, 1), 0.96, "P", "the acceptance for which md_steps is tuned")
    windings: int = basic_option(o.integer(0, 10**5), 0, "N", "winding steps to add to each step")
    winding_size: int | None = option(
        o.integer(1), None, "N", "the side of a winding; by default half the shorter extent", lambda p: p.windings
    )
    instantons: int = option(o.integer(0, 10**5), 0, "N", "instanton hits to add to each step")
    holonomies: int = option(
        o.integer(0, 10**5),
        None,
        "N",
        "hits that turn all Polyakov lines alike, to add to each step; 1 in a sweep of a tiny lattice",
        lambda p: p.holonomies,
    )
    update: Functions = option(
        functions, (), "FILE.py:NAME", "a proposal of your own to add to each step; may be repeated"
    )

    max_time: float | None = job_option(
        o.duration, None, "TIME", "stop with a checkpoint after 90 (seconds), 30m, 12h, …"
    )
    checkpoint_every: float = job_option(o.duration, 60.0, "TIME", "the time between checkpoints")
    device: str = job_option(DEVICES, "auto", "NAME", "auto, cpu or cuda")
    threads: int = job_option(o.integer(1), 1, "N", "threads a rank, at most its share of the cores")
    cuda_aware_mpi: bool = job_option(o.switch, False, "true|false", "hand device memory to MPI")
