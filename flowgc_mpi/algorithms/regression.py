"""Least squares from running sums, which a checkpoint can store."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice

FEWEST_SAMPLES = 10


def products(*variables: Sequence[float] | np.ndarray) -> np.ndarray:
    """The sums of products of (1, *variables) over some samples."""
    samples = np.array([np.ones(len(variables[0])), *variables])
    return samples @ samples.T


def products_of_ranks(lattice: Lattice, batches: Sequence[Sequence[Array]]) -> np.ndarray:
    """`products` for each replica, from batches of variables (R, n) of which each rank has its own. Collective."""
    xp = lattice.backend.xp
    samples = xp.concatenate([xp.stack([xp.ones_like(batch[0]), *batch], axis=1) for batch in batches], axis=2)
    return lattice.comm.sum(lattice.backend.to_host(samples @ samples.swapaxes(1, 2)))


class Regression:
    """Linear fits among a few variables. Add their `products` to `gram`."""

    def __init__(self, variables: int) -> None:
        self.gram = np.zeros((variables + 1, variables + 1))

    @property
    def count(self) -> float:
        return self.gram[0, 0]

    def fit(self, weights: Sequence[float], prior: Sequence[float], width: float) -> list[float]:
        """Fit Σ weights·variables on all variables but the last.

        A Gaussian prior of the given width steadies a fit to few samples. The result is rounded, so that the order of
        the sums, and with it the rank count, leaves no trace in the chain.
        """
        if self.count < FEWEST_SAMPLES:
            return list(prior)
        covariance = self.gram[1:, 1:] - np.outer(self.gram[0, 1:], self.gram[0, 1:]) / self.count
        miss = np.array(weights) - (*prior, 0.0)
        among, towards = covariance[:-1, :-1], covariance[:-1] @ miss
        residual = miss @ covariance @ miss - towards @ np.linalg.lstsq(among, towards)[0]
        ridge = max(residual, 0.0) / (self.count - len(prior) - 1) / width**2
        step = np.linalg.lstsq(among + ridge * np.eye(len(prior)), towards)[0]
        return [round(float(value), 4) for value in np.array(prior) + step]
