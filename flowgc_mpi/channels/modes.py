"""The eigenvectors of the covariant Laplacian on each time slice, and the bilinears in their basis.

In one dimension they are plane waves times a Wilson line, so nothing has to be diagonalised:

    v_n(x) = exp(i k_n x − i Σ_{y<x} θ_1(y)) / √L1,        k_n = (2πn + Σ_x θ_1(x)) / L1.

Arrays have the axes (L0, fields, …), and a matrix of quarks has the index [spin, mode].
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from flowgc_mpi.channels.operators import Bilinear
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.checks import has_spinors, zones_of
from flowgc_mpi.fermions.wilson import GAMMA, GAMMA5

_STEP = 1e-5  # of a central difference, whose rounding error is then about 1e-11
_SPIN_MATRICES = {"one": np.eye(2), "gamma0": GAMMA[0], "gamma1": 1j * GAMMA[1], "gamma5": GAMMA5}


def _outer(spin: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The Kronecker product of a spin matrix with matrices (…, a, b) between modes."""
    product = spin[:, None, :, None] * modes[..., None, :, None, :]
    return product.reshape(*modes.shape[:-2], len(spin) * modes.shape[-2], -1)


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + math.pi) % (2 * math.pi) - math.pi


class Modes:
    """All modes of fields (fields, 2, L0, L1), the lowest first. Operators are made of the `kept` first ones."""

    def __init__(self, links: np.ndarray, fermions: Fermions, kept: int, beta: float) -> None:
        self.links, self.fermions, self.kept, self._beta = links, fermions, kept, beta
        extent, self.width = links.shape[2:]
        self._signs = fermions.signs.real[:, np.arange(extent) % 2, :, None, None]  # (3, L0, parity of x1, 1, 1)
        self._zones = zones_of(fermions)
        momenta = (2 * math.pi * np.arange(self.width) + links[:, 1].sum(axis=2).T[..., None]) / self.width
        self._numbers = np.argsort(self._distance(momenta), axis=-1)
        self.momenta = np.take_along_axis(momenta, self._numbers, axis=-1)

    @cached_property
    def whole(self) -> Modes:
        """All components of all modes."""
        one = np.eye(self.fermions.components)
        return Modes(self.links, replace(self.fermions, quark=one, antiquark=one), self.width, self._beta)

    def kept_part(self, whole: np.ndarray) -> np.ndarray:
        """The quark's kept modes, of columns (…, components·L1, columns) that have all components of all modes."""
        split = whole.reshape(*whole.shape[:-2], self.fermions.components, self.width, -1)[..., : self.kept, :]
        flat = split.reshape(*split.shape[:-2], -1)
        quark = flat if self.fermions == self.whole.fermions else self.fermions.quark @ flat
        return quark.reshape(*whole.shape[:-2], -1, whole.shape[-1])

    def _distance(self, momenta: np.ndarray) -> np.ndarray:
        """|k|, from the nearest momentum at which the quark is light."""
        return np.abs(_wrapped(self._zones * momenta)) / self._zones

    def vectors(self) -> np.ndarray:
        """v_n(x), as (L0, fields, x, n)."""
        angles, x = self.links[:, 1].swapaxes(0, 1), np.arange(self.width)
        line = np.exp(1j * (x * angles.mean(axis=2, keepdims=True) + angles - angles.cumsum(axis=2)))
        waves = np.exp(2j * math.pi * np.outer(x, x) / self.width) / math.sqrt(self.width)
        return line[..., None] * waves[self._numbers].swapaxes(2, 3)

    def time_hops(self) -> np.ndarray:
        """v(t)† U_0(t) v(t + 1), with the fermions' signs."""
        vectors, links = self.vectors(), np.exp(1j * self.links[:, 0].swapaxes(0, 1))
        hopped = self._signs[0, :, 0, None] * links[..., None] * np.roll(vectors, -1, axis=0)
        return vectors.conj().swapaxes(2, 3) @ hopped

    def _space_hops(self, factor: complex, momenta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The hops along x1, forward with a factor and backward with its conjugate: spin matrices and their phases."""
        phases = factor * self._signs[1, :, 0] * np.exp(1j * momenta)
        return [(self.fermions.forward[1], phases), (self.fermions.backward[1], phases.conj())]

    def on_slices(self, site: np.ndarray) -> np.ndarray:
        """The part of D within a time slice, from that on a site. It is diagonal in modes: (L0, fields, L1, n, n)."""
        return site + sum(spin * phases[..., None, None] for spin, phases in self._space_hops(1, self.momenta))

    def _wave(self, momentum: int) -> np.ndarray:
        """v† exp(ipx) v between the kept modes, which is 1 where n − m is the momentum, and else 0."""
        numbers = self._numbers[..., : self.kept]
        return (numbers[..., :, None] - numbers[..., None, :] - momentum) % self.width == 0

    def _profile(self, width: float) -> np.ndarray:
        """Each kept mode's weight. It fades out at the last one, so it does not jump when another takes its place."""
        k = self._distance(self.momenta[..., : self.kept])
        weights = np.exp(-0.5 * self._beta * (k / width) ** 2)
        if self.kept == self.width:
            return weights
        inside = np.clip(self.kept / self._zones - k * self.width / math.pi, 0, 1)
        return weights * np.sin(math.pi / 2 * inside) ** 2

    def gamma(self, momentum: int = 0) -> np.ndarray:
        """The Γ with which τ(s, t) = Γ τ(t, s)† Γ, times a wave. Where its sign alternates in x1, it adds π."""
        if has_spinors(self.fermions):
            return _outer(GAMMA5, self._wave(momentum))
        alternates = self.fermions.signs[2, 0, 0] != self.fermions.signs[2, 0, 1]
        wave = self._wave(momentum + int(alternates) * self.width // 2)
        return _outer(self.fermions.gamma, self._signs[2, :, 0, None] * wave)

    def elemental(self, bilinear: Bilinear) -> np.ndarray:
        """The matrix Φ between the kept modes, with which the bilinear is ψ̄ Φ ψ."""
        momenta, profile = self.momenta[..., : self.kept], self._profile(bilinear.width)
        weights = profile[..., :, None] * profile[..., None, :]
        if bilinear.derivative:
            weights = weights * (np.sin(momenta)[..., :, None] + np.sin(momenta)[..., None, :]) / 2
        if bilinear.spin == "gamma5":
            spins = self.fermions.spins
            return self.gamma(bilinear.momentum) * np.tile(weights, (spins, spins))
        wave = weights * self._wave(bilinear.momentum)
        if bilinear.spin != "current":
            return _outer(_SPIN_MATRICES[bilinear.spin], wave)
        hops = self._space_hops(1j, momenta)  # the derivative of D by the links' angle, at the mean of both quarks
        return np.sum([_outer(spin, wave * (at[..., :, None] + at[..., None, :]) / 2) for spin, at in hops], axis=0)

    def elemental_slope(self, bilinear: Bilinear) -> np.ndarray:
        """The derivative of Φ by an angle that is added to all links of its slice. That moves each k, and no v."""
        above, below = copy.copy(self), copy.copy(self)
        above.momenta, below.momenta = self.momenta + _STEP, self.momenta - _STEP
        return (above.elemental(bilinear) - below.elemental(bilinear)) / (2 * _STEP)
