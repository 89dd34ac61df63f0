"""The page of the limits: one figure, and a table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulation import table

from flowgc_mpi.analysis.estimates import with_uncertainty
from flowgc_mpi.analysis.plots import save_figure
from flowgc_mpi.planning.masses import smilga
from limits.fits import Limit, Results
from limits.runs import EXACT_SUSCEPTIBILITY, Run, exact_eta

_MARKERS = "os^Dv"


def _band(axes: Any, x: np.ndarray, value: np.ndarray, error: np.ndarray, colour: str, label: str | None) -> None:
    axes.fill_between(x, value - error, value + error, color=colour, alpha=0.25, lw=0, label=label)


def _by_coupling(axes: Any, limit: Limit, colour: str, labelled: bool, scale: Any = lambda mass: 1) -> None:
    """The points with the fitted effects of the spacing and the volume taken off."""
    for marker, spacing in zip(_MARKERS, sorted({1 / point.run.scale for point in limit.points}), strict=False):
        mass, value, error = np.array([point[1:] for point in limit.points if 1 / point.run.scale == spacing]).T
        value = value - limit.at(mass, spacing)[0] + limit.at(mass, 0)[0]
        label = f"β = {spacing**-2:g}" if labelled else None
        axes.errorbar(
            mass,
            value * scale(mass),
            error * scale(mass),
            fmt=marker,
            ms=5,
            mfc="white",
            lw=1,
            color=colour,
            label=label,
        )


def _eta(axes: Any, limits: dict[int, Limit]) -> None:
    masses = np.linspace(0, 0.14, 30)
    for flavours, limit in limits.items():
        _band(axes, masses, *limit.at(masses, 0), f"C{flavours - 1}", f"$N_f$ = {flavours}")
        _by_coupling(axes, limit, f"C{flavours - 1}", flavours == 2)
    axes.plot([0, 0], [exact_eta(1), exact_eta(2)], "k*", ms=12, label=r"$\sqrt{N_f/\pi}$", zorder=5)
    axes.set(title="The η", xlabel="$m/g$", ylabel=r"$M_\eta/g$")


def _pion(axes: Any, limit: Limit) -> None:
    masses = np.linspace(0, 0.22, 100)
    _band(axes, masses, *(smilga(masses) * part for part in limit.at(masses, 0)), "C1", "$N_f$ = 2")
    _by_coupling(axes, limit, "C1", True, smilga)
    axes.plot(masses, smilga(masses), "k", lw=1, label="$2.008\\,(m/g)^{2/3}$")
    axes.set(title="The pion", xlabel="$m/g$", ylabel=r"$M_\pi/g$")


def _susceptibility(axes: Any, limit: Limit) -> None:
    squares = np.linspace(0, 1.05 / min(point.run.scale for point in limit.points) ** 2, 30)
    _band(axes, squares, *limit.at(0, np.sqrt(squares)), "C2", "$N_f$ = 0")
    axes.errorbar(
        *np.array([(p.run.scale**-2, p.value, p.error) for p in limit.points]).T, fmt="o", ms=5, mfc="white", color="C2"
    )
    axes.plot(0, EXACT_SUSCEPTIBILITY, "k*", ms=12, label=r"$1/4\pi^2$")
    axes.set(title="The topological susceptibility", xlabel=r"$(ag)^2 = 1/\beta$", ylabel=r"$\chi/g^2$")


def _row(name: str, limit: Limit | None, exact: float) -> list[str]:
    if limit is None:
        return [name, f"{exact:.4g}", "too few results", "", ""]
    value, error = map(float, limit.at(0, 0))
    difference = f"{100 * (value / exact - 1):+.1f} %, {(value - exact) / error:+.1f} σ"
    return [
        name,
        f"{exact:.4g}",
        with_uncertainty({"value": value, "error": error}),
        difference,
        f"{limit.chi_squared:.1f}/{limit.dof}",
    ]


def write_page(runs: list[Run], out: Path) -> Path:
    results = Results(runs, out)
    etas = {count: results.eta(count) for count in (1, 2)}
    pion = results.pion()
    susceptibility = results.susceptibility()
    figure = Figure(figsize=(12, 4), layout="constrained")
    known = {count: limit for count, limit in etas.items() if limit}
    for axes, draw, limit in zip(
        figure.subplots(1, 3), (_eta, _pion, _susceptibility), (known, pion, susceptibility), strict=True
    ):
        if limit:
            draw(axes, limit)
            axes.legend(loc="lower right", fontsize="small", ncols=2, frameon=False)
    save_figure(figure, out / "limits.png")

    rows = [_row(f"M_η/g, Nf = {count}", limit, exact_eta(count)) for count, limit in etas.items()]
    rows += [_row("M_π over Smilga's value", pion, 1.0), _row("χ/g², quenched", susceptibility, EXACT_SUSCEPTIBILITY)]
    points = [point for limit in (*etas.values(), pion, susceptibility) if limit for point in limit.points]
    listed = [
        [
            point.run.name,
            f"{point.mass:.4f}",
            with_uncertainty(point._asdict()),
            "; ".join(results.summaries[point.run]["warnings"]),
        ]
        for point in points
    ]
    hours = sum(summary["core_seconds_per_step"] * summary["steps"] for summary in results.summaries.values()) / 3600
    sections = [
        "# The chiral and continuum limits\n\n![The limits](limits.png)\n",
        table(["Quantity", "Exact", "Ours", "Difference", "χ²/dof"], rows),
        f"The production steps took {hours:.1f} core-hours, without their measurements.\n",
        table(["Run", "m_PCAC/g", "Value", "Warnings"], listed),
    ]
    (out / "limits.md").write_text("\n".join(sections), "utf-8")
    return out / "limits.md"
