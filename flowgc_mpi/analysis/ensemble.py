"""The replicas of one ensemble, as they are read from run folders, and means over them."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis.estimates import Estimate, Mean, Samples, estimate, mean_of
from flowgc_mpi.errors import InputError
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage.replicas import chain_folders, stored_chains
from flowgc_mpi.tables import Series, Table, length, select
from flowgc_mpi.theory import Theory, run_name

_PER_REPLICA = ("seed", "thermalize", "start", "index", "time_axis")

Column = Callable[[Table], np.ndarray]


class Replica(NamedTuple):
    path: Path
    parameters: dict[str, Any]
    settings: dict[str, Any]
    steps: Table
    series: list[Series]

    def measured(self, wanted: Sequence[Series]) -> Table:
        """The rows of the history at which all the wanted kinds of series were measured, with their columns."""
        own = {series.key: series.table for series in self.series}
        table = self.steps
        for kind in wanted:
            if kind.key not in own:
                return {}
            _, here, there = np.intersect1d(table["step"], own[kind.key]["step"], True, return_indices=True)
            table = select(table, here) | select(own[kind.key], there)
        return table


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


def _ones(table: Table) -> np.ndarray:
    return np.ones(len(table["step"]))


class Ensemble:
    """Runs that differ only in their seed and their start. `observables` collects what is estimated, for export."""

    def __init__(self, replicas: list[Replica], notes: list[str]) -> None:
        self.replicas, self.parameters, self.notes = replicas, replicas[0].parameters, notes
        self.theory, (self.extent, self.width) = Theory.stored(self.parameters), self.parameters["size"]
        self.name = run_name(self.parameters["algorithm"], self.parameters["size"], self.theory)
        self.label = f"{self.parameters['algorithm']} {self.extent}×{self.width}, {self.theory.describe()}"
        # pyerrors takes equal names for the same chain, also when they come from separate exports.
        self.pyerrors_name = f"{self.name}_{_digest(_ensemble_key(self.parameters))}"
        self.observables: dict[str, Mean] = {}

    def data(self, *kinds: Series, signed: bool = True) -> Data:
        """The steps, or those at which the given kinds of series were measured. `signed` reweights by the sign."""
        tables = {f"r{own.parameters['seed']}": own.measured(kinds) for own in self.replicas}
        weight = (lambda table: 1.0 * table["sign"]) if signed and self.theory.has_sign else _ones
        return Data(self.pyerrors_name, {label: table for label, table in tables.items() if length(table)}, weight)

    def kinds(self) -> list[Series]:
        """One example of each kind of series, the newest last."""
        return list({series.key: series for own in self.replicas for series in own.series}.values())

    def report(self, key: str, mean: Mean) -> Estimate:
        if mean.obs is not None:
            self.observables[key] = mean
        return estimate(mean)


def _ensemble_key(parameters: dict[str, Any]) -> str:
    return json.dumps({name: value for name, value in parameters.items() if name not in _PER_REPLICA}, sort_keys=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def _read_replicas(path: Path, discard: int) -> tuple[list[Replica], int]:
    """Those that have steps left, and how many have none."""
    replicas = []
    for chain in stored_chains(path):
        history, series = chain.history, chain.series
        if history.last_step > discard:
            kept = [one._replace(table=select(one.table, one.table["step"] > discard)) for one in series]
            steps = select(history.steps, slice(discard, None))
            measured = [one for one in kept if length(one.table)]
            replicas.append(Replica(chain.folder.path, history.parameters, history.settings, steps, measured))
    if not replicas:
        raise InputError(f"{path} has no production steps " + (f"after step {discard}" if discard else "yet"))
    return replicas, len(chain_folders(path)) - len(replicas)


def read_ensembles(runs: Sequence[str | os.PathLike[str]], discard: int = 0) -> list[Ensemble]:
    """Read run folders, and group the replicas."""
    if not runs or discard < 0:
        raise InputError("discard must not be negative" if runs else "give at least one run folder")
    groups: dict[str, tuple[dict[int, Replica], list[str]]] = {}
    for path in map(path_of, runs):
        replicas, empty = _read_replicas(path, discard)
        for replica in replicas:
            by_seed, notes = groups.setdefault(_ensemble_key(replica.parameters), ({}, []))
            if other := by_seed.get(replica.parameters["seed"]):
                raise InputError(
                    f"{other.path} and {replica.path} have the same seed, so they are not independent replicas"
                )
            by_seed[replica.parameters["seed"]] = replica
        if empty:
            notes.append(f"{empty} replicas of {path} have no steps to analyse, and are left out")
    ensembles = [Ensemble(list(by_seed.values()), notes) for by_seed, notes in groups.values()]
    names = [ensemble.name for ensemble in ensembles]
    for number, ensemble in enumerate(ensembles, 1):
        if names.count(ensemble.name) > 1:
            ensemble.name += f"_{number}"
            ensemble.label += f" ({ensemble.replicas[0].path.name})"
    return ensembles
