"""Reweighting by exp(iθQ). Our own observables are even under Q → −Q, so only ⟨Q⟩ is imaginary."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.analysis.estimators.steps import CHARGE_SQUARED, PLAQUETTE
from flowgc_mpi.analysis.means import UNKNOWN, Mean, derived, ratio_of
from flowgc_mpi.analysis.section import Section

PHASE = Quantity("phase", "⟨cos θQ⟩", 1)
FREE_ENERGY = Quantity("free_energy", "free energy f(θ) − f(0)", 2)
IMAGINARY_CHARGE = Quantity("imaginary_charge", "Im ⟨Q⟩", 21)


def over_phase(data: Data, theta: float, values: np.ndarray) -> Mean:
    """⟨values⟩ / ⟨cos θQ⟩, for data with the weights of θ = 0."""
    with np.errstate(invalid="ignore"):
        return ratio_of(data.chains, values * data.weights, np.cos(theta * data.table["charge"]) * data.weights)


def vacuum(section: Section) -> None:
    plain, theta = section.ensemble.data(), section.scope.theta or 0
    charges, volume = plain.table["charge"], section.ensemble.extent * section.ensemble.width
    phase, energy = plain.mean(np.cos(theta * charges)), UNKNOWN
    if phase.value > 0:
        energy = derived(-math.log(phase.value) / volume, [-1 / (phase.value * volume)], [phase])
    section.state(theta=theta)
    section.report(PHASE, phase)
    section.report(FREE_ENERGY, energy)
    section.report(PLAQUETTE, section.data().mean("plaquette"))
    section.report(CHARGE_SQUARED, section.data().mean(charges**2))
    section.report(IMAGINARY_CHARGE, over_phase(plain, theta, charges * np.sin(theta * charges)))
