"""Short and awkward lattices: what the default's independent field costs, beside that of other settings."""

from __future__ import annotations

import time
import timeit
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from tabulation import table

from benchmarks.unit import chains_of
from flowgc_mpi import InputError, Parameters
from flowgc_mpi.analysis.means import Uncertain, plain_mean
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.lattice.geometry import as_pair
from flowgc_mpi.parameters.layout import as_flags
from flowgc_mpi.parameters.options import as_text

Values = dict[str, object]
_STAGGERED: Values = {"fermions": "staggered", "flavours": 1}
SHORT: list[Values] = [
    {"size": (4, 64), "beta": 2.0, "m0": 0.0},
    {"size": (4, 64), "beta": 4.0, "m0": 0.05, **_STAGGERED},
]
SHAPES: list[Values] = [
    {"size": (2, 2), "beta": 2.0, "m0": 0.1},
    {"size": (4, 4), "beta": 6.0, "m0": 0.1},
    {"size": (8, 8), "beta": 2.0, "m0": 0.1},
    {"size": (13, 13), "beta": 3.0, "m0": 0.0},
    {"size": (2, 128), "beta": 2.0, "m0": 0.0},
    {"size": (3, 64), "beta": 4.0, "m0": 0.0},
    SHORT[1],
    {"size": (8, 24), "beta": 4.0, "m0": 0.0},
    {"size": (48, 12), "beta": 9.0, "m0": 0.08, **_STAGGERED},
    {"size": (16, 16), "beta": 1.0, "m0": 0.0, "flavours": 4},
    {"size": (20, 20), "beta": 2.0, "m0": -0.13},
    {"size": (32, 32), "beta": 8.45, "m0": 0.0},
]
_REPLICAS = 4


class Field(NamedTuple):
    """What an independent field takes."""

    slowest: str
    tau_int: Uncertain
    seconds: float  # of a step

    @property
    def cost(self) -> float:
        return 2 * (self.tau_int.value or np.inf) * self.seconds


def _slowest(values: Values, steps: int, with_condensate: bool) -> tuple[str, Uncertain]:
    """The largest τ_int among the history's columns. A charge that is too rare to change has none."""
    chains = chains_of("cpu", _REPLICAS, **values, thermalize=20)
    series: dict[str, list[np.ndarray]] = {}
    for _ in range(steps // _REPLICAS):
        rows = [dict(row) for row in chains.advance()]
        names = [name for name in ("charge", "plaquette", "log_det", "polyakov", "flux_modes") if name in rows[0]]
        columns = {name: np.array([row[name] for row in rows], float) for name in names}
        modes = columns.pop("flux_modes")
        columns |= {f"flux_mode_{mu}": modes[:, mu].ravel() for mu in (0, 1)}
        if with_condensate:
            theory = chains.theory
            dirac = Factorisation(chains.lattice, chains.state.links, theory.masses[0], fermions=theory.fermions)
            columns["condensate"] = dirac.condensate().mean(axis=(1, 2))
        for name, column in columns.items():
            series.setdefault(name, []).append(column)
    times = {}
    for name, history in series.items():
        each = list(np.transpose(history))
        times[name] = plain_mean(each, [np.arange(1, len(history) + 1)] * len(each)).tau_int
    return max(times.items(), key=lambda item: item[1].value or 0)


def _fields(physics: Values, settings: list[Values], steps: int, with_condensate: bool = False) -> list[Field]:
    """τ_int comes from a batch of replicas, and the CPU times from lone chains that step in turn."""
    runs = [{"algorithm": None} | physics | changes for changes in settings]
    timers = [timeit.Timer(chains_of("cpu", 1, **values).advance, timer=time.process_time) for values in runs]
    seconds = np.median([[timer.timeit(2) / 2 for timer in timers] for _ in range(9)], axis=0)
    return [Field(*_slowest(values, steps, with_condensate), each) for values, each in zip(runs, seconds, strict=True)]


def _rivals(physics: Values) -> Iterator[Values]:
    """Other algorithms, and the default with half and with twice its domain or its tests, where those can run."""
    usual = Parameters(**physics)  # type: ignore[arg-type]
    (first, second), n2 = as_pair(usual.domain), usual.method.default_n2(usual)
    domains = [(first // 2, second), (first, second // 2), (2 * first, second), (first, 2 * second)]
    changes: list[Values] = [{"algorithm": "flowgc"}, {"gaps": True}, {"n2": n2 // 2}, {"n2": 2 * n2}]
    changes += [{"domain": domain, "gaps": False} for domain in domains]
    for change in changes + ([{"holonomies": 0}, {"holonomies": 3}] if usual.holonomies else []):
        with suppress(InputError):
            Parameters(**physics | change)  # type: ignore[arg-type]
            yield change


def _named(physics: Values) -> str:
    return f"{as_text(physics['size'])}, {Parameters(**physics).theory.describe()}"  # type: ignore[arg-type]


def short(device: str) -> None:
    """τ_int on 4×64 with the condensate among the candidates, against square domains with gaps (1 minute)."""
    rows = []
    for physics in SHORT:
        ours, square = _fields(physics, [{}, {"domain": 3}], 3000, with_condensate=True)
        times = (f"{one.tau_int}, {one.slowest}" for one in (ours, square))
        rows.append([_named(physics), *times, f"{ours.seconds / square.seconds:.2f}"])
    print(table(["Lattice", "The slowest τ_int", "With `--domain 3`", "The ratio of their steps' times"], rows))


def defaults(device: str) -> None:
    """The default's cost for an independent field over that of the best other settings, on 12 shapes (4 minutes)."""
    rows = []
    for physics in SHAPES:
        rivals = list(_rivals(physics))
        ours, *others = _fields(physics, [{}, *rivals], 480)
        best = min(range(len(others)), key=lambda number: others[number].cost)
        rows.append([_named(physics), ours.tau_int, as_flags(rivals[best]), f"{ours.cost / others[best].cost:.2f}"])
    print(table(["Lattice", "The slowest τ_int", "The best other settings", "The default's cost over theirs"], rows))
