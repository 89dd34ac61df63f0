"""The overview of one or more ensembles: charge history and histogram, autocorrelation, and effective masses."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Mass, Origin
from flowgc_mpi.analysis.estimators.charges import PROBABILITY
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE, SUBTRACTED
from flowgc_mpi.analysis.estimators.gauge_loops import POLYAKOV_LOOP
from flowgc_mpi.analysis.estimators.steps import CHARGE
from flowgc_mpi.analysis.estimators.theta import ELECTRIC_FIELD, FREE_ENERGY
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import is_hot
from flowgc_mpi.libraries import load_matplotlib
from flowgc_mpi.storage import atomic
from flowgc_mpi.views.channel_plots import channel_panels, draw_channel
from flowgc_mpi.views.legends import as_text, coloured_sections, marked
from flowgc_mpi.views.scan_plots import against_temperature, against_theta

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
    label = as_text(ensemble.label)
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


def _charges_by_orbits(histogram: Any, analysis: Analysis, colour: str) -> None:
    found = [one for one in analysis.sections[0] if one.quantity == PROBABILITY and not one.key.parts]
    if points := [(int(one.key.indices[0]), one.mean.value) for one in found if one.quantity.origin == Origin.ORBITS]:
        histogram.plot(*zip(*points, strict=True), "o", ms=4, color=colour)
        histogram.set_title("lines: single fields; points: orbits", fontsize="medium")


def _autocorrelation(axes: Any, analysis: Analysis, colour: str) -> None:
    charge = analysis.mean(CHARGE)
    if (obs := charge.obs) is None or charge.error is None:
        axes.plot([], [], color=colour, label="frozen, or too short")
        return
    rho = obs.e_rho[obs.e_names[0]][: max(2 * obs.e_windowsize[obs.e_names[0]] + 2, 8)]
    axes.plot(rho, ".-", color=colour, lw=1, label=rf"$\tau_\mathrm{{int}}$ = {charge.tau_int}")


def _effective_masses(axes: Any, section: Section, panel: str, colour: str) -> None:
    """Points that are mostly noise are left out, since they would set the scale."""
    masses = [(one, one.quantity) for one in section if isinstance(one.quantity, Mass) and not one.key.parts]
    drawn = [(one, mass, mass.plotted) for one, mass in masses if mass.plotted and mass.plotted.panel == panel]
    for number, (fitted, mass, (_, marker, symbol)) in enumerate(drawn):
        every = enumerate(one.mean for one in section if one.quantity == mass.effective)
        points = [(t + 0.5 + 0.12 * number, m.value, m.error) for t, m in every if t and m.error]
        if points := [point for point in points if point[2] < point[1] / 2]:
            style = {"fmt": marker, "ms": 4, "lw": 1, "mfc": "white" if number else colour}
            label = f"{as_text(section.scope.prefix)}$a{symbol}$ = {marked(section, fitted)}"
            axes.errorbar(*zip(*points, strict=True), color=colour, label=label, **style)
            if fitted.fit and (error := fitted.mean.error):
                band = (fitted.mean.value - error, fitted.mean.value + error)
                axes.fill_between(
                    [fitted.fit.times[0], fitted.fit.times[-1] + 1], *band, color=colour, alpha=0.25, lw=0
                )


def _masses(axes: Any, analyses: list[Analysis], panel: str) -> None:
    for section, colour in coloured_sections(analyses):
        _effective_masses(axes, section, panel, colour)
    axes.set(xlabel="$t/a$", ylabel=f"effective mass of the {panel}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if axes.containers:  # below the axes, where it hides no point
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False, columnspacing=0.8)
    else:
        reason = "too few measurements for a signal" if _has_masses(analyses, panel) else "not measured, or not defined"
        axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)


def _has_masses(analyses: list[Analysis], panel: str) -> bool:
    fitted = (analysis for analysis in analyses if analysis.fits_masses)
    masses = (one.quantity for analysis in fitted for one in analysis if isinstance(one.quantity, Mass))
    return any(mass.plotted and mass.plotted.panel == panel for mass in masses)


def overview(analyses: list[Analysis]) -> Figure:
    """A row of panels is left out where the analyses have nothing for it."""
    has_masses = any(_has_masses(analyses, panel) for panel in ("pion", "η"))
    has_hot = any(is_hot(one.ensemble.definition.size, one.ensemble.theory.beta) for one in analyses)
    has_scan = any(section.scope.scan is not None for section in analyses[0].sections)
    channels = channel_panels(analyses)
    wanted = {"HHPPAA": True, "MMMEEE": has_masses, "SSSLLL": has_hot, "FFGGCC": has_scan}
    rows: list[Any] = [list(row) for row, is_wanted in wanted.items() if is_wanted]
    cells = [cell for k in range(-(-len(channels) // 3) * 3) for cell in [f"{k}" if k < len(channels) else "."] * 2]
    rows += [cells[first : first + 6] for first in range(0, len(cells), 6)]
    figure = Figure(figsize=(13, 1 + 3.5 * len(rows)), layout="constrained")
    panels = figure.subplot_mosaic(rows, height_ratios=[{"H": 2, "M": 3}.get(row[0], 2.5) for row in rows])
    for number, name in enumerate(channels):
        draw_channel(panels[f"{number}"], analyses, name)
    for name, quantity in zip("FGC" * has_scan, (FREE_ENERGY, ELECTRIC_FIELD, CONDENSATE), strict=False):
        against_theta(panels[name], analyses, quantity)
    for name, quantity in zip("SL" * has_hot, (SUBTRACTED, POLYAKOV_LOOP), strict=False):
        against_temperature(panels[name], analyses, quantity)
    for name, particle in zip("ME" * has_masses, ("pion", "η"), strict=False):
        _masses(panels[name], analyses, particle)
    history, histogram, autocorrelation = (panels[name] for name in "HPA")
    for number, analysis in enumerate(analyses):
        _charges(history, histogram, analysis.ensemble, f"C{number}")
        _charges_by_orbits(histogram, analysis, f"C{number}")
        _autocorrelation(autocorrelation, analysis, f"C{number}")
    history.set(xlabel="step", ylabel="$Q$")
    histogram.set(xlabel="$Q$", ylabel="$P(Q)$")
    autocorrelation.set(xlabel="lag in steps", ylabel="autocorrelation of $Q$")
    autocorrelation.axhline(0, color="grey", lw=0.5)
    for axis in (history.yaxis, histogram.xaxis, autocorrelation.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    autocorrelation.legend()
    figure.legend(*history.get_legend_handles_labels(), loc="outside upper center", ncols=min(len(analyses), 3))
    return figure


def plot_overview(analyses: list[Analysis], path: Path) -> None:
    save_figure(overview(analyses), path)
