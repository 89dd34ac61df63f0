"""Compare Wilson, twisted and staggered quarks with published numbers, and with each other in the continuum.

usage: tools/env python tools/compare_fermions.py [--quick] [--out FOLDER] [--workers N]

Every mass is the one that `analyze` prints by default: m_ps for a pion, and m_eta for the boson of one flavour.
A continuum limit is a fit to all the points of a kind. Wilson quarks break chiral symmetry at the order a. The others
have errors of the order a² and a² ln a, which is how their mass is renormalised. The boson's few points get a² alone.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq
from tabulation import table, with_uncertainty

import flowgc_mpi
from flowgc_mpi.fermions.critical import critical_mass
from flowgc_mpi.views.plots import save_figure
from studies.campaign import finish_all, parse_options

EXTENT = 32
FINER = {9: (48, 32), 16: (64, 40)}  # the lattices beyond the published ones, by β
HEAVY = 0.4**1.5  # m/g of the points that are taken to the continuum
TERMS = {"a": lambda a: a, "a²": lambda a: a**2, "a² ln a": lambda a: a**2 * np.log(a)}
FORMS = {"wilson": ("a",), "twisted": ("a²", "a² ln a"), "staggered": ("a²", "a² ln a")}
BOSON_MASS, BOSON = 0.25, 1.01918  # m/g, and M/g by DMRG (Byrnes and others, hep-lat/0202014)


class Pion(NamedTuple):
    """`mass` is m0, or μ at the critical m0. `published` is M/g with its error, from hep-lat/0510047."""

    fermions: str
    beta: float
    mass: float
    published: tuple[float, float] | None = None
    is_heavy: bool = True

    @property
    def size(self) -> tuple[int, int]:
        return FINER.get(self.beta, (EXTENT, EXTENT))

    @property
    def name(self) -> str:
        return f"{self.fermions}_beta{self.beta:g}_{self.mass:.6f}"

    def parameters(self, quick: bool) -> dict[str, Any]:
        masses = (
            {"m0": round(critical_mass(self.beta), 4), "mu": self.mass}
            if self.fermions == "twisted"
            else {"m0": self.mass}
        )
        length = (
            {"replicas": 1, "thermalize": 2, "steps": 6}
            if quick
            else {"replicas": 4, "thermalize": 30, "steps": 150 if self.beta in FINER else 400}
        )
        run = {"algorithm": "sweep", "measure_every": 1, "save_every": 0}
        return {"size": self.size, "beta": self.beta, "fermions": self.fermions} | masses | length | run


PIONS = [
    Pion("wilson", 2, -0.008352, (0.813, 0.006)),
    Pion("wilson", 3, 0.019789, (0.819, 0.003)),
    Pion("wilson", 4, 0.031078, (0.820, 0.003)),
    Pion("wilson", 6, 0.037693, (0.820, 0.002)),
    Pion("wilson", 2, -0.131842, (0.406, 0.002), is_heavy=False),
    Pion("wilson", 4, -0.056979, (0.408, 0.002), is_heavy=False),
    Pion("twisted", 2, 0.157190, (0.867, 0.003)),
    Pion("twisted", 3, 0.133453, (0.851, 0.002)),
    Pion("twisted", 4, 0.117956, (0.846, 0.002)),
    Pion("twisted", 6, 0.098326, (0.842, 0.002)),
    Pion("twisted", 4, 0.041533, (0.421, 0.001), is_heavy=False),
    *(Pion("staggered", beta, round(HEAVY / math.sqrt(beta), 6)) for beta in (2, 3, 4, 6, *FINER)),
    # The published μ are those of m/g = HEAVY times this factor.
    *(Pion("twisted", b, round(HEAVY / math.sqrt(b) * (1 - (0.215 + 0.041 * math.log(b)) / b), 6)) for b in FINER),
]


def boson_runs(quick: bool) -> dict[str, dict[str, Any]]:
    """One staggered flavour on 12/g by 6/g, or the next even width."""
    runs = {}
    for scale in (1.5, 2.0, 3.0, 4.0):
        theory = {"beta": scale**2, "m0": BOSON_MASS / scale, "fermions": "staggered", "flavours": 1}
        lattice = {"size": (round(12 * scale), 2 * math.ceil(3 * scale)), "domain": round(2 * scale) + (scale < 2)}
        length = (
            {"replicas": 1, "thermalize": 2, "steps": 40} if quick else {"replicas": 64, "thermalize": 40, "steps": 500}
        )
        run = {"algorithm": "sweep", "measure_every": 1, "sources": 2, "save_every": 0}
        runs[f"one_flavour_beta{scale**2:g}"] = theory | lattice | length | run
    return runs


def in_units_of_g(folder: Path, key: str) -> tuple[float, float, str]:
    """A mass, its error, and the doubts that `analyze` has of it."""
    summary = flowgc_mpi.analyze(folder)
    value, error = (summary[key][part] or math.nan for part in ("value", "error"))
    scale = math.sqrt(summary["parameters"]["beta"])
    return value * scale, error * scale, ", ".join(summary["doubts"].get(key, ()))


def in_infinite_volume(mass: float, beta: float) -> float:
    """M/g, by that paper's M(L) = M + 12.4·√(M/L)·exp(−ML) in lattice units."""

    def excess(m: float) -> float:
        return m + 12.4 * math.sqrt(m / EXTENT) * math.exp(-m * EXTENT) - mass / math.sqrt(beta)

    return brentq(excess, 0.12, 3) * math.sqrt(beta) if excess(0.12) < 0 else math.nan


