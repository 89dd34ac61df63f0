"""Means over the history, which has every step."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.algorithms.tally import NEVER
from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.analysis.means import UNKNOWN, Mean, derived
from flowgc_mpi.analysis.section import Section

PLAQUETTE = Quantity("plaquette", "plaquette", 10, is_compared=True, is_main=True)
LOG_DET = Quantity("log_det", row=11, is_compared=True, is_main=True)
CHARGE = Quantity("charge", "charge ⟨Q⟩", 20, is_compared=True)
CHARGE_SQUARED = Quantity("charge_squared", "⟨Q²⟩", 22, is_compared=True, is_main=True)
SUSCEPTIBILITY = Quantity("susceptibility", "susceptibility χ", 23)
TUNNELLING = Quantity("tunneling_rate", "tunnelling rate T(Q)", 26)
SIGN = Quantity("sign", "⟨sign⟩", 30, is_compared=True)
ACCEPTANCE = Quantity("acceptance", path=("levels", "*", "acceptance"))
VARIANCE = Quantity("variance", path=("levels", "*", "variance"))
_LEVELS = ("level1", "level2", "level3", "level4")


def history(section: Section) -> None:
    """The chain's own properties are not reweighted by the sign."""
    ensemble, data = section.ensemble, section.data()
    charges = data.table["charge"]
    changes = np.concatenate([np.abs(np.diff(own, append=np.nan)) for own in data.by_replica(charges)])
    section.report(PLAQUETTE, data.mean("plaquette"))
    section.report(CHARGE, data.mean(charges))
    section.report(CHARGE_SQUARED, data.mean(charges**2))
    section.report(SUSCEPTIBILITY, data.mean(charges**2 / (ensemble.extent * ensemble.width)))
    section.report(TUNNELLING, ensemble.unweighted().mean(changes))
    section.report(LOG_DET, data.mean("log_det"))
    section.report(SIGN, ensemble.data(signed=False).mean("sign"))
    section.state(determinant_error=float(np.max(data.table.get("determinant_error", 0.0))))


def predicted_acceptance(variance: Mean) -> float | None:
    """erfc √(σ²/8), which is the acceptance of a test whose ΔF is Gaussian."""
    return math.erfc(math.sqrt(max(variance.value, 0) / 8)) if math.isfinite(variance.value) else None


def acceptances(section: Section) -> None:
    """The acceptance of each Metropolis test, and the variance σ² of its ΔF."""
    data, columns = section.ensemble.data(signed=False), section.ensemble.replicas[0].steps
    levels, shares = {}, dict.fromkeys(_LEVELS)
    for test in sorted(name.removeprefix("acceptance_") for name in columns if name.startswith("acceptance_")):
        accepted, mean, square = (data.mean(f"{name}_{test}") for name in ("acceptance", "delta", "delta_squared"))
        variance = derived(square.value - mean.value**2, [1.0, -2 * mean.value], [square, mean])
        if data.rows < 2 or (data.table[f"delta_{test}"] == NEVER).any():
            variance = UNKNOWN
        section.report(ACCEPTANCE, accepted, test)
        section.report(VARIANCE, variance, test)
        levels[test], shares[test] = {"predicted_acceptance": predicted_acceptance(variance)}, accepted.uncertain.value
    section.state(acceptance=shares, levels=levels)
