"""The replicas of one ensemble, and what has been estimated from them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.estimates import Estimate, Mean, estimate
from flowgc_mpi.tables import Series, Table, length, select
from flowgc_mpi.theory import Theory, run_name

_PER_REPLICA = ("seed", "thermalize", "start", "index", "time_axis")


class Replica(NamedTuple):
    path: Path
    parameters: dict[str, Any]
    settings: dict[str, Any]
    steps: Table
    series: list[Series]

    def measured(self, wanted: Sequence[Series]) -> Table:
        """The rows of the history at which all the wanted kinds of series were measured, with their columns."""
        tables = {series.key: series.table for series in self.series}
        table = self.steps
        for kind in wanted:
            if kind.key not in tables:
                return {}
            _, here, there = np.intersect1d(table["step"], tables[kind.key]["step"], True, return_indices=True)
            table = select(table, here) | select(tables[kind.key], there)
        return table


def _ones(table: Table) -> np.ndarray:
    return np.ones(len(table["step"]))


class Ensemble:
    """Runs that differ only in their seed and their start. `observables` collects what is estimated, for export."""

    def __init__(self, replicas: list[Replica], notes: list[str]) -> None:
        self.replicas, self.parameters, self.notes = replicas, replicas[0].parameters, notes
        self.theory = Theory.stored(self.parameters)
        self.extent, self.width = self.parameters["size"]
        self.name = run_name(self.parameters["algorithm"], self.parameters["size"], self.theory)
        self.label = f"{self.parameters['algorithm']} {self.extent}×{self.width}, {self.theory.describe()}"
        # pyerrors takes equal names for the same chain, also when they come from separate exports.
        self.pyerrors_name = f"{self.name}_{_digest(ensemble_key(self.parameters))}"
        self.observables: dict[str, Mean] = {}

    def data(self, *kinds: Series, signed: bool = True) -> Data:
        """The steps, or those at which the given kinds of series were measured. `signed` reweights by the sign."""
        tables = {f"r{replica.parameters['seed']}": replica.measured(kinds) for replica in self.replicas}
        weight = (lambda table: 1.0 * table["sign"]) if signed and self.theory.has_sign else _ones
        return Data(self.pyerrors_name, {label: table for label, table in tables.items() if length(table)}, weight)

    def kinds(self) -> list[Series]:
        """One example of each kind of series, the newest last."""
        every = sorted((series for replica in self.replicas for series in replica.series), key=lambda one: one.chosen)
        return sorted({series.key: series for series in every}.values(), key=lambda one: one.chosen)

    def report(self, key: str, mean: Mean) -> Estimate:
        if mean.obs is not None:
            self.observables[key] = mean
        return estimate(mean)


def ensemble_key(parameters: dict[str, Any]) -> str:
    """Equal for the replicas of one ensemble."""
    return json.dumps({name: value for name, value in parameters.items() if name not in _PER_REPLICA}, sort_keys=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]
