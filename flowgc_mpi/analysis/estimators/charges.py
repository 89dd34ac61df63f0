"""The distribution of the charge, observables in each sector, and reweighting to an angle θ.

The theory is symmetric under Q → −Q, so ⟨Q⟩ = 0 is used, and the sectors are those of |Q|. Our own observables are
even under that symmetry. A user's need not be, nor need it be real.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from flowgc_mpi.analysis.chains import FEWEST_SAMPLES
from flowgc_mpi.analysis.checks import chain as diagnostics
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Doubt, Ensemble
from flowgc_mpi.analysis.estimators.correlators import Mesons, Ranges
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.flavours import of_masses
from flowgc_mpi.analysis.kinds import Kinds
from flowgc_mpi.analysis.means import Mean, derived, estimate, ratio_of
from flowgc_mpi.analysis.measured import entries
from flowgc_mpi.tables import Series

_FEWEST_IN_SECTOR = 2 * FEWEST_SAMPLES  # for an error
_ENOUGH_VISITS, _ENOUGH_IN_SECTOR, _ENOUGH_FOR_CUMULANT = 10, 25, 1000  # independent fields


def charge_results(ensemble: Ensemble) -> dict[str, Any]:
    data = ensemble.data()
    charges = data.table["charge"]
    second, fourth = data.mean(charges**2.0), data.mean(charges**4.0)
    cumulant = derived(fourth.value - 3 * second.value**2, [1.0, -6 * second.value], [fourth, second])
    distribution = {
        str(q): ensemble.report(f"probability_{q}", data.mean(charges == q)) for q in np.unique(charges).tolist()
    }
    return {"fourth_cumulant": ensemble.report("fourth_cumulant", cumulant), "charge_distribution": distribution}


def _sector(ensemble: Ensemble, kinds: Kinds, charge: int) -> dict[str, Any]:
    def inside(data: Data) -> np.ndarray:
        return np.abs(data.table["charge"]) == charge

    def within(key: str, data: Data, values: np.ndarray) -> Any:
        def mean(part: np.ndarray) -> Mean:
            found = data.reweighted(inside(data)).mean(part)
            return found if np.count_nonzero(inside(data)) >= _FEWEST_IN_SECTOR else Mean(found.value)

        return entries(ensemble, f"sector_{charge}.{key}", values, mean)

    steps = ensemble.data()
    results: dict[str, Any] = {"steps": int(np.count_nonzero(inside(steps)))}
    results["probability"] = ensemble.report(f"sector_{charge}.probability", steps.mean(inside(steps)))
    results |= {key: within(key, steps, steps.table[key]) for key in ("plaquette", "log_det")}
    if "condensate" in kinds.ours:
        data = ensemble.data(kinds.ours["condensate"])
        results["condensate"] = within("condensate", data, of_masses(data.table["condensate"], 1, kinds.flavours.up))
    results["observables"] = {}
    for name, kind in kinds.own.items():
        data = ensemble.data(kind)
        if (values := data.table["value"]).ndim == 1:
            result = results["observables"][name] = within(f"observables.{name}", data, values)
            if charge:
                result["odd"] = within(f"observables.{name}_odd", data, values * np.sign(data.table["charge"]))
    return results


def sector_results(ensemble: Ensemble, kinds: Kinds) -> dict[str, Any]:
    charges = np.unique(np.abs(ensemble.data().table["charge"]))
    return {str(q): _sector(ensemble, kinds, q) for q in charges.tolist()}


def counted_keys(ensemble: Ensemble) -> list[str]:
    return [
        key
        for key in ensemble.estimates
        if re.fullmatch(r"fourth_cumulant|probability_.*|sector_\d+\.probability", key)
    ]


def rare_charges(ensemble: Ensemble) -> Doubt:
    """The error of a count grows with the count, so a small one looks too precise where it is too low.

    Judging a count by itself would pass just those that came out high. So P(Q) is judged by P(−Q), and a sector's
    probability by the sector before it, unless the count itself is tiny.
    """
    data = ensemble.data(signed=False)
    charges = data.table["charge"]

    def visits(values: np.ndarray) -> dict[int, float]:
        return {q: effective_count(data.weights[values == q]) for q in np.unique(values).tolist()}

    seen = visits(charges)

    def independent(key: str, count: float) -> float:
        """A few visits hide their own autocorrelation, so it is taken to be at least the charge's."""
        return count / (2 * max(ensemble.estimates[name]["tau_int"] or math.inf for name in (key, "charge")))

    expected: dict[str, float] = {f"probability_{q}": min(seen.get(-q, 0), 3 * count) for q, count in seen.items()}
    rare = []
    for q, count in (sectors := visits(np.abs(charges))).items():
        expected[f"sector_{q}.probability"] = min(3 * count, sectors.get(q - 1, 0) / 8 if q > 1 else count)
        inside = (key for key in ensemble.estimates if key.startswith(f"sector_{q}.") and key not in expected)
        rare += [key for key in inside if independent(key, count) < _ENOUGH_IN_SECTOR]
    rare += [key for key, count in expected.items() if independent(key, count) < _ENOUGH_VISITS]
    if independent("fourth_cumulant", effective_count(data.weights)) < _ENOUGH_FOR_CUMULANT:
        rare.append("fourth_cumulant")
    return Doubt("rare charges", "", rare)


