"""The mesons that have quark loops or unequal masses: the η, the charged and the neutral pion, and the kaon."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.analysis.estimates import Mass, Plotted
from flowgc_mpi.analysis.estimators.correlators import early_range, folded_means, report_cosh, report_plateau, smoothed
from flowgc_mpi.analysis.fits import FitRange
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.fermions.checks import has_doublers
from flowgc_mpi.observables.flavours import of_masses
from flowgc_mpi.observables.loops import has_loops
from flowgc_mpi.observables.plaquette_correlator import autocorrelation

M_ETA = Mass(
    "m_eta",
    "a·m_η",
    50,
    correlator="eta",
    is_compared=True,
    flag="--eta-fit-range",
    is_eta=True,
    plotted=Plotted("η", "o", r"m_\eta"),
)
M_CHARGED = Mass(
    "m_pi_charged",
    "a·m_π, charged",
    41,
    correlator="charged_pion",
    is_compared=True,
    is_always_clear=True,
    plotted=Plotted("pion", "^", r"m_{\pi^\pm}"),
)
M_NEUTRAL = Mass(
    "m_pi_neutral",
    "a·m_π, neutral",
    42,
    correlator="neutral_pion",
    is_compared=True,
    plotted=Plotted("pion", "v", r"m_{\pi^0}"),
)
M_KAON = Mass("m_kaon", "a·m_K", 43, correlator="kaon", is_compared=True, is_always_clear=True)


def _neutral(section: Section, mass: Mass, counts: np.ndarray, signs: np.ndarray, span: FitRange) -> None:
    """The correlator of a sum with signs over so many flavours of each mass: connected, less loop times loop.

    The operator is ψ̄γ5ψ, or else the conserved current. A reflection of time turns the first over, and keeps the
    second, so their correlators differ by a sign.
    """
    places = range(len(counts))
    if has_loops(section.quarks.fermions) and (data := section.measured("correlators", "loops")):
        sign, traces = 1, [of_masses(data.table["pseudoscalar"], 2, a, a) for a in places]
        each_loop = [of_masses(data.table["pseudoscalar_loops"], 2, a) for a in places]
    elif data := section.measured("currents"):
        sign, traces = -1, [of_masses(data.table["current"], 2, a) for a in places]
        each_loop = [of_masses(data.table["current_loops"], 2, a) for a in places]
    else:
        return
    connected, loops = sign * np.tensordot(counts, traces, 1), np.tensordot(counts * signs, each_loop, 1)
    values = (connected - sign * autocorrelation(loops) / section.ensemble.width) / counts.sum()
    (values, span), (connected, _) = (smoothed(section, part, span) for part in (values, connected))
    expected = np.array([mean.value for mean in folded_means(data, connected / counts.sum())])
    report_cosh(section, mass, folded_means(data, values), span, expected)


def singlet(section: Section) -> None:
    if counts := section.ensemble.theory.counts:
        span = section.analysis.ranges.eta or early_range(section)
        _neutral(section, M_ETA, np.array(counts), np.ones(len(counts)), span)


def unequal_masses(section: Section) -> None:
    """The loops of a doublet cancel in its neutral pion."""
    masses, (up, down, strange) = len(section.ensemble.theory.masses), section.flavours
    if masses < 2 or not (data := section.measured("correlators")):
        return
    pairs, fermions = data.table["pseudoscalar"], section.quarks.fermions

    def meson(mass: Mass, first: int, second: int) -> None:
        """The meson of two quarks. If their masses are equal, a conserved charge leaves no part that alternates."""
        values, span = pairs[:, first, second], section.pion_range
        if first != second:
            values, span = smoothed(section, values, span)
        report_plateau(section, mass, folded_means(data, values), span)

    meson(M_CHARGED, up, down)
    if strange is not None:
        meson(M_KAON, up, strange)
    if up != down:
        signs = 1.0 * (np.arange(masses) == up) - (np.arange(masses) == down)
        _neutral(section, M_NEUTRAL, abs(signs), signs, early_range(section))
    elif fermions.twist is None and not has_doublers(fermions):  # or the lattice splits the triplet
        meson(M_NEUTRAL, up, up)
