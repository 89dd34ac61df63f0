"""The η from the correlator of the flux, in time and in momentum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.estimates import PLAIN, Origin, Plotted
from flowgc_mpi.analysis.estimators.controls import WORTHWHILE, controlled, with_equations
from flowgc_mpi.analysis.estimators.correlators import early_range, fitted_cosh, folded_means, report_cosh, report_times
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.fits import Fit
from flowgc_mpi.analysis.section import Section

_ETA = replace(M_ETA, origin=Origin.FIELD, correlator="flux", has_excited_states=False, plotted=None)
M_ETA_GAUGE = replace(
    _ETA, name="m_eta_gauge", label="a·m_η, from the flux", row=51, plotted=Plotted("η", "s", r"m_\eta^\mathrm{flux}")
)
M_ETA_POLE = replace(_ETA, name="m_eta_pole", label="a·m_η, from the flux's pole", row=52)


def controlled_flux(section: Section) -> tuple[Data, np.ndarray] | None:
    """The plaquette correlator with each momentum controlled by its own equations, if that clearly gains."""
    plain = section.measured("plaquette_correlator")
    data = plain and with_equations(section.ensemble, section.series["plaquette_correlator"])
    if not (plain and data):
        return None
    modes = np.fft.rfft(data.table["plaquette_correlator"]).real
    better = controlled(data, modes, data.table["flux_equations"].swapaxes(1, 2))
    gain = np.median(modes[:, 1:].var(axis=0) / better[:, 1:].var(axis=0)) * data.rows / plain.rows
    return (data, np.fft.irfft(better, section.ensemble.extent)) if gain > WORTHWHILE**-2 else None


def _pole(section: Section, data: Data, values: np.ndarray) -> Fit:
    extent, beta = section.ensemble.extent, section.ensemble.theory.beta
    modes = np.fft.rfft(values).real[:, : spectrum.pole_momenta(extent, beta)]
    return spectrum.pole_fit([data.mean(mode) for mode in modes.T], extent, beta)


def eta_from_flux(section: Section) -> None:
    if not (plain := section.measured("plaquette_correlator")):
        return
    plain_values, better = plain.table["plaquette_correlator"], controlled_flux(section)
    data, values = better or (plain, plain_values)
    if not section.ensemble.theory.flavours:  # the flux then has no correlation, and no mass
        return report_times(section, M_ETA_GAUGE, folded_means(data, -values))
    span = section.analysis.ranges.eta or early_range(section, 0.5, 2.0)
    report_cosh(section, M_ETA_GAUGE, folded_means(data, -values), span)
    section.report(M_ETA_POLE, _pole(section, data, values))
    if better:
        # The controlled correlator is nearly free of the plain one's noise, and so judges its signal.
        signal = np.array([mean.value for mean in folded_means(data, -values)])
        section.report(M_ETA_GAUGE, fitted_cosh(section, folded_means(plain, -plain_values), span, signal), parts=PLAIN)
        section.report(M_ETA_POLE, _pole(section, plain, plain_values), parts=PLAIN)