def _shown(value: float, error: float) -> str:
    return with_uncertainty({"value": value, "error": error}) if math.isfinite(value + error) else "none"


def _draw(axes: Any, label: str, form: tuple[str, ...], betas: list[float], points: list[tuple], rows: list) -> None:
    """The points of one kind against a·g, their fit, and its row of the table of limits."""
    spacings, (values, errors) = np.array(betas, float) ** -0.5, np.array([point[:2] for point in points]).T
    colour = axes.errorbar(spacings, values, errors, fmt="o", mfc="white", ms=5, label=label)[0].get_color()
    axes.set_xlabel("$a\\,g$")
    if not np.isfinite([values, errors]).all():
        return

    def design(a: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(a)), *(TERMS[name](a) for name in form)])

    solver, grid = np.linalg.pinv(design(spacings) / errors[:, None]), np.linspace(1e-3, 0.73, 50)
    best, error = solver @ (values / errors), float(np.linalg.norm(solver[0]))
    chi_squared = (((values - design(spacings) @ best) / errors) ** 2).sum()
    axes.plot(grid, design(grid) @ best, color=colour, lw=1)
    axes.errorbar(0.012 * (len(axes.containers) // 2), best[0], error, fmt="D", ms=5, color=colour)
    rows.append([label, ", ".join(form), _shown(best[0], error), f"{chi_squared:.1f}/{len(betas) - len(best)}"])


def page(out: Path, quick: bool) -> str:
    pions = {pion: in_units_of_g(out / pion.name, "m_ps") for pion in PIONS}
    rows = []
    for pion, (value, error, doubts) in pions.items():
        compared = ["", "", ""]
        if pion.published:
            corrected = in_infinite_volume(value, pion.beta)
            pull = (corrected - pion.published[0]) / math.hypot(error, pion.published[1])
            compared = [_shown(corrected, error), _shown(*pion.published), f"{pull:+.1f}"]
        where = [pion.fermions, f"{pion.beta:g}", f"{pion.mass:g}"]
        rows.append([*where, _shown(value, error), *compared, doubts])
    bosons = {run["beta"]: in_units_of_g(out / name, "m_eta") for name, run in boson_runs(quick).items()}

    figure, limits = Figure(figsize=(9, 3.6), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for kind, form in FORMS.items():
        own = [pion for pion in PIONS if pion.fermions == kind and pion.is_heavy]
        _draw(left, kind, form, [pion.beta for pion in own], [pions[pion] for pion in own], limits)
    _draw(right, "staggered, one flavour", ("a²",), list(bosons), list(bosons.values()), limits)
    right.plot(-0.015, BOSON, "k*", ms=11, label="DMRG")
    left.set(ylabel="$M_\\pi/g$", title=f"Two flavours at $m/g$ = {HEAVY:.3f}")
    right.set(ylabel="$M/g$", title=f"One flavour at $m/g$ = {BOSON_MASS}")
    left.legend(), right.legend()
    save_figure(figure, out / "fermions.png")
    header = [
        "Fermions",
        "β",
        "m0 or μ",
        "M_π/g",
        "In infinite volume",
        "Published",
        "Difference in σ",
        "Doubts",
    ]
    each = [[f"{beta:g}", _shown(value, error), doubts] for beta, (value, error, doubts) in bosons.items()]
    tables = [
        (header, rows),
        (["β", "M/g", "Doubts"], each),
        (["Fermions", "Terms", "M/g at a = 0", "χ²/dof"], limits),
    ]
    return "\n\n".join(table(*parts) for parts in tables)


def main() -> int:
    options = parse_options(__doc__.partition("\n")[0], "runs/fermions")
    runs = {pion.name: pion.parameters(options.quick) for pion in PIONS} | boson_runs(options.quick)
    if not finish_all(runs, options.out, options.workers):
        return 1
    print(page(options.out, options.quick))
    return 0
