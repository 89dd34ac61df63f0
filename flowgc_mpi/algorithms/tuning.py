"""The coefficients of the levels, and the least squares that tune them during thermalisation."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm
from flowgc_mpi.backend.base import Array
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.lattice.distributed import Lattice

# The hopping expansion of (det D)² shifts the gauge coupling by about this much.
BETA_SHIFT = 0.28
_FEWEST_SAMPLES = 10


class Coefficients(NamedTuple):
    """F1 = c11·g, F2 = c21·g + c22·b and F3 = c31·g + c32·b + c33·e. Any values give an exact chain."""

    c11: float
    c21: float
    c22: float
    c31: float
    c32: float
    c33: float

    @classmethod
    def initial(cls, beta: float) -> Coefficients:
        return cls(round(beta + BETA_SHIFT, 10), beta, 2.6, beta, 0.0, 2.0)


class Regression:
    """Sums for linear fits among a few variables, of which each rank sees its own samples."""

    def __init__(self, lattice: Lattice, variables: int) -> None:
        self._lattice = lattice
        self._pending: list[Array] = []
        self.gram = np.zeros((variables + 1, variables + 1))

    def add(self, *variables: Array) -> None:
        """Samples (n,) of each variable, on the device."""
        xp = self._lattice.backend.xp
        self._pending.append(xp.stack([xp.ones_like(variables[0]), *variables]))

    def add_global(self, *variables: float) -> None:
        """One sample that every rank knows."""
        self.gram += np.outer((1, *variables), (1, *variables))

    def collect(self) -> None:
        """Bring the samples of all ranks into `gram`. Collective."""
        backend, local = self._lattice.backend, np.zeros_like(self.gram)
        if self._pending:
            samples = backend.xp.concatenate(self._pending, axis=1)
            local, self._pending = backend.to_host(samples @ samples.T), []
        self.gram += self._lattice.comm.sum(local)

    def fit(self, weights: Sequence[float], prior: Sequence[float], width: float) -> list[float]:
        """Fit Σ weights·variables on all variables but the last.

        A Gaussian prior of the given width steadies a fit to few samples. The result is rounded, so that the order of
        the sums, and with it the rank count, leaves no trace in the chain.
        """
        count = self.gram[0, 0]
        if count < _FEWEST_SAMPLES:
            return list(prior)
        covariance = self.gram[1:, 1:] - np.outer(self.gram[0, 1:], self.gram[0, 1:]) / count
        miss = np.array(weights) - (*prior, 0.0)
        among, towards = covariance[:-1, :-1], covariance[:-1] @ miss
        residual = miss @ covariance @ miss - towards @ np.linalg.lstsq(among, towards)[0]
        ridge = max(residual, 0.0) / (count - len(prior) - 1) / width**2
        step = np.linalg.lstsq(among + ridge * np.eye(len(prior)), towards)[0]
        return [round(float(value), 4) for value in np.array(prior) + step]


class FilteredAlgorithm(Algorithm):
    """An algorithm whose inner levels have coefficients.

    The first quarter of the thermalisation is left out of the fits. They are made at the end of each later quarter.
    """

    tuned: tuple[str, ...] = ("c11",)

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        m0: float,
        coefficients: Coefficients,
        fits: Sequence[int],
        flow: Flow | None = None,
    ) -> None:
        """`fits` gives the number of variables in each regression. The flow is told each new c11."""
        self.lattice, self.beta, self.m0, self._flow = lattice, beta, m0, flow
        self.regressions = [Regression(lattice, variables) for variables in fits]
        self.use(coefficients)

    @abstractmethod
    def fitted(self) -> Coefficients:
        """The coefficients that the regressions give."""

    def use(self, coefficients: Coefficients) -> None:
        self.c = coefficients
        if self._flow is not None:
            self._flow.retarget(coefficients.c11)

    def shifted_coupling(self) -> Coefficients:
        """c11 from a regression of (Δg, Δ ln det D), for an algorithm with no levels in between."""
        (c11,) = self.regressions[0].fit((self.beta, 2.0), (self.beta + BETA_SHIFT,), 0.3)
        return self.c._replace(c11=c11)

    def adapt(self, done: int, total: int) -> None:
        for regression in self.regressions:
            regression.collect()
            if done == total // 4:
                regression.gram[:] = 0
        if done in (total // 2, 3 * total // 4, total) and any(
            r.gram[0, 0] >= _FEWEST_SAMPLES for r in self.regressions
        ):
            self.use(self.fitted())

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self.c, name) for name in self.tuned} | super().settings()

    def statistics(self) -> dict[str, Any]:
        return {"regressions": [regression.gram.tolist() for regression in self.regressions]} | super().statistics()

    def restore(self, settings: dict[str, Any], statistics: dict[str, Any]) -> None:
        super().restore(settings, statistics)
        self.use(self.c._replace(**{name: settings[name] for name in self.tuned}))
        for regression, gram in zip(self.regressions, statistics["regressions"], strict=True):
            regression.gram = np.array(gram)
