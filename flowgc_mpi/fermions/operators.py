"""The scatterers that the joins start from, made of a fermion's matrices. docs/joins.md derives them.

A hop is split as Γ F_μ = −p_μ q_μ†, where p and q have one column for each channel. With R = [p_0, p_1, q_0, q_1],

    ψ = h⁻¹ (b + Γ⁻¹ R·in)        out = R† ψ.

Walls that absorb instead of reflecting are the same with λ = ±i in place of λ = 0:

    ψ = (h − λ Γ⁻¹ R R†)⁻¹ (b + Γ⁻¹ R·in)        out = (1 − λ²) R† ψ − λ·in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from flowgc_mpi.fermions.base import Fermions, adjoint
from flowgc_mpi.joins.ports import Form
from flowgc_mpi.joins.sites import Scatterers

_LIGHTEST_TRUSTED = 0.01  # below this chiral mass, rounding can cost ln det D more than 1e-8, and grows as 1/m⁴


def _split(hop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """p and q with hop = −p q†, and as few columns as its rank.

    An SVD would do, but its phases are arbitrary, and ranks on different processors must agree on them.
    """
    q = np.zeros((len(hop), 0), complex)
    for row in hop.conj():
        for _ in range(2):  # the second pass removes the rounding of the first
            row = row - q @ (adjoint(q) @ row)
        if np.linalg.norm(row) > 1e-13 * np.abs(hop).max():
            q = np.column_stack([q, row / np.linalg.norm(row)])
    p = -hop @ q
    scale = np.sqrt(np.linalg.norm(p, axis=0))
    return p / scale, q * scale


@lru_cache(64)
def _rays(fermions: Fermions) -> np.ndarray:
    """R without signs, as (n, 4, channels). A direction of lower rank is filled up with zeros."""
    (p0, q0), (p1, q1) = (_split(fermions.gamma @ hop) for hop in fermions.forward)
    channels = max(p0.shape[1], p1.shape[1], 1)
    return np.stack([np.pad(ray, ((0, 0), (0, channels - ray.shape[1]))) for ray in (p0, p1, q0, q1)], axis=1)


def channels_of(fermions: Fermions) -> int:
    """The amplitudes that a link carries in each direction."""
    return _rays(fermions).shape[2]


def _site(fermions: Fermions, m0: float, parities: tuple[int, ...], wall: complex) -> tuple[np.ndarray, complex]:
    """The matrix that maps (in, b) to (out, ψ), and the site's ln det. They are NaN if the site is singular."""
    link0, link1, sign = fermions.signs[:, parities[0], parities[1]]
    r = (_rays(fermions) * np.array([sign * link0, sign * link1, 1, 1])[:, None]).reshape(fermions.components, -1)
    entering = np.linalg.solve(sign * fermions.gamma, r)
    h = fermions.site(m0, sign) - wall * entering @ adjoint(r)
    phase, log_abs = np.linalg.slogdet(h)
    inverse = np.linalg.inv(h) if phase else np.full(h.shape, np.nan)
    leaving, ports = (1 - wall**2) * adjoint(r) @ inverse, r.shape[1]
    matrix = np.block([[leaving @ entering - wall * np.eye(ports), leaving], [inverse @ entering, inverse]])
    log_det = complex(log_abs if phase else math.nan, np.angle(phase))
    return matrix, log_det - ports / 2 * math.log(abs(1 - wall**2))


@lru_cache(256)
def _scatterers(fermions: Fermions, masses: tuple[float, ...], wall: complex) -> Scatterers:
    grid = (fermions.period, fermions.period, len(masses))
    size = 4 * channels_of(fermions) + fermions.components
    matrices, log_dets = np.empty((*grid, size, size), complex), np.empty(grid, complex)
    for at in np.ndindex(grid):
        matrices[at], log_dets[at] = _site(fermions, masses[at[2]], at[:2], wall)
    form = Form(channels_of(fermions), hermitian=not (wall or fermions.twist))
    # A light chiral quark has large entries in every region, but no region is more singular than its mass.
    if fermions.is_chiral and min(map(abs, masses), default=0) >= _LIGHTEST_TRUSTED:
        form = form._replace(trusted=7)
    return Scatterers(form, matrices, log_dets)


@dataclass(frozen=True)
class Operators:
    """The Dirac operators of one kind of fermion at some masses."""

    fermions: Fermions
    masses: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.masses)

    @cached_property
    def reflecting(self) -> Scatterers:
        """A region of these has a Dirichlet boundary. They are the fastest, but a region can be nearly singular."""
        return _scatterers(self.fermions, self.masses, 0.0)

    @cached_property
    def absorbing(self) -> Scatterers:
        """Scatterers of the same ln det, of which no region gives out more than enters it, so no join loses digits."""
        return _scatterers(self.fermions, self.masses, -1j if (self.fermions.twist or 0) > 0 else 1j)
