"""The runs of the limits. Lengths and masses are fixed in units of the coupling, a·g = 1/√β."""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple

# Guesses of the critical mass by 1/(a·g), to aim with. The fits use the measured PCAC mass.
CRITICAL = {1.5: -0.1764439, 2.0: -0.1033, 3.0: -0.0492835, 4.0: -0.0300892}
PION_WIDTH = 16  # g·L


class Run(NamedTuple):
    """`study` is eta, pion or quenched. `scale` is 1/(a·g), and `mass` the m/g that is aimed at."""

    study: str
    flavours: int
    scale: float
    mass: float

    @property
    def name(self) -> str:
        return f"{self.study}_nf{self.flavours}_beta{self.scale**2:g}_m{self.mass:g}"


def all_runs(quick: bool) -> list[Run]:
    """The longest first. HMC is frozen at β = 9 and beyond."""
    scales = (2.0, 1.5) if quick else (4.0, 3.0, 2.0)
    runs = [Run("eta", *values) for values in product((1, 2), scales, (0.0, 0.1))]
    runs += [Run("pion", 2, *values) for values in product(scales, (0.05, 0.1, 0.2))]
    return runs + [Run("quenched", 0, scale, 0.0) for scale in ((3.0, 2.0, 1.5) if quick else (6.0, 4.0, 3.0, 2.0))]


def parameters_of(run: Run, quick: bool) -> dict[str, Any]:
    beta = run.scale**2
    values: dict[str, Any] = {"beta": beta, "flavours": run.flavours, "algorithm": "sweep", "instantons": 1}
    if run.flavours:
        values["m0"] = round(CRITICAL[run.scale] + run.mass / run.scale, 4)

    def lattice(time: float, space: float) -> tuple[int, int]:
        return round(time * run.scale), round(space * run.scale)

    if run.study == "eta":
        # The massless theory is a free boson in any volume, so a narrow lattice does. The flux is measured in every
        # step, and the quarks afterwards on the saved fields.
        values |= {"size": lattice(12, 4), "domain": round(2 * run.scale), "instantons": 0, "replicas": 8}
        values |= {
            "thermalize": 60,
            "steps": 400 if run.mass else 1200,
            "measure_every": 1,
            "sources": 0,
            "save_every": 20,
        }
        values |= {"fields_per_file": 1000}
    elif run.study == "pion":
        values |= {"size": lattice(24, PION_WIDTH), "domain": round(4 * run.scale), "thermalize": 24}
        values |= {"steps": 160, "measure_every": 1, "sources": 8, "save_every": 0}
    else:
        values |= {"size": lattice(8, 8), "domain": round(4 * run.scale), "replicas": 16, "thermalize": 40}
        values |= {"steps": 1000, "save_every": 0}
    if quick:
        values |= {"replicas": 1, "thermalize": 4, "steps": 10 if run.study == "pion" else 160}
        values |= {"save_every": 8} if run.study == "eta" else {}
    return values


def exact_eta(flavours: int) -> float:
    """M_η/g at zero quark mass."""
    return math.sqrt(flavours / math.pi)


EXACT_SUSCEPTIBILITY = 1 / (4 * math.pi**2)  # χ/g² of the pure gauge theory
