"""The distribution of the charge, observables in each sector, and reweighting to an angle θ.

The theory is symmetric under Q → −Q, so ⟨Q⟩ = 0 is used, and the sectors are those of |Q|.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowgc_mpi.analysis import diagnostics
from flowgc_mpi.analysis.data import Column, Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import FEWEST_SAMPLES, Mean, derived, estimate
from flowgc_mpi.analysis.measured import Kinds, own_observables
from flowgc_mpi.analysis.mesons import Mesons, Ranges, Source, first_mass
from flowgc_mpi.tables import Series

_FEWEST_IN_SECTOR = 2 * FEWEST_SAMPLES  # for an error


def _charges(data: Data) -> np.ndarray:
    return np.concatenate([table["charge"] for table in data.tables.values()] or [np.zeros(0, int)])


def _reweighted(ensemble: Ensemble, factor: Column) -> Source:
    def source(*kinds: Series) -> Data:
        return ensemble.data(*kinds).reweighted(factor)

    return source


def charge_results(ensemble: Ensemble) -> dict[str, Any]:
    data = ensemble.data()
    second, fourth = (data.mean(lambda table, n=n: (1.0 * table["charge"]) ** n) for n in (2, 4))  # type: ignore[misc]
    cumulant = derived(fourth.value - 3 * second.value**2, [1.0, -6 * second.value], [fourth, second])
    distribution = {
        str(q): ensemble.report(f"probability_{q}", data.mean(lambda table, q=q: table["charge"] == q))  # type: ignore[misc]
        for q in np.unique(_charges(data)).tolist()
    }
    return {"fourth_cumulant": ensemble.report("fourth_cumulant", cumulant), "charge_distribution": distribution}


def _sector(ensemble: Ensemble, kinds: Kinds, charge: int) -> dict[str, Any]:
    source = _reweighted(ensemble, lambda table: np.abs(table["charge"]) == charge)

    def within(key: str, data: Data, column: str | Column) -> dict[str, Any]:
        mean = data.mean(column)
        enough = np.count_nonzero(np.abs(_charges(data)) == charge) >= _FEWEST_IN_SECTOR
        return ensemble.report(f"sector_{charge}.{key}", mean if enough else Mean(mean.value))

    steps = source()
    results: dict[str, Any] = {"steps": int(np.count_nonzero(np.abs(_charges(steps)) == charge))}
    results["probability"] = estimate(ensemble.data().mean(lambda table: np.abs(table["charge"]) == charge))
    results |= {key: within(key, steps, key) for key in ("plaquette", "log_det")}
    if "condensate" in kinds.ours:
        data = source(kinds.ours["condensate"])
        results["condensate"] = within("condensate", data, lambda table: first_mass(table["condensate"], 1))
    numbers = {name: kind for name, kind in kinds.own.items() if kind.table["value"].ndim == 1}
    results["observables"] = {
        name: within(f"observables.{name}", source(kind), lambda table: table["value"].real)
        for name, kind in numbers.items()
    }
    return results


def sector_results(ensemble: Ensemble, kinds: Kinds) -> dict[str, Any]:
    return {str(q): _sector(ensemble, kinds, q) for q in np.unique(np.abs(_charges(ensemble.data()))).tolist()}


def theta_results(ensemble: Ensemble, kinds: Kinds, ranges: Ranges, theta: float) -> dict[str, Any]:
    """With the weight exp(iθQ). What is even under Q → −Q feels only its real part, and ⟨Q⟩ is imaginary."""

    def cosine(table: dict[str, np.ndarray]) -> np.ndarray:
        return np.cos(theta * table["charge"])

    source = _reweighted(ensemble, cosine)
    plain = ensemble.data()
    volume = ensemble.extent * ensemble.width
    phase = plain.mean(cosine)
    energy = Mean(math.nan)
    if phase.value > 0:
        energy = derived(-math.log(phase.value) / volume, [-1 / (phase.value * volume)], [phase])
    means = {
        "phase": phase,
        "free_energy": energy,
        "plaquette": source().mean("plaquette"),
        "charge_squared": source().mean(lambda table: table["charge"] ** 2),
        "imaginary_charge": source().ratio(lambda t: plain.weight(t) * t["charge"] * np.sin(theta * t["charge"])),
    }
    mesons = Mesons(ensemble, source, kinds.ours, ranges, "theta.")
    mesons.condensate()
    mesons.pion()
    results = {"theta": theta} | {key: ensemble.report(f"theta.{key}", mean) for key, mean in means.items()}
    return results | mesons.results | {"observables": own_observables(ensemble, source, kinds.own, "theta.")}


def theta_warnings(ensemble: Ensemble, kinds: Kinds, theta: float) -> Iterator[str]:
    """The measurements are fewer than the steps, so they can fail alone."""
    samples = {"": ensemble.data()}
    if "correlators" in kinds.ours:
        samples[" of the measured fields"] = ensemble.data(kinds.ours["correlators"])
    for which, data in samples.items():
        phase = estimate(data.mean(lambda table: np.cos(theta * table["charge"])))
        warnings = list(diagnostics.small_weight(f"⟨cos θQ⟩{which}", phase, f"the reweighting to θ = {theta:g} fails"))
        if warnings:
            yield from warnings
            return
