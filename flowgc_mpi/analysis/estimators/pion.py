"""The pion, at rest and in motion, and the PCAC mass of its quarks."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Mass, Plotted
from flowgc_mpi.analysis.estimators.correlators import early_range, folded_means, report_cosh, report_plateau, smoothed
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.fermions.checks import has_spinors, zones_of
from flowgc_mpi.fermions.select import is_own
from flowgc_mpi.observables.flavours import of_masses

M_PS = Mass(
    "m_ps",
    "a·m_PS",
    40,
    correlator="pseudoscalar",
    is_compared=True,
    is_main=True,
    is_always_clear=True,
    plotted=Plotted("pion", "o", r"m_\mathrm{PS}"),
)
M_PCAC = Mass("m_pcac", "a·m_PCAC", 45, is_compared=True, is_main=True, is_always_clear=True, has_excited_states=False)
M_VECTOR = Mass("m_vector", "a·m_PS, from the vector current", 55, correlator="vector")


def of_pion_quarks(section: Section, data: Data, column: str) -> np.ndarray:
    return of_masses(data.table[column], 2, section.flavours.up, section.flavours.up)


def state_quarks(section: Section) -> None:
    masses, boundary, fermions = section.quarks
    section.state(m0=masses[section.flavours.up] if masses else None, fermions=fermions.name)
    if section.partly_measured:
        section.state(partly_measured=section.partly_measured)
    if fermions.twist is not None:
        section.state(mu=fermions.twist)
    if section.scope.valence:  # two of a user's own fermions may have one name
        section.state(boundary=boundary, fermions=fermions.identity() if is_own(fermions) else fermions.name)
    elif data := section.measured("correlators"):
        counts = np.unique(data.table.get("sources", np.nan))
        section.state(sources=[None if np.isnan(count) else int(count) for count in counts])


def at_rest(section: Section) -> None:
    section.state(fits={})
    if not (data := section.measured("correlators")):
        return
    span, density = section.pion_range, of_pion_quarks(section, data, "pseudoscalar")
    section.state(fit_range=list(span))
    report_plateau(section, M_PS, folded_means(data, density), span)
    if "axial" in data.table and has_spinors(section.quarks.fermions) and span[1] >= 1:
        axial = of_pion_quarks(section, data, "axial")
        density = np.where(np.isfinite(axial), density, np.nan)  # rows without the axial one are left out of both
        correlators = folded_means(data, density), folded_means(data, axial, -1)
        section.report(M_PCAC, spectrum.pcac_plateau(*correlators, span, section.ensemble.theory.beta))


def other_channels(section: Section) -> None:
    """In two dimensions ψ̄γ1ψ is the axial charge, so its lightest state is the pion."""
    if (data := section.measured("correlators")) and "vector" in data.table and has_spinors(section.quarks.fermions):
        correlator = folded_means(data, of_pion_quarks(section, data, "vector"))
        report_cosh(section, M_VECTOR, correlator, section.pion_range)
    if data := section.measured("momenta"):
        for k, values in enumerate(data.table["moving_pseudoscalar"].swapaxes(0, 1), 1):
            values, span = smoothed(section, values, early_range(section, 4.0, 1.0))
            report_cosh(section, moving_pion(k), folded_means(data, values), span)
        _doubt_repeated_momenta(section, data.table["moving_pseudoscalar"].shape[1])


def _doubt_repeated_momenta(section: Section, count: int) -> None:
    """A lattice has momenta up to π. With doublers, a pion of another taste is the lighter one beyond π/2."""
    highest = section.ensemble.width // (2 * zones_of(section.quarks.fermions))
    if beyond := [one for k in range(highest + 1, count + 1) if (one := section.get(moving_pion(k)))]:
        text = (
            f"the lattice is too narrow for {', '.join(one.name for one in beyond)}: beyond the momentum {highest}, "
            "the lightest state is a pion of a lower momentum"
        )
        section.doubt(DoubtKind.SMALL_VOLUME, text, [one.key for one in beyond])


def moving_pion(k: int) -> Mass:
    return Mass(f"energy_p{k}", f"a·E_π at p = {k}·2π/L", 80, correlator=f"pseudoscalar_p{k}", flag="")
