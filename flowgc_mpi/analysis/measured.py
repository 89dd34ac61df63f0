"""Estimates of all that is measured now and then: loops, mesons, valence quarks and users' observables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimators.correlators import Mesons, Ranges
from flowgc_mpi.analysis.kinds import Kinds
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.tables import Series


def moduli(eigenvalues: np.ndarray) -> np.ndarray:
    """Of each field, from the smallest up. The signs of eigenvalues change from field to field."""
    return np.sort(abs(eigenvalues), axis=1)


def entries(ensemble: Ensemble, key: str, values: np.ndarray, mean: Callable[[np.ndarray], Mean]) -> Any:
    """An estimate if each row is a number, and nested lists of them for arrays. A complex one has `imag` too."""
    if values.ndim > 1:
        return [entries(ensemble, f"{key}_{k}", values[:, k], mean) for k in range(values.shape[1])]
    result = ensemble.report(key, mean(values.real))
    if np.iscomplexobj(values):
        result["imag"] = ensemble.report(f"{key}_imag", mean(values.imag))
    return result


def _column(ensemble: Ensemble, key: str, data: Data, column: str) -> Any:
    return entries(ensemble, key, data.table[column], data.mean)


def _gauge_loops(ensemble: Ensemble, kinds: dict[str, Series]) -> dict[str, Any]:
    results = {}
    if "wilson_loops" in kinds:
        data = ensemble.data(kinds["wilson_loops"])
        loops = data.table["wilson_loops"]
        results["wilson_loops"] = {
            f"{t + 1}x{r + 1}": ensemble.report(f"wilson_loop_{t + 1}x{r + 1}", data.mean(loops[:, t, r]))
            for t, r in np.ndindex(loops.shape[1:])
        }
    if "polyakov_loop" in kinds:
        data = ensemble.data(kinds["polyakov_loop"])
        results["polyakov_loop"] = _column(ensemble, "polyakov_loop", data, "polyakov_loop")
    return results


def _overlap_index(ensemble: Ensemble, kind: Series) -> dict[str, Any]:
    """How often the index differs from Q is a property of the fields, and so is not reweighted by the sign."""
    data, chain = ensemble.data(kind), ensemble.data(kind, signed=False)
    means = {
        "index_squared": data.mean(data.table["overlap_index"] ** 2),
        "index_differs": chain.mean(1.0 * (chain.table["index_less_charge"] != 0)),
    }
    return {key: ensemble.report(key, mean) for key, mean in means.items()}


def _with_quarks(ensemble: Ensemble, kinds: Kinds, ranges: Ranges, prefix: str) -> Mesons:
    mesons = Mesons(ensemble, ensemble.data, kinds, ranges, prefix)
    mesons.results["m0"] = kinds.pion_quark
    mesons.results["fermions"] = kinds.fermions.name
    mesons.results |= {} if kinds.fermions.twist is None else {"mu": kinds.fermions.twist}
    if "eigenvalues" in kinds.ours:
        data = ensemble.data(kinds.ours["eigenvalues"])
        mesons.results["eigenvalues_m0"] = kinds.quarks["m0"][0]
        mesons.results["eigenvalues"] = entries(
            ensemble, f"{prefix}eigenvalues", moduli(data.table["eigenvalues"]), data.mean
        )
    mesons.pion()
    mesons.condensate()
    mesons.other_channels()
    mesons.results["observables"] = {
        name: _column(ensemble, f"{prefix}observables.{name}", ensemble.data(kind), "value")
        for name, kind in kinds.own.items()
    }
    return mesons


def sea_section(ensemble: Ensemble, kinds: Kinds, ranges: Ranges) -> Mesons:
    mesons = _with_quarks(ensemble, kinds, ranges, "")
    mesons.singlet()
    mesons.unequal_masses()
    mesons.gauge_singlet()
    mesons.results |= _gauge_loops(ensemble, kinds.ours)
    if "overlap_index" in kinds.ours:
        mesons.results |= _overlap_index(ensemble, kinds.ours["overlap_index"])
    if "correlators" in kinds.ours:
        counts = ensemble.data(kinds.ours["correlators"]).table.get("sources", np.array([np.nan]))
        mesons.results["sources"] = [None if np.isnan(count) else int(count) for count in np.unique(counts)]
    return mesons


def valence_section(ensemble: Ensemble, kinds: Kinds, ranges: Ranges) -> Mesons:
    mesons = _with_quarks(ensemble, kinds, ranges, kinds.valence_prefix)
    mesons.results["boundary"] = kinds.quarks["boundary"]
    if isinstance(kinds.quarks.get("fermions"), dict):  # two of a user's own may have one name
        mesons.results["fermions"] = kinds.fermions.identity()
    return mesons
