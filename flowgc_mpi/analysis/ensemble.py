"""The replicas of one ensemble, and their rows with their weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, wraps
from pathlib import Path
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from flowgc_mpi.analysis.chains import Chains, digest
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.means import plain_mean
from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.fermions.select import label
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.observables.flavours import Flavours
from flowgc_mpi.records import TunedSettings
from flowgc_mpi.tables import Series, Table, length, select, stacked
from flowgc_mpi.theory import Quarks, run_name

_LONG_ROWS, _LONG_TIMES = 50, 100

Result = TypeVar("Result")


class Replica(NamedTuple):
    path: Path
    number: int  # within its run
    definition: ChainDefinition
    settings: TunedSettings  # what the run has tuned
    steps: Table
    series: list[Series]
    intervals: tuple[int, ...] = ()  # the steps between the run's own measurements, and between its saved fields

    @property
    def label(self) -> str:
        return f"r{self.definition.seed}"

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


class Ensemble:
    """Runs that differ only in their seed and their start. `notes` name the replicas that were left out."""

    def __init__(self, replicas: list[Replica], notes: list[str]) -> None:
        self.replicas, self.definition, self.notes = replicas, replicas[0].definition, notes
        self.theory, (self.extent, self.width) = self.definition.theory, self.definition.size
        self.name = run_name(self.definition.algorithm, self.definition.size, self.theory)
        parts = [self.definition.algorithm, *(update["name"] for update in self.definition.options.get("update", ()))]
        sampler = " + ".join(part for part in dict.fromkeys(parts) if part != "none")
        self.label = f"{sampler} {self.extent}×{self.width}, {self.theory.describe()}"
        # pyerrors takes equal names for one ensemble, also when they come from separate exports. It refuses one whose
        # replicas have spacings such as 6 and 10, so runs with other intervals get other names.
        intervals = sorted({interval for replica in replicas for interval in replica.intervals if interval > 1})
        self.pyerrors_name = "_every".join([f"{self.name}_{digest(self.definition.ensemble)}", *map(str, intervals)])
        self._rows: dict[Hashable, dict[str, Table]] = {}
        self._data: dict[Hashable, tuple[Chains, Table]] = {}

    @cached_property
    def _all_long(self) -> bool:
        """Whether each replica has enough rows, and autocorrelation times, for a mean of its own."""
        tables = [replica.steps for replica in self.replicas]
        measured = [series.table for replica in self.replicas for series in replica.series]
        if min(map(length, tables + measured)) < _LONG_ROWS:
            return False
        steps = [table["step"] for table in tables]
        times = (plain_mean([t[key] for t in tables], steps).tau_int.value for key in ("charge", "plaquette"))
        return min(map(len, steps)) >= _LONG_TIMES * max(time or math.inf for time in times)

    def _tables(self, kinds: Sequence[Series]) -> dict[str, Table]:
        key = tuple(kind.key for kind in kinds)
        if key not in self._rows:
            self._rows[key] = {replica.label: replica.measured(kinds) for replica in self.replicas}
        return self._rows[key]

    def table(self, *kinds: Series) -> Table:
        """The steps of all replicas, or those at which the given kinds of series were measured."""
        return stacked(list(self._tables(kinds).values()))

    @cached_property
    def _log_mean_weight(self) -> float:
        logs = self.table()["log_weight"]
        return float(np.logaddexp.reduce(logs) - math.log(len(logs)))

    def weights(self, table: Table, signed: bool = True) -> np.ndarray:
        """The weight of each row: 1 or the sign in a chain, and w/q for a flow's samples, whose mean is then 1."""
        weights = (
            np.exp(table["log_weight"] - self._log_mean_weight) if "log_weight" in table else np.ones(length(table))
        )
        return weights * table.get("sign", 1) if signed and self.theory.has_sign else weights

    def data(self, *kinds: Series, signed: bool = True) -> Data:
        """The rows of `table`, ready for means with errors. `signed` reweights by the sign."""
        key = tuple(kind.key for kind in kinds)
        if key not in self._data:
            steps = {label: table["step"] for label, table in self._tables(kinds).items() if length(table)}
            self._data[key] = Chains(self.pyerrors_name, steps, self._all_long), self.table(*kinds)
        chains, table = self._data[key]
        return Data(chains, table, self.weights(table, signed))

    def table_of(self, chains: Chains) -> Table | None:
        """The rows that these chains have, or None if they are not rows of fields."""
        return next((table for known, table in self._data.values() if known is chains), None)

    def unweighted(self) -> Data:
        """The steps as they were drawn."""
        data = self.data()
        return data._replace(weights=np.ones(data.rows))

    @cached_property
    def series(self) -> list[Series]:
        """One example of each kind of series, the newest last."""
        every = sorted((series for replica in self.replicas for series in replica.series), key=lambda one: one.chosen)
        return sorted({series.key: series for series in every}.values(), key=lambda one: one.chosen)

    def measured_with(self, quarks: Quarks, by_user: bool = False) -> dict[str, Series]:
        """Our series that have these quarks or none, by name, or else the newest version of each of the user's.

        Of ours with several settings, that of the pion's quarks is taken, and then that with the largest settings. Of a
        channel's versions, the newest is taken.
        """
        fitting = [
            one for one in self.series if one.kind.quarks in (None, quarks) and (one.kind.code is not None) == by_user
        ]
        if not by_user:
            pion = Flavours.of(quarks, self.theory).up
            fitting.sort(key=lambda one: (one.chosen, one.kind.setting("mass") == pion, sorted(one.kind.settings)))
        return {series.kind.name: series for series in fitting}

    @property
    def valence_quarks(self) -> list[Quarks]:
        used = {series.kind.quarks for series in self.series if series.kind.quarks} - {self.definition.quarks}
        return sorted(used, key=lambda one: (one.masses, one.boundary, one.fermions == WILSON, label(one.fermions)))

    @cached_property
    def measurements(self) -> int:
        """The number of fields on which anything was measured. An import's own check does not count."""
        measured = (
            [one.table["step"] for one in replica.series if one.kind.name != "equations"] for replica in self.replicas
        )
        return sum(len(np.unique(np.concatenate(steps))) for steps in measured if steps)


def remembered(function: Callable[[Ensemble], Result]) -> Callable[[Ensemble], Result]:
    """A decorator for what the estimators, the checks and the views all ask of an ensemble."""
    known: WeakKeyDictionary[Ensemble, Result] = WeakKeyDictionary()
    return wraps(function)(lambda one: known[one] if one in known else known.setdefault(one, function(one)))
