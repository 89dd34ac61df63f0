"""Rough conversions between the bare mass and the pion's, for two flavours in a large volume."""

from __future__ import annotations

import math
from typing import Any

from flowgc_mpi.fermions.critical import CRITICAL_MASSES, critical_mass
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.fermions.staggered import STAGGERED
from flowgc_mpi.theory import Theory

USUAL_PION = 0.5  # M/g, to plan with where it cannot be estimated
# Effects of the spacing, fitted to tests/data/pion_masses.csv.
_TWIST_FACTOR = 0.3  # μ counts as μ·(1 + this/β)
_GOLDSTONE_SLOPE, _GOLDSTONE_DAMPING = 1.2, 6.0  # staggered quarks add slope·E/β/(1 + damping·E) to m_PS²


def smilga(mass: Any) -> Any:
    """M_π/g of two light flavours, at the quark mass m/g (hep-th/9607154)."""
    return 2.008 * mass ** (2 / 3)


def _pion_of_energy(beta: float, energy: float, is_staggered: bool) -> float:
    """Smilga's mass for light quarks, which bends over to twice the quark's rest energy E for heavy ones."""
    coupling = 1 / math.sqrt(beta)
    squared = math.hypot((coupling * smilga(energy / coupling)) ** 2, (2 * energy) ** 2)
    if is_staggered:
        squared += _GOLDSTONE_SLOPE * energy / beta / (1 + _GOLDSTONE_DAMPING * energy)
    return math.sqrt(squared)


def _energy_of_pion(beta: float, m_ps: float, is_staggered: bool) -> float:
    from scipy.optimize import brentq  # a run, which never comes here, is spared its loading

    return brentq(lambda energy: _pion_of_energy(beta, energy, is_staggered) - m_ps, 0, m_ps, xtol=1e-300, maxiter=999)


def staggered_pion(beta: float, m0: float) -> float:
    """The pion's mass, in lattice units as all masses here. A free quark has sinh E = m0."""
    return _pion_of_energy(beta, math.asinh(m0), True)


def staggered_mass(beta: float, m_ps: float) -> float:
    """The inverse of `staggered_pion`."""
    return math.sinh(_energy_of_pion(beta, m_ps, True))


def wilson_pion(beta: float, m0: float, mu: float = 0.0) -> float:
    """The pion's mass. With m = m0 − m_c, a free quark has 4 sinh²(E/2) = (m² + μ²)/(1 + m)."""
    mass, twist = abs(m0 - critical_mass(beta)), mu * (1 + _TWIST_FACTOR / beta)
    return _pion_of_energy(beta, 2 * math.asinh(math.hypot(mass, twist) / (2 * math.sqrt(1 + mass))), False)


def maximal_twist(beta: float, m_ps: float) -> float:
    """The μ that gives this pion at the critical mass."""
    return 2 * math.sinh(_energy_of_pion(beta, m_ps, False) / 2) / (1 + _TWIST_FACTOR / beta)


def wilson_mass(beta: float, m_ps: float, mu: float = 0.0) -> float:
    """The inverse of `wilson_pion`, for a |μ| up to `maximal_twist`."""
    factor, largest = 1 + _TWIST_FACTOR / beta, maximal_twist(beta, m_ps)
    half_square = (factor * largest) ** 2 / 2
    return critical_mass(beta) + half_square + math.hypot(half_square, factor * math.sqrt(largest**2 - mu**2))


def lightest_pion(theory: Theory) -> float | None:
    """Smilga's mass, which sizes blocks, squares and windows. Stored runs rest on it, so it has no fitted terms.

    None where it does not apply: for a user's own fermions, without flavours, and beyond the critical mass.
    """
    fermions = theory.fermions
    if not theory.masses or not (fermions == STAGGERED or has_wilson_mass(fermions)):
        return None
    distances = [m0 - (0.0 if fermions == STAGGERED else critical_mass(theory.beta)) for m0 in theory.masses]
    above = min(distances, key=abs) if fermions.twist else min(distances)  # twisted quarks are heavier on both sides
    coupling, mass = 1 / math.sqrt(theory.beta), math.hypot(above, fermions.twist or 0)
    return coupling * smilga(mass / coupling) if above > 0 or fermions.twist else None


def roughness(beta: float, m_ps: float, extent: int, is_below_critical: bool) -> str:
    """How far to trust the conversion."""
    troubles = {
        "β is outside the range in which the formula was tested": not min(CRITICAL_MASSES)
        <= beta
        <= max(CRITICAL_MASSES),
        "the quarks are too heavy for the formula": m_ps > 1.2,
        "the pion is lighter than any for which the formula was tested": m_ps * math.sqrt(beta) < 0.25,
        f"m_PS·L is {m_ps * extent:.1f}, so the pion will be heavier": m_ps * extent < 6,
        "m0 is below the critical mass": is_below_critical,
    }
    doubts = [text for text, applies in troubles.items() if applies]
    return "very rough, since " + ", and ".join(doubts) if doubts else "good to about 10 % in m_PS"
