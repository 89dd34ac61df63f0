"""Weighted means over the rows of several replicas."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.estimates import Mean, Samples, mean_of
from flowgc_mpi.tables import Table, length

Column = Callable[[Table], np.ndarray]


class Data(NamedTuple):
    """A table for each replica, and the weight of its rows."""

    name: str
    tables: dict[str, Table]
    weight: Column

    @property
    def rows(self) -> int:
        return sum(map(length, self.tables.values()))

    def has(self, column: str) -> bool:
        return any(column in table for table in self.tables.values())

    def only_with(self, column: str) -> Data:
        return self._replace(tables={label: table for label, table in self.tables.items() if column in table})

    def with_columns(self, make: Callable[[Table], Table]) -> Data:
        return self._replace(tables={label: table | make(table) for label, table in self.tables.items()})

    def reweighted(self, factor: Column) -> Data:
        return self._replace(weight=lambda table: self.weight(table) * factor(table))

    def ratio(self, top: Column) -> Mean:
        """Σ top / Σ weight. Rows in which `top` is not finite are left out."""
        parts = []
        for label, table in self.tables.items():
            values = np.asarray(top(table), float)
            known = np.flatnonzero(np.isfinite(values))
            parts.append(Samples(label, table["step"][known], values[known], self.weight(table)[known]))
        return mean_of(self.name, parts)

    def mean(self, column: str | Column) -> Mean:
        if isinstance(column, str):
            return self.only_with(column).mean(lambda table: table[column])

        def weighted(table: Table) -> np.ndarray:
            values = column(table)
            with np.errstate(invalid="ignore"):
                return values * self.weight(table)[: len(values)]

        return self.ratio(weighted)