def _cosine(data: Data, theta: float) -> np.ndarray:
    return np.cos(theta * data.table["charge"])


def _over_phase(data: Data, theta: float, values: np.ndarray) -> Mean:
    """⟨values⟩ / ⟨cos θQ⟩."""
    with np.errstate(invalid="ignore"):
        return ratio_of(data.chains, values * data.weights, _cosine(data, theta) * data.weights)


def _own_at(ensemble: Ensemble, name: str, kind: Series, theta: float) -> Any:
    """⟨O exp(iθQ)⟩ / ⟨cos θQ⟩, which is complex even if O is real."""
    data = ensemble.data(kind)
    with np.errstate(invalid="ignore"):
        values = (data.table["value"].T * np.exp(1j * theta * data.table["charge"])).T
    return entries(ensemble, f"theta.observables.{name}", values, partial(_over_phase, data, theta))


def theta_section(ensemble: Ensemble, kinds: Kinds, ranges: Ranges, theta: float) -> Mesons:
    """With the weight exp(iθQ). What is even under Q → −Q feels only its real part, and ⟨Q⟩ is imaginary."""

    def source(*series: Series) -> Data:
        data = ensemble.data(*series)
        return data.reweighted(_cosine(data, theta))

    plain = ensemble.data()
    charges = plain.table["charge"]
    volume = ensemble.extent * ensemble.width
    phase = plain.mean(_cosine(plain, theta))
    energy = Mean(math.nan)
    if phase.value > 0:
        energy = derived(-math.log(phase.value) / volume, [-1 / (phase.value * volume)], [phase])
    means = {
        "phase": phase,
        "free_energy": energy,
        "plaquette": source().mean("plaquette"),
        "charge_squared": source().mean(charges**2),
        "imaginary_charge": _over_phase(plain, theta, charges * np.sin(theta * charges)),
    }
    mesons = Mesons(ensemble, source, kinds, ranges, "theta.")
    mesons.results |= {"theta": theta} | {key: ensemble.report(f"theta.{key}", mean) for key, mean in means.items()}
    mesons.condensate()
    mesons.pion()
    mesons.results["observables"] = {name: _own_at(ensemble, name, kind, theta) for name, kind in kinds.own.items()}
    return mesons


def theta_doubts(ensemble: Ensemble, kinds: Kinds, theta: float) -> Iterator[Doubt]:
    """The measurements are fewer than the steps, so they can fail alone."""
    keys = {key for key in ensemble.estimates if key.startswith("theta.")} - {"theta.phase"}
    measured = [kind for name, kind in kinds.ours.items() if name in ("correlators", "condensate")]
    for series in ((), *((kind,) for kind in (*measured, *kinds.own.values()))):
        data = ensemble.data(*series)
        what = "⟨cos θQ⟩ of the measured fields" if series else "⟨cos θQ⟩"
        phase = estimate(data.mean(_cosine(data, theta)))
        if doubts := list(diagnostics.small_weight(what, phase, f"the reweighting to θ = {theta:g} fails", keys)):
            yield from doubts
            return
