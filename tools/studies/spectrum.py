"""The spectrum of two Wilson flavours against the quark's mass, and the phase shift of two pions.

usage: tools/env python tools/spectrum.py [--quick] [--out FOLDER] [--workers N]

Every energy is one that `analyze` prints, by its model average. m/g is the PCAC mass, without renormalisation.
One form is fitted: M_σ/M_π = a + b·(M_π/g)², to the points at β = 4 on 64×32 that have M_π/g below `HEAVIEST`, with
both errors in quadrature. Its a stands beside √3. There is no continuum limit: a point at β = 9 shows the spacing.
"""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

import numpy as np
from matplotlib.figure import Figure
from tabulation import table

from flowgc_mpi.analysis.estimates import Key, Quantity
from flowgc_mpi.analysis.estimators.channels import MOMENTA, PHASE_SHIFTS, PION_ENERGIES, energies
from flowgc_mpi.analysis.estimators.pion import M_PCAC
from flowgc_mpi.analysis.fits import Fit, propagated
from flowgc_mpi.analysis.means import Uncertain
from flowgc_mpi.analysis.scattering import sine_gordon
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.analysis.summary import analyse_runs
from flowgc_mpi.views.plots import save_figure
from studies.campaign import finish_all, parse_options

HEAVIEST = 0.9


