"""The overview of one or more ensembles: charge history and histogram, autocorrelation, and effective mass."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import with_uncertainty
from flowgc_mpi.errors import InputError
from flowgc_mpi.storage import atomic


def save_figure(figure: Figure, path: Path) -> None:
    kind, image = path.suffix.lstrip(".").lower(), io.BytesIO()
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    figure.savefig(image, format=kind, dpi=110)
    atomic.write_bytes(path, image.getvalue())


def _charges(history: Any, histogram: Any, ensemble: Ensemble, colour: str) -> None:
    label = ensemble.label.replace("$", r"\$")  # a folder's name is not a formula
    for number, replica in enumerate(ensemble.replicas):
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
    charges = np.concatenate([replica.steps["charge"] for replica in ensemble.replicas])
    histogram.hist(
        charges, np.arange(charges.min() - 0.5, charges.max() + 1), density=True, histtype="step", color=colour, lw=1.5
    )


def _autocorrelation(axes: Any, ensemble: Ensemble, colour: str) -> None:
    found = ensemble.summary["charge"]
    if found["error"] is None:
        axes.plot([], [], color=colour, label="frozen, or too short")
        return
    obs, name = ensemble.observables["charge"], ensemble.name
    shown = slice(obs.e_windowsize[name] + 1)
    rho = obs.e_rho[name][: max(2 * shown.stop, 8)]
    tau = with_uncertainty({"value": found["tau_int"], "error": found["tau_int_error"]})
    axes.plot(rho, ".-", color=colour, lw=1, label=rf"$\tau_\mathrm{{int}}$ = {tau}")


def _effective_mass(axes: Any, ensemble: Ensemble, colour: str) -> None:
    mass = ensemble.summary.get("m_ps")
    if not mass or mass["error"] is None:
        return
    points = [
        (t + 0.5, m["value"], m["error"]) for t, m in enumerate(ensemble.summary["effective_mass"]) if t and m["error"]
    ]
    axes.errorbar(
        *zip(*points, strict=True),
        fmt=".",
        color=colour,
        lw=1,
        label=rf"$a m_\mathrm{{PS}}$ = {with_uncertainty(mass)}",
    )
    first, last = ensemble.fit_range
    axes.fill_between(
        [first, last + 1], mass["value"] - mass["error"], mass["value"] + mass["error"], color=colour, alpha=0.3
    )


def plot_overview(ensembles: list[Ensemble], path: Path) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    (history, histogram), (autocorrelation, masses) = figure.subplots(2, 2)
    for number, ensemble in enumerate(ensembles):
        _charges(history, histogram, ensemble, f"C{number}")
        _autocorrelation(autocorrelation, ensemble, f"C{number}")
        _effective_mass(masses, ensemble, f"C{number}")
    history.set(xlabel="step", ylabel="$Q$")
    histogram.set(xlabel="$Q$", ylabel="frequency")
    autocorrelation.set(xlabel="lag in steps", ylabel="autocorrelation of $Q$")
    autocorrelation.axhline(0, color="grey", lw=0.5)
    masses.set(xlabel="$t/a$", ylabel="effective pseudoscalar mass")
    for axis in (history.yaxis, histogram.xaxis, autocorrelation.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    autocorrelation.legend()
    if masses.containers:
        masses.legend()
    else:
        masses.text(0.5, 0.5, "too few measurements: see flowgc measure", ha="center", transform=masses.transAxes)
    figure.legend(*history.get_legend_handles_labels(), loc="outside upper center", ncols=min(len(ensembles), 3))
    save_figure(figure, path)
