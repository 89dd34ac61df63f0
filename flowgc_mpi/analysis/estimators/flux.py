"""The η from the correlator of the flux, in time and in momentum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.estimates import Origin, Plotted
from flowgc_mpi.analysis.estimators.correlators import early_range, folded_means, report_cosh, report_times
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.section import Section

_ETA = replace(M_ETA, origin=Origin.FIELD, correlator="flux", has_excited_states=False, plotted=None)
M_ETA_GAUGE = replace(
    _ETA, name="m_eta_gauge", label="a·m_η, from the flux", row=51, plotted=Plotted("η", "s", r"m_\eta^\mathrm{flux}")
)
M_ETA_POLE = replace(_ETA, name="m_eta_pole", label="a·m_η, from the flux's pole", row=52)


def eta_from_flux(section: Section) -> None:
    if not (data := section.measured("plaquette_correlator")):
        return
    values, ensemble = data.table["plaquette_correlator"], section.ensemble
    if not ensemble.theory.flavours:  # the flux then has no correlation, and no mass
        return report_times(section, M_ETA_GAUGE, folded_means(data, -values))
    span = section.analysis.ranges.eta or early_range(section, 0.5, 2.0)
    report_cosh(section, M_ETA_GAUGE, folded_means(data, -values), span)
    modes = np.fft.rfft(values).real[:, : spectrum.pole_momenta(ensemble.extent, ensemble.theory.beta)]
    section.report(M_ETA_POLE, spectrum.pole_fit([data.mean(mode) for mode in modes.T], ensemble.extent))
