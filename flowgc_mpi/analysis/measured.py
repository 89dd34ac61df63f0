"""Estimates of all that is measured now and then: loops, mesons, valence quarks and users' observables."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.mesons import Mesons, Ranges, Source
from flowgc_mpi.observables.base import Quarks
from flowgc_mpi.tables import Series
from flowgc_mpi.theory import measured_masses


class Kinds:
    """The series of an ensemble that were measured with one set of quarks, or with none, by name.

    Of a user's function that was edited, the version that was measured last is taken.
    """

    def __init__(self, ensemble: Ensemble, quarks: dict[str, Any]) -> None:
        self.quarks, self._ensemble = quarks, ensemble
        fitting = [
            kind
            for kind in ensemble.kinds()
            if all(kind.settings.get(key, value) == value for key, value in quarks.items())
        ]
        self.ours = {kind.name: kind for kind in fitting if "code" not in kind.settings}
        self._versions = [kind for kind in fitting if "code" in kind.settings]
        self.own = {kind.name: kind for kind in self._versions}

    def warnings(self) -> Iterator[str]:
        for name, kind in self.own.items():
            data = self._ensemble.data(kind)
            older = [old for old in self._versions if old.name == name and old is not kind]
            if missing := sum(self._ensemble.data(old).rows - self._ensemble.data(old, kind).rows for old in older):
                yield (
                    f"the observable {name} was edited, and {missing} values of its earlier versions are left out. "
                    "flowgc measure with --observe measures the saved fields anew"
                )
            tables = data.tables.values()
            if bad := sum(
                np.count_nonzero(~np.isfinite(t["value"]).reshape(len(t["step"]), -1).all(axis=1)) for t in tables
            ):
                yield f"{bad} values of the observable {name} are not finite, and are left out, which may bias it"


def sea_and_valence(ensemble: Ensemble) -> tuple[Kinds, list[Kinds]]:
    sea = Quarks(measured_masses(ensemble.parameters)).settings
    used = {json.dumps({key: kind.settings[key] for key in sea}) for kind in ensemble.kinds() if "m0" in kind.settings}
    others = sorted((json.loads(text) for text in used - {json.dumps(sea)}), key=lambda quarks: tuple(quarks.values()))
    return Kinds(ensemble, sea), [Kinds(ensemble, quarks) for quarks in others]


def _entries(ensemble: Ensemble, key: str, data: Data, column: str, index: tuple[int, ...] = ()) -> Any:
    """An estimate for a number, and nested lists of them for an array. That of a complex number has `imag` too."""
    example = next(iter(data.tables.values()))[column]
    if len(index) < example.ndim - 1:
        return [
            _entries(ensemble, f"{key}_{k}", data, column, (*index, k)) for k in range(example.shape[len(index) + 1])
        ]
    result = ensemble.report(key, data.mean(lambda table: table[column].T[index[::-1]].real))
    if any(table[column].dtype.kind == "c" for table in data.tables.values()):
        result["imag"] = ensemble.report(f"{key}_imag", data.mean(lambda table: table[column].T[index[::-1]].imag))
    return result


def own_observables(ensemble: Ensemble, source: Source, kinds: dict[str, Series], prefix: str) -> dict[str, Any]:
    return {
        name: _entries(ensemble, f"{prefix}observables.{name}", source(kind), "value") for name, kind in kinds.items()
    }


def _gauge_loops(ensemble: Ensemble, kinds: dict[str, Series]) -> dict[str, Any]:
    results = {}
    if "wilson_loops" in kinds:
        data = ensemble.data(kinds["wilson_loops"])
        side = kinds["wilson_loops"].table["wilson_loops"].shape[1]
        results["wilson_loops"] = {
            f"{t + 1}x{r + 1}": _entries(ensemble, f"wilson_loop_{t + 1}x{r + 1}", data, "wilson_loops", (t, r))
            for t, r in np.ndindex(side, side)
        }
    if "polyakov_loop" in kinds:
        results["polyakov_loop"] = _entries(
            ensemble, "polyakov_loop", ensemble.data(kinds["polyakov_loop"]), "polyakov_loop"
        )
    return results


def _quark_results(ensemble: Ensemble, kinds: Kinds, ranges: Ranges, prefix: str) -> dict[str, Any]:
    mesons = Mesons(ensemble, ensemble.data, kinds.ours, ranges, prefix)
    mesons.pion()
    mesons.condensate()
    mesons.other_channels()
    if not prefix:
        mesons.singlet()
        mesons.gauge_singlet()
    return mesons.results | {"observables": own_observables(ensemble, ensemble.data, kinds.own, prefix)}


def valence_prefix(quarks: dict[str, Any]) -> str:
    boundary = "_periodic" if quarks["boundary"] == "periodic" else ""
    return f"valence_{'_'.join(map(repr, quarks['m0']))}{boundary}."


def measured_results(ensemble: Ensemble, sea: Kinds, valence: list[Kinds], ranges: Ranges) -> dict[str, Any]:
    results = _quark_results(ensemble, sea, ranges, "") | _gauge_loops(ensemble, sea.ours)
    if "correlators" in sea.ours:
        tables = ensemble.data(sea.ours["correlators"]).tables.values()
        counts = np.concatenate([table.get("sources", [np.nan]) for table in tables])
        results["sources"] = [None if np.isnan(count) else int(count) for count in np.unique(counts)]
    results["valence"] = [
        {"m0": next(iter(kinds.quarks["m0"]), None), "boundary": kinds.quarks["boundary"]}
        | _quark_results(ensemble, kinds, ranges, valence_prefix(kinds.quarks))
        for kinds in valence
    ]
    return results
