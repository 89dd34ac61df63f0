"""Signs that a fitted mass is not the mass that its name says."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from flowgc_mpi.analysis.ensemble import Doubt
from flowgc_mpi.analysis.estimators.correlators import Mesons
from flowgc_mpi.analysis.fits import TOO_FEW
from flowgc_mpi.analysis.means import UNLIKELY, with_uncertainty
from flowgc_mpi.analysis.spectrum import excited_shift

_ETAS = ("m_eta", "m_eta_gauge", "m_eta_pole")
_ALWAYS_CLEAR = ("m_ps", "m_pcac", "m_pi_charged", "m_kaon")  # the others may well lack a signal
_WITHOUT_EXCITED_STATES = ("m_pcac", "m_eta_gauge", "m_eta_pole")
_CLEARLY_LIGHTER = 2.5  # standard deviations


def _advice(key: str) -> str:
    if key in _ETAS:
        return "Look at the plot, and see --eta-fit-range"
    return "Look at the plot" + ("" if key.startswith("energy") else ", and see --fit-range")


def _poor_fit(name: str, key: str, fit: dict[str, Any]) -> Iterator[str]:
    if fit["reason"] and fit["reason"] != TOO_FEW and (key in _ALWAYS_CLEAR or fit["left_out"]):
        yield f"{name} is unknown: {fit['reason']}"
    elif fit["left_out"] and fit["times"]:
        # The PCAC mass shares the pion's window, which may start at t = 1 with good reason.
        dropped = {time: why for time, why in fit["left_out"].items() if "derivative" not in why}
        if reasons := "; ".join(dict.fromkeys(dropped.values())):
            yield f"the fit of {name} leaves out t = {', '.join(dropped)}, where {reasons}"
    if fit["p_value"] is not None and fit["p_value"] < UNLIKELY:
        misfit = f"χ² is {fit['chi_squared']:.1f} for {fit['dof']} degrees of freedom"
        if fit["times"]:
            yield f"{name} has no plateau from t = {fit['times'][0]} to {fit['times'][-1]}: {misfit}. {_advice(key)}"
        else:
            yield f"one pole does not describe the flux, so {name} is not a mass: {misfit}"


def _early_fits(mesons: Mesons) -> Iterator[Doubt]:
    """A few times near the source can look flat, so χ² does not show this."""
    ensemble, early = mesons.ensemble, {}
    for key, fit in mesons.results["fits"].items():
        error = mesons.results[key]["error"]
        if (
            error
            and key not in _WITHOUT_EXCITED_STATES
            and excited_shift(fit["times"][0], ensemble.theory.beta) > error
        ):
            early[mesons.prefix + key] = fit["times"][0]
    if early:
        name, first = next(iter(early.items()))
        cure = (
            f"The lattice is too short, with {ensemble.extent} time slices, for a later window"
            if first >= ensemble.extent // 2 - 2
            else "Choose a later window, with --fit-range or --eta-fit-range"
        )
        text = (
            f"excited states may raise {', '.join(early)} by more than the error: the fit of {name} starts at "
            f"t = {first}, where they add about {excited_shift(first, ensemble.theory.beta):.2g}. {cure}"
        )
        yield Doubt("excited states", text, early)


def _light_etas(mesons: Mesons) -> Iterator[Doubt]:
    """The anomaly makes the η heavier than the pion. A poorly sampled charge adds a constant to its correlator."""
    results = mesons.results
    pion = results.get("m_ps", {"error": None})
    for key in _ETAS:
        if key in results and results[key]["error"] and pion["error"]:
            eta = results[key]
            if pion["value"] - eta["value"] > _CLEARLY_LIGHTER * math.hypot(eta["error"], pion["error"]):
                text = (
                    f"{key} is {with_uncertainty(eta)}, and lighter than the pion's {with_uncertainty(pion)}, which "
                    "the η cannot be. Too few topological sectors may have been sampled"
                )
                yield Doubt("poor fit", text, [key])


def mass_doubts(mesons: Mesons) -> Iterator[Doubt]:
    for key, fit in mesons.results["fits"].items():
        name = mesons.prefix + key
        yield from (Doubt("poor fit", text, [name]) for text in _poor_fit(name, key, fit))
    yield from _early_fits(mesons)
    yield from _light_etas(mesons)
    moving = [mesons.prefix + key for key in mesons.results["fits"] if key.startswith("energy_p")]
    if moving and mesons.kinds.flavours.up:
        text = (
            f"{', '.join(moving)}: the momenta are measured with the first mass, {mesons.kinds.quarks['m0'][0]:g}, and "
            f"so this is not the pion, whose quarks have {mesons.kinds.pion_quark:g}. Give that mass first"
        )
        yield Doubt("other quarks", text, moving)
