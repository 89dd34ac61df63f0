"""The page of the limits: one figure, and tables of the limits, the fits and the points."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulation import table, with_uncertainty

import flowgc_mpi
from flowgc_mpi.views.plots import save_figure
from studies.limits import studies
from studies.limits.runs import Run
from studies.limits.studies import Study

_MARKERS = "os^v"


def _limit(axes: Any, study: Study, colour: str, beside: float, labelled: bool = True) -> None:
    """The exact value at zero, and ours a little beside it. The thick bar is the statistical error."""
    axes.plot(0, study.exact, "k*", ms=12, zorder=5, label="exact" if labelled else None)
    if limit := study.limit:
        axes.errorbar(beside, limit.value, limit.error, fmt="none", elinewidth=3.5, color=colour)
        total = math.hypot(limit.error, limit.systematic)
        label = "our limit" if labelled else None
        axes.errorbar(beside, limit.value, total, fmt="D", ms=6, lw=1, capsize=3, color=colour, label=label)


def _by_coupling(axes: Any, study: Study, colour: str, labelled: bool = True) -> None:
    for marker, scale in zip(_MARKERS, sorted({point.run.scale for point in study.points}), strict=False):
        mass, mass_error, value, error = np.array([p[1:] for p in study.points if p.run.scale == scale]).T
        label = f"β = {scale**2:g}" if labelled else None
        axes.errorbar(mass, value, error, mass_error, fmt=marker, ms=5, mfc="white", lw=1, color=colour, label=label)


def _figure(one: Study, two: Study, pion: Study, quenched: Study) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, middle, right = panels = figure.subplots(1, 3)
    for flavours, (study, colour) in enumerate(((one, "C0"), (two, "C1")), 1):
        _by_coupling(left, study, colour, flavours == 2)
        _limit(left, study, colour, -0.025, flavours == 2)
        left.text(0.04, study.exact, f"$N_f$ = {flavours}", color=colour)
    left.set(title="The η", xlabel="$m/g$", ylabel=r"$M_\eta/g$")
    _by_coupling(middle, pion, "C1")
    _limit(middle, pion, "C1", -0.012)
    middle.set(title="The pion, on $gL$ = 16", xlabel="$m/g$", ylabel=r"$M_\pi\,/\,2.008\,m^{2/3}g^{1/3}$")
    points = np.array([(point.run.scale**-2, point.value, point.error) for point in quenched.points])
    right.errorbar(*points.T, fmt="o", ms=5, mfc="white", lw=1, color="C2", label="$N_f$ = 0")
    _limit(right, quenched, "C2", -0.014)
    right.set(title="The topological susceptibility", xlabel=r"$(ag)^2 = 1/\beta$", ylabel=r"$\chi/g^2$")
    for axes in panels:
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            fontsize="small",
            ncols=5,
            frameon=False,
            columnspacing=0.6,
            handletextpad=0.2,
        )
    return figure


def _shown(value: float, error: float) -> str:
    return with_uncertainty({"value": value, "error": error})


def _row(study: Study) -> list[str]:
    if not (limit := study.limit):
        return [study.name, f"{study.exact:.4g}", "too few results", "", "", ""]
    deviation = (limit.value - study.exact) / math.hypot(limit.error, limit.systematic)
    ratios = [fit.chi_squared / fit.dof for fit in limit.fits]
    return [
        study.name,
        f"{study.exact:.4g}",
        _shown(limit.value, limit.error),
        f"{limit.systematic:.2g}",
        f"{100 * (limit.value / study.exact - 1):+.1f} %, {deviation:+.1f} σ",
        f"{min(ratios):.1f} to {max(ratios):.1f}",
    ]


def write_page(runs: list[Run], out: Path) -> Path:
    summaries = {run: flowgc_mpi.analyze(out / run.name) for run in runs}
    every = [*(studies.eta(summaries, count) for count in (1, 2)), studies.pion(summaries)]
    every.append(studies.susceptibility(summaries))
    save_figure(_figure(*every), out / "limits.png")

    fits = [
        [study.name, fit.form.name, _shown(fit.value, fit.error), f"{fit.chi_squared:.1f}/{fit.dof}"]
        for study in every
        if study.limit
        for fit in study.limit.fits
    ]
    points = []
    for study in every:
        for run, mass, mass_error, value, error in study.points:
            doubts = (", ".join(summaries[run]["doubts"].get(key, ())) for key in ("m_pcac", study.key))
            points.append([run.name, _shown(mass, mass_error), next(doubts), _shown(value, error), next(doubts)])
    hours = sum(summary["core_seconds_per_step"] * summary["steps"] for summary in summaries.values()) / 3600
    sections = [
        "# The chiral and continuum limits\n\n![The limits](limits.png)\n",
        table(["Quantity", "Exact", "Ours", "Systematic error", "Difference", "χ²/dof"], map(_row, every)),
        table(["Quantity", "Form", "Limit", "χ²/dof"], fits),
        table(["Run", "m_PCAC/g", "Its doubts", "Value", "Its doubts"], points),
        f"The production steps took {hours:.1f} core-hours, without their measurements.\n",
    ]
    (out / "limits.md").write_text("\n".join(sections), "utf-8")
    return out / "limits.md"
