"""Instanton hits: add n times the field of uniform flux, which changes Q by n, and test exactly.

The new charge Q + n is proposed from a Gaussian of variance s², whatever Q is. If s² is ⟨Q²⟩, nearly every hit is
accepted. A hit moves the total charge and nothing else.
"""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner
from flowgc_mpi.algorithms.regression import FEWEST_SAMPLES
from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge, wrap
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.records import TunedSettings, TuningStatistics
from flowgc_mpi.theory import Theory

_LEAST_VARIANCE = 0.3  # so that other charges are still proposed
_REACH = 40  # standard deviations, beyond which the Gaussian is zero in floating point


def instanton_field(lattice: Lattice) -> Array:
    """The patch (2, T0, T1) of the links with the flux 2π/V in every plaquette."""
    x0, x1 = lattice.coordinates()
    extent0, extent1 = lattice.size
    along0 = (x0 == extent0 - 1) * (x1 * (-2 * math.pi / extent1))
    along1 = x0 * (2 * math.pi / lattice.volume) + 0 * x1
    return lattice.backend.xp.stack([along0, along1])


def quenched_variance(beta: float, volume: int) -> float:
    """Roughly ⟨Q²⟩ of the pure gauge theory, whose plaquettes are independent."""
    return volume * min((1 + 0.5 / beta) / beta, math.pi**2 / 3) / (2 * math.pi) ** 2


class ChargeWidth(Tuner):
    """s², from a fit of the hits' Δ ln weight to −Δ(Q²)/2s². That is far more precise than the mean of Q²."""

    def __init__(self, theory: Theory, volume: int) -> None:
        quenched = quenched_variance(theory.beta, volume)
        self._largest = max(2 * quenched, _LEAST_VARIANCE)
        self._sums = np.zeros(3)
        self.variance = self._bounded(quenched / (1 + theory.flavours / 2))

    def _bounded(self, variance: float) -> float:
        """The variance, bounded and rounded, so that the rounding of ln det leaves no trace in the chain."""
        return float(f"{min(max(variance, _LEAST_VARIANCE), self._largest):.4g}")

    def draw(self, generator: np.random.Generator) -> int:
        reach = math.ceil(_REACH * math.sqrt(self.variance))
        weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * self.variance)).cumsum()
        return int(np.searchsorted(weights, (1 - generator.random()) * weights[-1])) - reach

    def add(self, change_of_square: float, change: float) -> None:
        if change_of_square and math.isfinite(change):
            self._sums += (1, change_of_square**2, -change_of_square * change)

    def adapt(self, done: int, total: int) -> None:
        count, square, product = self._sums
        if count >= FEWEST_SAMPLES and product > 0:
            self.variance = self._bounded(square / (2 * product))
        if done == total // 4:
            self._sums[:] = 0

    def settings(self) -> TunedSettings:
        return {"instanton_variance": self.variance}

    def statistics(self) -> TuningStatistics:
        return {"instanton_sums": self._sums.tolist()}

    def restore(self, settings: TunedSettings, statistics: TuningStatistics) -> None:
        self.variance = settings["instanton_variance"]
        self._sums = np.array(statistics["instanton_sums"])


def log_proposal_ratio(there: np.ndarray, back: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """ln q(−n|Q′)/q(n|Q), where `there` = Q + n and `back` = Q′ − n. Q′ is measured, and need not be Q + n."""
    return (there**2 - back**2) / (2 * variance)


class Instantons(Algorithm):
    """`count` hits."""

    tests = ("instanton",)

    def __init__(self, lattice: Lattice, theory: Theory, count: int, replicas: int) -> None:
        self.lattice = lattice
        self.theory = theory
        self.count = count
        self.field = instanton_field(lattice)
        self.widths = [ChargeWidth(theory, lattice.volume) for _ in range(replicas)]

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.widths[replica]]

    def step(self, state: State, step: Step) -> State:
        lattice = self.lattice
        generators = step.generators(Purpose.INSTANTON)
        variance = np.array([width.variance for width in self.widths])
        plaquette, charge = plaquette_and_charge(lattice, state.links)
        for _ in range(self.count):
            n = (
                np.array([width.draw(generator) for width, generator in zip(self.widths, generators, strict=True)])
                - charge
            )
            links = wrap(state.links + lattice.backend.xp.asarray(n[:, None, None, None]) * self.field)
            new = State(links, step.determinants(links))
            new_plaquette, new_charge = plaquette_and_charge(lattice, links)
            change = self.theory.log_weight((new_plaquette - plaquette) * lattice.volume, new.log_det - state.log_det)
            for replica in np.flatnonzero(step.tuning):
                self.widths[replica].add(new_charge[replica] ** 2 - charge[replica] ** 2, change[replica])
            change = change + log_proposal_ratio(charge + n, new_charge - n, variance)
            accept = step.tally.test_global("instanton", change, generators)
            state = state.after_test(lattice, accept, new)
            plaquette, charge = np.where(accept, new_plaquette, plaquette), np.where(accept, new_charge, charge)
        return state
