"""Weighted means over the rows of several replicas. All reweighting goes through `Data.weights`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.chains import Chains
from flowgc_mpi.analysis.means import Mean, ratio_of
from flowgc_mpi.tables import Table


class Data(NamedTuple):
    """The rows of all replicas in turn, and the weight of each. What a replica lacks is NaN, and is left out."""

    chains: Chains
    table: Table
    weights: np.ndarray
    has_errors: bool = True  # not if too few rows have a weight

    @property
    def rows(self) -> int:
        return len(self.weights)

    def reweighted(self, factors: np.ndarray) -> Data:
        return self._replace(weights=self.weights * factors)

    def mean(self, values: str | np.ndarray) -> Mean:
        """The mean of a column, or of one real number for each row."""
        with np.errstate(invalid="ignore"):
            tops = (self.table[values] if isinstance(values, str) else values) * self.weights
        mean = ratio_of(self.chains, tops, self.weights)
        return mean if self.has_errors else Mean(mean.value)

    def by_replica(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.chains.lengths)[:-1])
