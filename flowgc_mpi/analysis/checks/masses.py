"""Signs that a fitted mass is not the mass that its name says."""

from __future__ import annotations

import math
from collections.abc import Iterator

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.checks.winding import may_be_winding_flux
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Estimate, Mass
from flowgc_mpi.analysis.estimators.pion import M_PS
from flowgc_mpi.analysis.fits import TOO_FEW, Fit
from flowgc_mpi.analysis.means import UNLIKELY, Mean
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.observables.flavours import heaviness

_CLEARLY_LIGHTER = 2.5  # standard deviations


def _poor_fit(name: str, mass: Mass, fit: Fit) -> Iterator[str]:
    if fit.reason and fit.reason != TOO_FEW and (mass.is_always_clear or fit.left_out):
        yield f"{name} is unknown: {fit.reason}"
    elif fit.times:
        # The PCAC mass shares the pion's range, which may start at t = 1 with good reason.
        dropped = {str(time): why for time, why in fit.left_out.items() if why != spectrum.REACHES_CONTACT}
        if reasons := "; ".join(dict.fromkeys(dropped.values())):
            yield f"the fit of {name} leaves out t = {', '.join(dropped)}, where {reasons}"
    if fit.p_value is not None and fit.p_value < UNLIKELY:
        misfit = f"χ² is {fit.chi_squared:.1f} for {fit.dof} degrees of freedom"
        if fit.times:
            advice = "Look at the plot" + (mass.flag and f", and see {mass.flag}")
            yield f"{name} has no plateau from t = {fit.times[0]} to {fit.times[-1]}: {misfit}. {advice}"
        else:
            yield f"one pole does not describe the flux, so {name} is not a mass: {misfit}"


def _early_fits(ensemble: Ensemble, starts: dict[Estimate, int]) -> Iterator[Doubt]:
    """A few times near the source can look flat, so χ² does not show this."""
    shifts = {one: spectrum.excited_shift(first, ensemble.theory.beta) for one, first in starts.items()}
    if early := [one for one, shift in shifts.items() if shift > (one.mean.error or math.inf)]:
        cure = (
            f"The lattice is too short, with {ensemble.extent} time slices, for a later fit"
            if starts[early[0]] >= ensemble.extent // 2 - 2
            else "Choose a later range, with --fit-range or --eta-fit-range"
        )
        text = (
            f"excited states may raise {', '.join(one.name for one in early)} by more than the error: the fit of "
            f"{early[0].name} starts at t = {starts[early[0]]}, where they add about {shifts[early[0]]:.2g}. {cure}"
        )
        yield Doubt(DoubtKind.EXCITED_STATES, text, {one.key for one in early})


def _light_eta(ensemble: Ensemble, eta: Estimate, pion: Mean) -> Iterator[Doubt]:
    """The anomaly makes the η heavier than the pion. A poorly sampled charge adds a constant to its correlator."""
    if pion.value - eta.mean.value > _CLEARLY_LIGHTER * math.hypot(eta.mean.error or math.inf, pion.error or math.inf):
        cause = (
            "It may be electric flux that winds round space. Take a wider lattice"
            if may_be_winding_flux(eta, ensemble)
            else "Too few topological sectors may have been sampled"
        )
        text = (
            f"{eta.name} is {eta.mean.uncertain}, and lighter than the pion's {pion.uncertain}, which "
            f"the η cannot be. {cause}"
        )
        yield Doubt(DoubtKind.POOR_FIT, text, [eta.key])


def _pion_has_the_lightest_quark(section: Section) -> bool:
    """Otherwise the η is mostly made of a lighter one, and may well be below the pion."""
    masses = heaviness(section.quarks, section.ensemble.theory.beta)
    return not masses or masses[section.flavours.up] == min(masses)


def mass_doubts(analysis: Analysis) -> Iterator[Doubt]:
    for section in analysis.sections if analysis.fits_masses else ():
        fitted = [(one, one.quantity, one.fit) for one in section if one.fit and isinstance(one.quantity, Mass)]
        for one, mass, fit in fitted:
            yield from (Doubt(DoubtKind.POOR_FIT, text, [one.key]) for text in _poor_fit(one.name, mass, fit))
        vague = [one.key for one, mass, fit in fitted if mass.correlator and fit.total_error > fit.mean.value / 2]
        yield Doubt(DoubtKind.WEAK_SIGNAL, "", vague)
        starts = {one: fit.times[0] for one, mass, fit in fitted if fit.times and mass.has_excited_states}
        yield from _early_fits(analysis.ensemble, starts)
        for eta in (one for one, mass, _ in fitted if mass.is_eta and _pion_has_the_lightest_quark(section)):
            yield from _light_eta(analysis.ensemble, eta, analysis.mean(M_PS, scope=section.scope))
