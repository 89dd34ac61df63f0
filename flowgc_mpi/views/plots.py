"""The overview of one or more ensembles: charge history and histogram, autocorrelation, and effective masses."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Mass
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE
from flowgc_mpi.analysis.estimators.steps import CHARGE
from flowgc_mpi.analysis.estimators.theta import ELECTRIC_FIELD, FREE_ENERGY
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import is_hot
from flowgc_mpi.libraries import load_matplotlib
from flowgc_mpi.storage import atomic
from flowgc_mpi.views.channel_plots import channel_panels, draw_channel
from flowgc_mpi.views.scan_plots import against_theta

load_matplotlib()
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

_MOST_HISTORIES = 4  # more replicas would only hide each other


def image_kind(path: Path) -> str:
    kind = path.suffix.lstrip(".").lower()
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return kind


def save_figure(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=image_kind(path), dpi=110)
    atomic.write_bytes(path, image.getvalue())


def _charges(history: Any, histogram: Any, ensemble: Ensemble, colour: str) -> None:
    label = ensemble.label.replace("$", r"\$")  # a folder's name is not a formula
    for number, replica in enumerate(ensemble.replicas[:_MOST_HISTORIES]):
        steps = replica.steps
        history.step(
            steps["step"],
            steps["charge"],
            where="post",
            color=colour,
            lw=0.7,
            alpha=0.8,
            label=None if number else label,
        )
    charges, weights = ensemble.data().table["charge"], ensemble.data().weights
    edges = np.arange(charges.min() - 0.5, charges.max() + 1)
    histogram.hist(charges, edges, weights=weights / (weights.sum() or 1), histtype="step", color=colour, lw=1.5)


def _autocorrelation(axes: Any, analysis: Analysis, colour: str) -> None:
    charge = analysis.mean(CHARGE)
    if (obs := charge.obs) is None or charge.error is None:
        axes.plot([], [], color=colour, label="frozen, or too short")
        return
    rho = obs.e_rho[obs.e_names[0]][: max(2 * obs.e_windowsize[obs.e_names[0]] + 2, 8)]
    axes.plot(rho, ".-", color=colour, lw=1, label=rf"$\tau_\mathrm{{int}}$ = {charge.tau_int}")


def _effective_masses(axes: Any, analysis: Analysis, panel: str, colour: str) -> None:
    """Points that are mostly noise are left out, since they would set the scale."""
    sea = analysis.sections[0]
    masses = [(one, one.quantity) for one in sea if isinstance(one.quantity, Mass) and not one.key.parts]
    drawn = [(one, mass, mass.plotted) for one, mass in masses if mass.plotted and mass.plotted.panel == panel]
    for number, (fitted, mass, (_, marker, symbol)) in enumerate(drawn):
        every = enumerate(one.mean for one in sea if one.quantity == mass.effective)
        points = [(t + 0.5 + 0.12 * number, m.value, m.error) for t, m in every if t and m.error]
        if points := [point for point in points if point[2] < point[1] / 2]:
            style = {"fmt": marker, "ms": 4, "lw": 1, "mfc": "white" if number else colour}
            label = f"$a{symbol}$ = {fitted}"
            axes.errorbar(*zip(*points, strict=True), color=colour, label=label, **style)
            if fitted.fit and (error := fitted.mean.error):
                band = (fitted.mean.value - error, fitted.mean.value + error)
                axes.fill_between(
                    [fitted.fit.times[0], fitted.fit.times[-1] + 1], *band, color=colour, alpha=0.25, lw=0
                )


def _why_no_masses(analyses: list[Analysis]) -> str:
    if all(is_hot(one.ensemble.definition.size, one.ensemble.theory.beta) for one in analyses):
        return "a lattice this short in time has no masses"
    return "too few measurements with quarks: see flowgc measure"


def plot_overview(analyses: list[Analysis], path: Path) -> None:
    has_scan = any(section.scope.scan is not None for section in analyses[0].sections)
    channels = channel_panels(analyses)
    rows: list[Any] = [list("HHPPAA"), list("MMMEEE"), *[list("FFGGCC")] * has_scan]
    cells = [cell for k in range(-(-len(channels) // 3) * 3) for cell in [f"{k}" if k < len(channels) else "."] * 2]
    rows += [cells[first : first + 6] for first in range(0, len(cells), 6)]
    figure = Figure(figsize=(13, 1 + 3.5 * len(rows)), layout="constrained")
    panels = figure.subplot_mosaic(rows, height_ratios=[2, 3, *[2.5] * (len(rows) - 2)])
    for number, name in enumerate(channels):
        draw_channel(panels[f"{number}"], analyses, name)
    for name, quantity in zip("FGC" * has_scan, (FREE_ENERGY, ELECTRIC_FIELD, CONDENSATE), strict=False):
        against_theta(panels[name], analyses, quantity)
    history, histogram, autocorrelation, pions, etas = (panels[name] for name in "HPAME")
    for number, analysis in enumerate(analyses):
        _charges(history, histogram, analysis.ensemble, f"C{number}")
        _autocorrelation(autocorrelation, analysis, f"C{number}")
        _effective_masses(pions, analysis, "pion", f"C{number}")
        _effective_masses(etas, analysis, "η", f"C{number}")
    history.set(xlabel="step", ylabel="$Q$")
    histogram.set(xlabel="$Q$", ylabel="$P(Q)$")
    autocorrelation.set(xlabel="lag in steps", ylabel="autocorrelation of $Q$")
    autocorrelation.axhline(0, color="grey", lw=0.5)
    for axis in (history.yaxis, histogram.xaxis, autocorrelation.xaxis, pions.xaxis, etas.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    autocorrelation.legend()
    for axes, name in ((pions, "pion"), (etas, "η")):
        axes.set(xlabel="$t/a$", ylabel=f"effective mass of the {name}")
        if axes.containers:  # below the axes, where it hides no point
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, columnspacing=0.8)
        else:
            axes.text(0.5, 0.5, _why_no_masses(analyses), ha="center", transform=axes.transAxes)
    figure.legend(*history.get_legend_handles_labels(), loc="outside upper center", ncols=min(len(analyses), 3))
    save_figure(figure, path)
