"""The replicas of one ensemble, and what has been estimated from them."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis.chains import Chains, digest
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.means import Estimate, Mean, estimate, plain_mean
from flowgc_mpi.tables import Series, Table, length, select, stacked
from flowgc_mpi.theory import Theory, run_name

_PER_REPLICA = ("seed", "thermalize", "start", "index", "time_axis")
_OF_THE_CHAIN = ("short run", "frozen charge")
_LONG_ROWS, _LONG_TIMES = 50, 100


class Replica(NamedTuple):
    path: Path
    number: int  # within its run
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


class Doubt(NamedTuple):
    """A reason not to trust the estimates of these `keys`, or any estimate if that is None.

    `kind` goes into the summary's `doubts`, and `text` into its `warnings`. A doubt about a minor entry, such as
    a rare sector, has no text.
    """

    kind: str
    text: str
    keys: Collection[str] | None = None


class Ensemble:
    """Runs that differ only in their seed and their start.

    `report` collects what is estimated in `means` and `estimates`, by the names that the exports use.
    """

    def __init__(self, replicas: list[Replica], notes: list[str]) -> None:
        self.replicas, self.parameters, self.notes = replicas, replicas[0].parameters, notes
        self.theory = Theory.stored(self.parameters)
        self.is_sampled = "log_q" in self.parameters  # by a flow, and not by a Markov chain
        self.extent, self.width = self.parameters["size"]
        self.name = run_name(self.parameters["algorithm"], self.parameters["size"], self.theory)
        parts = [self.parameters["algorithm"], *(update["name"] for update in self.parameters.get("update", ()))]
        sampler = " + ".join(part for part in dict.fromkeys(parts) if part != "none")
        self.label = f"{sampler} {self.extent}×{self.width}, {self.theory.describe()}"
        # pyerrors takes equal names for the same chain, also when they come from separate exports.
        self.pyerrors_name = f"{self.name}_{digest(ensemble_key(self.parameters))}"
        self.means: dict[str, Mean] = {}
        self.estimates: dict[str, Estimate] = {}
        self.doubts: list[Doubt] = []
        self.translated: set[str] = set()  # the estimates whose errors come from translations
        self._rows: dict[tuple[str, ...], dict[str, Table]] = {}
        self._data: dict[tuple[str, ...], tuple[Chains, Table]] = {}

    @cached_property
    def _all_long(self) -> bool:
        """Whether each replica has enough rows, and autocorrelation times, for a mean of its own."""
        tables = [replica.steps for replica in self.replicas]
        measured = [series.table for replica in self.replicas for series in replica.series]
        if min(map(length, tables + measured)) < _LONG_ROWS:
            return False
        steps = [table["step"] for table in tables]
        times = (estimate(plain_mean([t[key] for t in tables], steps))["tau_int"] for key in ("charge", "plaquette"))
        return min(map(len, steps)) >= _LONG_TIMES * max(time or math.inf for time in times)

    def _tables(self, kinds: Sequence[Series]) -> dict[str, Table]:
        key = tuple(kind.key for kind in kinds)
        if key not in self._rows:
            self._rows[key] = {f"r{replica.parameters['seed']}": replica.measured(kinds) for replica in self.replicas}
        return self._rows[key]

    def table(self, *kinds: Series) -> Table:
        """The steps of all replicas, or those at which the given kinds of series were measured."""
        return stacked(list(self._tables(kinds).values()))

    @cached_property
    def _log_mean_weight(self) -> float:
        logs = self.table()["log_weight"]
        return float(np.logaddexp.reduce(logs) - math.log(len(logs)))

    def weights(self, table: Table, signed: bool = True) -> np.ndarray:
        """Those of a flow's samples are w/q, with a mean of 1 over all steps. Those of a chain are 1 or the sign."""
        weights = (
            np.exp(table["log_weight"] - self._log_mean_weight) if "log_weight" in table else np.ones(length(table))
        )
        return weights * table.get("sign", 1) if signed and self.theory.has_sign else weights

    def data(self, *kinds: Series, signed: bool = True) -> Data:
        """That table, ready for means with errors. `signed` reweights by the sign."""
        key = tuple(kind.key for kind in kinds)
        if key not in self._data:
            steps = {label: table["step"] for label, table in self._tables(kinds).items() if length(table)}
            self._data[key] = Chains(self.pyerrors_name, steps, self._all_long), self.table(*kinds)
        chains, table = self._data[key]
        return Data(chains, table, self.weights(table, signed))

    def unweighted(self) -> Data:
        """The steps as they were drawn."""
        data = self.data()
        return data._replace(weights=np.ones(data.rows))

    def kinds(self) -> list[Series]:
        """One example of each kind of series, the newest last."""
        every = sorted((series for replica in self.replicas for series in replica.series), key=lambda one: one.chosen)
        return sorted({series.key: series for series in every}.values(), key=lambda one: one.chosen)

    def report(self, key: str, mean: Mean) -> Estimate:
        while key in self.means:  # a user's x_0 beside the first element of x
            key += "'"
        self.means[key], self.estimates[key] = mean, estimate(mean)
        return self.estimates[key]

    def keys_of(self, name: str) -> set[str]:
        """Of an observable with all its elements and parts, also in the sectors and at θ."""
        pattern = re.compile(rf"(theta\.|sector_\d+\.)?{re.escape(name)}(_\d+)*(_odd)?(_imag)?")
        return set(filter(pattern.fullmatch, self.estimates))

    def doubts_about(self, key: str) -> list[str]:
        def concerns(doubt: Doubt) -> bool:
            if doubt.keys is None:
                return not (key in self.translated and doubt.kind in _OF_THE_CHAIN)
            return key in doubt.keys

        return list(dict.fromkeys(doubt.kind for doubt in filter(concerns, self.doubts)))


class Analysis(NamedTuple):
    ensemble: Ensemble
    summary: dict[str, Any]  # JSON values


def ensemble_key(parameters: dict[str, Any]) -> str:
    """Equal for the replicas of one ensemble."""
    return json.dumps({name: value for name, value in parameters.items() if name not in _PER_REPLICA}, sort_keys=True)
