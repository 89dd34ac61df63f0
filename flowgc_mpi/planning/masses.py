"""Rough conversions between the bare mass and the pion's, for two flavours in a large volume."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.fermions.staggered import STAGGERED
from flowgc_mpi.theory import Theory

# −m_c by β. Up to 6 from hep-lat/0510047; the others are read off the pion and PCAC masses of our own runs.
_CRITICAL = {1: 0.3204, 2: 0.1968, 3: 0.1351, 4: 0.1033, 5: 0.0840, 6: 0.0719, 8.45: 0.052, 16: 0.0302, 33.8: 0.0157}
USUAL_PION = 0.5  # M/g, to plan with where it cannot be estimated


def smilga(mass: Any) -> Any:
    """M_π/g of two light flavours, at the quark mass m/g (hep-th/9607154)."""
    return 2.008 * mass ** (2 / 3)


def critical_mass(beta: float) -> float:
    """β·m_c varies slowly, and is interpolated in ln β."""
    betas = np.array(list(_CRITICAL))
    return -float(np.interp(math.log(beta), np.log(betas), betas * list(_CRITICAL.values()))) / max(beta, 1.0)


def pion_mass(beta: float, quark_mass: float) -> float:
    """In lattice units. The coupling is g = 1/√β."""
    coupling = 1 / math.sqrt(beta)
    return coupling * smilga(quark_mass / coupling)


def quark_mass(beta: float, m_ps: float) -> float:
    """The inverse of `pion_mass`."""
    coupling = 1 / math.sqrt(beta)
    return coupling * (m_ps / coupling / smilga(1.0)) ** 1.5


def lightest_pion(theory: Theory) -> float | None:
    """None where no formula applies: for a user's own fermions, without flavours, and beyond the critical mass."""
    fermions = theory.fermions
    if not theory.masses or not (fermions == STAGGERED or has_wilson_mass(fermions)):
        return None
    above = min(theory.masses) - (0.0 if fermions == STAGGERED else critical_mass(theory.beta))
    return pion_mass(theory.beta, math.hypot(above, fermions.twist or 0)) if above > 0 or fermions.twist else None


def roughness(beta: float, m_ps: float, extent: int) -> str:
    """How far to trust the conversion."""
    troubles = {
        "β is outside the range of known critical masses": not min(_CRITICAL) <= beta <= max(_CRITICAL),
        "the quarks are too heavy for the formula": m_ps > 1.2,
        "the pion is so light that the error of the critical mass matters": m_ps * math.sqrt(beta) < 0.25,
        f"m_PS·L is {m_ps * extent:.1f}, so the pion will be heavier": m_ps * extent < 4,
    }
    doubts = [text for text, applies in troubles.items() if applies]
    return "very rough, since " + ", and ".join(doubts) if doubts else "good to about 10 % in m_PS"
