"""The θ vacuum of one flavour: the electric field from θ = 0 to π, and χ in the continuum.

usage: tools/env python tools/theta_vacuum.py [--quick] [--out FOLDER] [--workers N]

Every number is one that `analyze` prints, for one staggered flavour in a box of side 8/g. The bare mass is m0 = a·m.
χ/g² is taken to the continuum by each of the `FORMS`. The first gives the result, since the mass is renormalised by
a² ln a, and the largest distance of another from it is the systematic error. A box of side 12/g tests the volume.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

import numpy as np
from matplotlib.figure import Figure
from tabulation import table

import flowgc_mpi
from flowgc_mpi.analysis.means import Uncertain
from flowgc_mpi.views.plots import save_figure
from studies.campaign import finish_all, parse_options

SIDE, WIDER_SIDE, ANGLES = 8, 12, 16
FIELDS = {2: 4000, 3: 3000, 4: 2000, 6: 1500, 8: 1000}  # by 1/ag
LIMITS, CURVES, CURVE_SCALE = (0.25, 0.5), (0.0625, 0.125, 0.25, 0.5, 1.0), 6  # masses m/g, and the curves' 1/ag


class Form(NamedTuple):
    terms: tuple[str, ...]
    coarsest: int  # 1/ag of the first point that is fitted


TERMS = {
    "a²": lambda a: a**2,
    "a² ln a": lambda a: a**2 * np.log(a),
    "a² ln² a": lambda a: (a * np.log(a)) ** 2,
    "a⁴": lambda a: a**4,
}
FORMS = (Form(("a²", "a² ln a"), 3), Form(("a²",), 4), Form(("a²", "a⁴"), 3), Form(("a²", "a² ln a", "a² ln² a"), 2))


class Point(NamedTuple):
    mass: float
    scale: int
    side: int = SIDE

    @property
    def name(self) -> str:
        return f"m{self.mass:g}_beta{self.scale**2}_side{self.side}"

    def parameters(self, quick: bool) -> dict[str, Any]:
        theory = {"beta": self.scale**2, "m0": self.mass / self.scale, "fermions": "staggered", "flavours": 1}
        chain = {"algorithm": "sweep", "domain": 2 * self.scale, "instantons": 1, "save_every": 0}
        is_noisy = self.mass == LIMITS[0] and self.scale >= FORMS[0].coarsest
        length = {"replicas": 4, "thermalize": 30, "steps": FIELDS[self.scale] * 2 // (5 if is_noisy else 8)}
        length = {"replicas": 1, "thermalize": 0, "steps": 2} if quick else length
        measured = {"orbits": True, "measure_every": 1, "sources": 0}
        return {"size": self.side * self.scale} | theory | chain | length | measured


def summary_of(out: Path, point: Point, **options: Any) -> dict[str, Any]:
    summary = flowgc_mpi.analyze(out / point.name, **options)
    for warning in summary["warnings"]:
        print(f"{point.name}: {warning}")
    return summary


def susceptibility(out: Path, point: Point) -> Uncertain:
    """χ/g²."""
    result = summary_of(out, point)["susceptibility"]
    return Uncertain(result["value"] * point.scale**2, (result["error"] or 1.0) * point.scale**2)


def continuum(points: dict[int, Uncertain], form: Form) -> tuple[Uncertain, str]:
    """The limit, and χ²/dof."""
    scales = np.array([scale for scale in points if scale >= form.coarsest])
    values, errors = np.array([points[scale] for scale in scales]).T
    design = np.array([np.ones(len(scales)), *(TERMS[term](1 / scales) for term in form.terms)]).T / errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    fitted = covariance @ design.T @ (values / errors)
    chi_squared = ((design @ fitted - values / errors) ** 2).sum()
    return Uncertain(fitted[0], covariance[0, 0] ** 0.5), f"{chi_squared:.1f}/{len(scales) - len(fitted)}"


def print_limits(out: Path) -> None:
    points = [{scale: susceptibility(out, Point(mass, scale)) for scale in FIELDS} for mass in LIMITS]
    rows: list[list[object]] = [
        [f"β = {scale**2}", *(cell for own in points for cell in (own[scale], ""))] for scale in FIELDS
    ]
    wider = (susceptibility(out, Point(mass, 2, WIDER_SIDE)) for mass in LIMITS)
    rows.append([f"β = 4, side {WIDER_SIDE}/g", *(cell for value in wider for cell in (value, ""))])
    for form in FORMS:
        label = f"Limit with {', '.join(form.terms)}, from β = {form.coarsest**2}"
        rows.append([label, *(cell for own in points for cell in continuum(own, form))])
    print(table(["χ/g²", *(cell for mass in LIMITS for cell in (f"m/g = {mass}", "χ²/dof"))], rows))


def light_limit(mass: float, theta: np.ndarray) -> np.ndarray:
    """E/g by mass perturbation theory, in an infinite volume."""
    return 1.00486 * mass * np.sin(theta) - 2.25020 * mass**2 * np.sin(2 * theta)


def heavy_limit(theta: np.ndarray) -> np.ndarray:
    """E/g without quarks, in this box. The field is θ/2π plus a whole number, with the energy E²/2."""
    fields = theta[:, None] / (2 * np.pi) + np.arange(-3, 4)
    weights = np.exp(-(SIDE**2) * fields**2 / 2)
    return (weights * fields).sum(axis=1) / weights.sum(axis=1)


def draw_curves(out: Path) -> None:
    figure, theta = Figure(figsize=(7.5, 4.8), layout="constrained"), np.linspace(0, np.pi, 400)
    axes, rows = figure.subplots(), []
    axes.plot(theta / np.pi, heavy_limit(theta), "k", lw=1, label="no quarks")
    for number, mass in enumerate(CURVES):
        scan = summary_of(out, Point(mass, CURVE_SCALE), theta_scan=ANGLES)["theta_scan"]
        found = np.array([(at["theta"], *map(at["electric_field"].get, ("value", "error"))) for at in scan], float)
        angles, values, errors = np.nan_to_num(found, nan=0.0)[~np.isnan(found[:, 1])].T * [
            [1],
            *2 * [[CURVE_SCALE**2]],
        ]
        axes.errorbar(angles / np.pi, values, errors, fmt="o", ms=4, color=f"C{number}", label=f"m/g = {mass:g}")
        if mass < 0.2:
            axes.plot(theta / np.pi, light_limit(mass, theta), "--", color=f"C{number}", lw=1)
        if (middle := np.isclose(angles, np.pi / 2)).any():
            rows.append([mass, Uncertain(values[middle][0], errors[middle][0]), f"{light_limit(mass, np.pi / 2):.4f}"])
    axes.plot([], [], "--", color="grey", lw=1, label="mass perturbation theory")
    axes.set(xlabel=r"$\theta/\pi$", ylabel="electric field $E/g$", xlim=(0, 1.02))
    axes.legend(frameon=False)
    save_figure(figure, out / "theta.png")
    print(table(["m/g", "E/g at θ = π/2", "Mass perturbation theory"], rows))


def main() -> int:
    options = parse_options(__doc__, "runs/theta")
    points = [Point(mass, scale) for scale in FIELDS for mass in LIMITS]
    points += [Point(mass, 2, WIDER_SIDE) for mass in LIMITS] + [Point(mass, CURVE_SCALE) for mass in CURVES]
    if not finish_all({point.name: point.parameters(options.quick) for point in points}, options.out, options.workers):
        return 1
    print_limits(options.out)
    draw_curves(options.out)
    return 0