class Point(NamedTuple):
    beta: float
    m0: float
    size: tuple[int, int]
    fields: int

    @property
    def name(self) -> str:
        return f"beta{self.beta:g}_m{self.m0:g}_{self.size[0]}x{self.size[1]}"

    def parameters(self, quick: bool) -> dict[str, Any]:
        chain = {"algorithm": "sweep", "gaps": False, "replicas": 4, "thermalize": 30, "steps": self.fields // 4}
        chain |= {"size": (24, 8), "replicas": 1, "thermalize": 0, "steps": 10} if quick else {"size": self.size}
        measured = {"channels": "pion,eta,sigma,pipi", "measure_every": 1, "save_every": 0}
        return {"beta": self.beta, "m0": self.m0} | chain | measured


POINTS = (
    *(Point(4, m0, (64, 32), fields) for m0, fields in ((-0.065, 1200), (-0.04, 1000), (0.0, 600), (0.1, 500))),
    Point(4, -0.04, (64, 22), 800),
    Point(9, 0.0, (96, 42), 400),
)


def fit_of(analysis: Analysis, quantity: Quantity, *index: int) -> Fit:
    found = analysis.estimates.get(Key(quantity, indices=index))
    return found.fit if found and found.fit else Fit(reason="it is not resolved")


def scaled(fit: Fit, factor: float) -> Fit:
    return propagated(fit.mean.value * factor, [factor], [fit])


def ratio(top: Fit, bottom: Fit) -> Fit:
    value = top.mean.value / bottom.mean.value
    return propagated(value, [1 / bottom.mean.value, -value / bottom.mean.value], [top, bottom])


class Spectrum(NamedTuple):
    """In units of g."""

    quark: Fit
    pion: Fit
    sigma: Fit
    eta: Fit

    @classmethod
    def of(cls, analysis: Analysis) -> Spectrum:
        fits = [fit_of(analysis, M_PCAC), *(fit_of(analysis, energies(name), 0) for name in cls._fields[1:])]
        return cls(*(scaled(fit, math.sqrt(analysis.ensemble.theory.beta)) for fit in fits))


def light_limit(spectra: list[Spectrum]) -> str:
    chosen = [(one.pion.mean.value, ratio(one.sigma, one.pion)) for one in spectra if one.pion.mean.value < HEAVIEST]
    rows = np.array(
        [np.array([1, mass**2, fit.mean.value]) / fit.total_error for mass, fit in chosen if fit.mean.error]
    )
    if len(rows) < 3:
        return "unknown"
    covariance = np.linalg.inv(rows[:, :2].T @ rows[:, :2])
    fitted = covariance @ rows[:, :2].T @ rows[:, 2]
    chi_squared = ((rows[:, :2] @ fitted - rows[:, 2]) ** 2).sum()
    return f"{Uncertain(fitted[0], covariance[0, 0] ** 0.5)}, with χ²/dof = {chi_squared:.1f}/{len(rows) - 2}"


def draw_masses(axes: Any, ratios: Any, spectra: dict[Point, Spectrum], doubted: set[Point]) -> None:
    """The points whose σ is in doubt are open."""
    for point, spectrum in spectra.items():
        style = {"fmt": "o" if point.size == (64, 32) else "s" if point.beta == 4 else "^", "ms": 4, "lw": 1}
        style |= {"mfc": "white"} if point in doubted else {}
        for number, (fit, symbol) in enumerate(zip(spectrum[1:], ("π", "σ", "η"), strict=True)):
            label = symbol if point == POINTS[1] else None
            axes.errorbar(
                spectrum.quark.mean.value, fit.mean.value, fit.total_error, c=f"C{number}", label=label, **style
            )
        found = ratio(spectrum.sigma, spectrum.pion)
        ratios.errorbar(spectrum.quark.mean.value, found.mean.value, found.total_error, c="C1", **style)
    masses = np.linspace(0, 0.3, 100)
    axes.plot(masses, 2.008 * masses ** (2 / 3), "--", c="grey", lw=1, label="light quarks: $2.008\\,(m/g)^{2/3}$")
    axes.plot(0, math.sqrt(2 / math.pi), "*", c="C2", clip_on=False)
    ratios.axhline(math.sqrt(3), c="grey", ls="--", lw=1, label=r"$\sqrt{3}$")
    axes.set(xlabel="$m/g$", ylabel="$M/g$", xlim=0, ylim=0)
    ratios.set(xlabel="$m/g$", ylabel=r"$M_\sigma/M_\pi$", xlim=0)


def phase_shifts(axes: Any, analyses: dict[Point, Analysis]) -> str:
    """Draw all levels that are not in doubt, and return their table."""
    rows = []
    for number, (point, analysis) in enumerate(analyses.items()):
        sound = [
            one
            for one in analysis
            if one.quantity == PHASE_SHIFTS and one.mean.error and not analysis.doubts_about(one.key)
        ]
        for place, shift in enumerate(sound):
            momentum = ratio(fit_of(analysis, MOMENTA, *shift.key.indices), fit_of(analysis, PION_ENERGIES, 0))
            label = None if place else f"β = {point.beta}, $m_0$ = {point.m0:g}, $L$ = {point.size[1]}"
            error = shift.fit and shift.fit.total_error
            axes.errorbar(
                momentum.mean.value, shift.mean.value, error, fmt="o", ms=4, lw=1, c=f"C{number}", label=label
            )
            rows.append([point.name, momentum, shift, f"{sine_gordon(np.array(momentum.mean.value)):.3f}"])
    momenta = np.linspace(0.2, 2.2, 100)
    axes.plot(momenta, sine_gordon(momenta), "--", c="grey", lw=1, label="sine-Gordon")
    axes.set(xlabel=r"$k/M_\pi$", ylabel=r"$\delta$, isospin 2")
    return table(["Run", "k/M_π", "δ", "Sine-Gordon"], rows)


def main() -> int:
    options = parse_options(__doc__, "runs/spectrum")
    if not finish_all({point.name: point.parameters(options.quick) for point in POINTS}, options.out, options.workers):
        return 1
    analyses = {point: analyse_runs([options.out / point.name])[0] for point in POINTS}
    for point, analysis in analyses.items():
        print(*(f"{point.name}: {warning}\n" for warning in analysis.warnings), end="", sep="")
    spectra = {point: Spectrum.of(analysis) for point, analysis in analyses.items()}
    rows = [[point.name, *one, ratio(one.sigma, one.pion)] for point, one in spectra.items()]
    print(table(["Run", "m/g", "M_π/g", "M_σ/g", "M_η/g", "M_σ/M_π"], rows))
    print("M_σ/M_π for light quarks:", light_limit([one for point, one in spectra.items() if point.size == (64, 32)]))
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    masses, ratios, shifts = figure.subplots(1, 3)
    sigma = Key(energies("sigma"), indices=(0,))
    doubted = {point for point, one in analyses.items() if sigma in one.estimates and one.doubts_about(sigma)}
    draw_masses(masses, ratios, spectra, doubted)
    print(phase_shifts(shifts, analyses))
    for axes in (masses, ratios, shifts):
        axes.legend(frameon=False, fontsize="small")
    save_figure(figure, options.out / "spectrum.png")
    return 0
