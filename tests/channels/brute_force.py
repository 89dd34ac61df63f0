"""Correlators of operators from dense matrices with all flavours, as a sum over all permutations.

The smearing comes from diagonalising the covariant shift on each time slice. Nothing is shared with the package but
the description of the operators.
"""

import math
from functools import cache, reduce
from itertools import permutations, product

import dense
import numpy as np
from scipy.linalg import block_diag, schur

_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[1, 0], [0, -1]]])
PAULI = dict(zip(("one", "gamma0", "gamma1", "gamma5"), _MATRICES, strict=True))


class Theory:
    """`flavours` has, for each flavour: its name, the place of its mass, its propagator, and if it is in the sea."""

    def __init__(self, links, beta, flavours, staggered=False, modes=None):
        self.links, self.beta, self.flavours, self.staggered = links, beta, flavours, staggered
        self.extent, self.width = links.shape[1:]
        self.modes, self.spins = modes or self.width, 1 if staggered else 2
        self.propagator = block_diag(*(flavour[2] for flavour in flavours))
        self.vertex, self._between = cache(self._vertex), cache(self._propagator_between)

    def _shift(self, t):
        return np.exp(1j * self.links[1, t])[:, None] * np.roll(np.eye(self.width), 1, axis=1)

    def _smearing(self, t, width):
        values, vectors = schur(self._shift(t), output="complex")
        k, zones = np.abs(np.angle(np.diag(values))), 1 + self.staggered
        k = np.minimum(k, math.pi - k) if self.staggered else k
        weights = np.exp(-self.beta * k**2 / (2 * width**2))
        if self.modes < self.width:
            weights *= np.sin(math.pi / 2 * np.clip(self.modes / zones - k * self.width / math.pi, 0, 1)) ** 2
        return (vectors * weights) @ vectors.conj().T

    def _on_slice(self, bilinear, t):
        shift, x = self._shift(t), np.arange(self.width)
        sine, cosine = (shift - shift.conj().T) / 2j, (shift + shift.conj().T) / 2
        wave = np.diag(np.exp(2j * math.pi * bilinear.momentum * x / self.width))
        if bilinear.derivative:
            wave = (sine @ wave + wave @ sine) / 2
        even, odd = ((one @ wave + wave @ one) / 2 for one in (cosine, sine))
        if self.staggered:
            matrix = (-1) ** t * (1j * even if bilinear.spin == "current" else np.diag((-1) ** x) @ wave)
        elif bilinear.spin == "current":
            matrix = np.kron(PAULI["gamma1"], even) + np.kron(np.eye(2), odd)
        else:
            matrix = np.kron(PAULI[bilinear.spin], wave)
        smearing = np.kron(np.eye(self.spins), self._smearing(t, bilinear.width))
        return smearing @ matrix @ smearing

    def _flavour_matrix(self, flavours):
        if flavours == "singlet" or isinstance(flavours, int):
            return np.diag([float(in_sea and flavours in ("singlet", mass)) for _, mass, _, in_sea in self.flavours])
        names = np.array([flavour[0] for flavour in self.flavours])
        return np.outer(names == flavours[0], names == flavours[1]) * 1.0

    def sites(self, t):
        """The rows of a time slice in the propagator of all flavours."""
        return np.arange(len(self.propagator)).reshape(-1, self.extent, self.width)[:, t].ravel()

    def _propagator_between(self, t, s):
        return self.propagator[np.ix_(self.sites(t), self.sites(s))]

    def _vertex(self, bilinear, t, adjoint=False):
        matrix = np.kron(self._flavour_matrix(bilinear.flavours), self._on_slice(bilinear, t))
        if not adjoint:
            return matrix
        if self.staggered:  # a reflection of time turns ε over, and the hop's sign makes up for its i
            return -matrix.conj().T
        gamma0 = np.kron(np.kron(np.eye(len(self.flavours)), PAULI["gamma0"]), np.eye(self.width))
        return gamma0 @ matrix.conj().T @ gamma0

    def wick(self, vertices):
        """⟨Π ψ̄ V ψ⟩ for vertices (V, t)."""
        total = 0
        steps = [[V @ self._between(t, s) for _, s in vertices] for V, t in vertices]
        for following in permutations(range(len(vertices))):
            value, left = 1, set(range(len(vertices)))
            while left:
                cycle = [left.pop()]
                while following[cycle[-1]] != cycle[0]:
                    cycle.append(following[cycle[-1]])
                    left.remove(cycle[-1])
                value *= -np.trace(reduce(np.matmul, (steps[k][following[k]] for k in cycle))) / (1 + self.staggered)
            total += value
        return total

    def correlator(self, sink, source, t, s):
        return sum(
            a.factor
            * b.factor
            * self.wick(
                [(self.vertex(one, t), t) for one in a.bilinears]
                + [(self.vertex(one, s, True), s) for one in b.bilinears]
            )
            for a, b in product(sink.terms, source.terms)
            if a.momentum == b.momentum
        )

    def entry(self, a, b, time):
        """The stored entry: real, and in the mean over all sources, both directions of time and both orders."""
        ways = product(((a, b), (b, a)), range(self.extent), {time, -time})
        return np.mean([self.correlator(*pair, (s + t) % self.extent, s).real for pair, s, t in ways])


def wilson(links, beta, masses=(0.1, 0.1), names="ud", places=(0, 0), **more):
    inverses = [np.linalg.inv(dense.wilson(links, m0)) for m0 in masses]
    in_sea = more.pop("in_sea", [True] * len(masses))
    return Theory(links, beta, list(zip(names, places, inverses, in_sea, strict=True)), **more)
