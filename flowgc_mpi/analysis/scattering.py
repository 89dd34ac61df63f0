"""The phase shift of two pions at rest in total, from their energy in a ring of length L (Lüscher and Wolff).

    E = 2·E(k),        k·L + 2δ(k) = 2πn.

E(k) is the lattice's own: cosh E(k) is taken as linear in cos k, between the two nearest momenta of a single pion.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from flowgc_mpi.analysis.fits import Fit, propagated

_LINEAR = 3  # standard deviations of k², from which its root is near enough to linear


def momentum_of(energy: Fit, pions: Sequence[Fit], width: int) -> Fit:
    """The k of a level, from the energies of one pion at the momenta 0, 2π/L, …"""
    if len(pions) < 2:
        return Fit(reason="the energies of a moving pion are lost in noise")
    lower = int(
        np.clip(np.searchsorted([one.mean.value for one in pions], energy.mean.value / 2) - 1, 0, len(pions) - 2)
    )
    fits = [energy, *pions[lower : lower + 2]]
    energies = np.array([fit.mean.value for fit in fits]) * [0.5, 1, 1]
    (own, first, second), cosines = np.cosh(energies), np.cos(2 * math.pi * np.array([lower, lower + 1]) / width)
    if not (share := (own - first) / (second - first)) < 2 or second <= first:
        return Fit(reason="it lies beyond the energies of the moving pions that are known")
    cosine = cosines[0] + share * (cosines[1] - cosines[0])
    slopes = (cosines[1] - cosines[0]) / (second - first) * np.sinh(energies) * [0.5, share - 1, -share]
    if not _LINEAR * (propagated(cosine, slopes, fits).mean.error or math.inf) < 1 - abs(cosine):
        return Fit(reason="it is not clearly above two pions at rest, so it has no real momentum")
    momentum = math.acos(cosine)
    return propagated(momentum, -slopes / math.sin(momentum), fits)


def phase_shift_of(momentum: Fit, width: int) -> Fit:
    """δ modulo π, from −π/2 to π/2."""
    shift = math.remainder(-momentum.mean.value * width / 2, math.pi)
    return propagated(shift, [-width / 2], [momentum])


def sine_gordon(momenta: np.ndarray) -> np.ndarray:
    """The δ that two light flavours should have in the continuum, at momenta in units of the pion's mass."""
    return np.arctan(math.sin(math.pi / 3) / np.sinh(2 * np.arcsinh(momenta)))
