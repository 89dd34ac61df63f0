"""The equations of motion of Schwinger and Dyson: quantities whose mean is 0 in the stated theory.

For a periodic function h of the plaquette angle, and with G the curl of the force ∇ ln w, each momentum p ≠ 0 has

    x(p) = Re[h(p)* G(p)] / (V p̂²) + the lattice's mean of h′,        p̂² = Σ 4 sin²(p_μ/2).

The columns have an axis for h = sin θ_P and h = sin 2θ_P. docs/equations.md derives this.

    equations        the mean of x over each of four shells of p̂²
    flux_equations   x at the momenta (2πk/L0, 0), for k = 0 … L0/2; it is 0 at k = 0
    equation_pulls   `equations` of sin θ_P, over the scatter that this one field's own momenta show
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.lattice.gauge import plaquette_angles
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table
from flowgc_mpi.theory import Theory


class Shells(NamedTuple):
    """Arrays over the momenta of `rfft2`, in one row. The last two have a column for each shell, which may be empty."""

    squares: np.ndarray  # p̂²
    mean: np.ndarray  # takes x(p) to its mean over the shell
    variance: np.ndarray  # takes the variances of x(p) to that of the mean, if only p and −p are correlated


@lru_cache(2)
def shells_of(size: Pair, beta: float) -> Shells:
    """Quarks screen the momenta below about g = 1/√β, so those have a shell of their own."""
    first, second = (4 * np.sin(math.pi * np.arange(extent) / extent) ** 2 for extent in size)
    k = np.arange(size[1] // 2 + 1)
    squares = (first[:, None] + second[k]).ravel()
    copies = np.tile(np.where(2 * k % size[1] == 0, 1, 2), size[0])[:, None]  # rfft2 leaves out −p
    lowest = min(1.5 / beta, 1.0)
    shell = np.searchsorted([lowest, 2 * math.sqrt(lowest), 4], squares.round(9), side="right")
    kernel = (squares / (squares + 1 / beta))[:, None] * (shell[:, None] == np.arange(4))
    kernel /= np.maximum((copies * kernel).sum(axis=0), 1e-300)
    return Shells(squares, copies * kernel, 2 * copies * kernel**2)


def quark_force(fields: Fields, sea: Theory) -> Array:
    """The quarks' part of ∇ ln|w|, (fields, 2, T0, T1). It shares a measurement's factorisations."""
    known = fields.operators if fields.quarks == sea.quarks else []
    force = 0 * fields.links
    for place, (m0, power) in enumerate(zip(sea.operators.masses, sea.powers, strict=True)):
        operator = (
            known[place]
            if place < len(known)
            else Factorisation(fields.lattice, fields.links, m0, fermions=sea.fermions)
        )
        force += power * operator.locals.force
    return force


def equations_of(angles: np.ndarray, quark_curl: np.ndarray, beta: float) -> Table:
    """The columns for whole fields (fields, L0, L1) of θ_P and of the curl of the quarks' force."""
    count, extent, width = angles.shape
    shells, sine, cosine = shells_of((extent, width), beta), np.sin(angles), np.cos(angles)
    waves = np.fft.rfft2(np.stack([sine, 2 * sine * cosine, quark_curl], axis=1)).reshape(count, 3, -1)
    force = waves[:, 2:] / np.where(shells.squares > 0, shells.squares, np.inf) - beta * waves[:, :1]  # G/p̂²
    slopes = np.stack([cosine.mean(axis=(1, 2)), 4 * (cosine**2).mean(axis=(1, 2)) - 2], axis=1)
    x = (waves[:, :2].conj() * force).real / (extent * width) + slopes[..., None]
    x[..., 0] = 0
    means = np.array([own @ shells.mean for own in x])  # one by one, so that no rounding depends on the batch
    variances = np.array([own**2 @ shells.variance for own in x[:, 0]])
    variances += cosine.var(axis=(1, 2))[:, None] / (extent * width)
    return {
        "equations": means,
        "flux_equations": x.reshape(count, 2, extent, -1)[:, :, : extent // 2 + 1, 0].copy(),
        "equation_pulls": means[:, 0] / np.sqrt(np.maximum(variances, 1e-300)),
    }


class Equations(Observable):
    """The equations belong to the sea. A field that is measured in windows has its own, local equation."""

    name = "equations"
    uses_quarks = False

    def is_wanted(self) -> bool:
        return self.options.equations and self.request.sea is not None and not self.request.window

    def measure(self, fields: Fields) -> Table:
        assert self.request.sea
        lattice = fields.lattice
        curl = plaquette_angles(lattice, quark_force(fields, self.request.sea))[:, 0]
        whole = lattice.gather(lattice.backend.xp.stack([fields.angles, curl], axis=1))
        return equations_of(whole[:, 0], whole[:, 1], self.request.sea.beta) if lattice.comm.is_root else {}
