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
ELECTRIC_FIELD = Quantity("electric_field", "electric field 2π·∂f/∂θ", 3)
IMAGINARY_CHARGE = Quantity("imaginary_charge", "Im ⟨Q⟩", 21)


def over_phase(data: Data, theta: float, values: np.ndarray) -> Mean:
    """⟨values⟩ / ⟨cos θQ⟩, for data with the weights of θ = 0."""
    with np.errstate(invalid="ignore"):
        return ratio_of(data.chains, values * data.weights, np.cos(theta * data.table["charge"]) * data.weights)


def sines(theta: float, charges: np.ndarray) -> np.ndarray:
    """Q·sin θQ, which is exactly 0 at θ = π."""
    return charges * np.sin(theta * charges).round(13)


def versines(theta: float, charges: np.ndarray) -> np.ndarray:
    """1 − cos θQ, which keeps its digits at a small θ."""
    return 2 * np.sin(math.remainder(theta, 2 * math.pi) * charges / 2) ** 2


def energy_and_field(section: Section, versine: Mean, imaginary_charge: Mean) -> dict[Quantity, Mean]:
    volume, phase, energy = (
        math.prod(section.ensemble.definition.size),
        derived(1 - versine.value, [-1], [versine]),
        UNKNOWN,
    )
    if phase.value > 0:
        energy = derived(-math.log1p(-versine.value) / volume, [1 / (phase.value * volume)], [versine])
    field = imaginary_charge.times(2 * math.pi / volume)
    return {PHASE: phase, FREE_ENERGY: energy, ELECTRIC_FIELD: field, IMAGINARY_CHARGE: imaginary_charge}


def vacuum(section: Section) -> None:
    plain, theta = section.ensemble.data(), section.scope.theta or 0
    charges = plain.table["charge"]
    means = energy_and_field(
        section, plain.mean(versines(theta, charges)), over_phase(plain, theta, sines(theta, charges))
    )
    means |= {PLAQUETTE: section.data().mean("plaquette"), CHARGE_SQUARED: section.data().mean(charges**2)}
    section.state(theta=theta)
    for quantity, mean in means.items():
        section.report(quantity, mean)
