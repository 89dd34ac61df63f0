"""The distribution of the charge, and its sectors. The theory is symmetric under Q → −Q, so those are of |Q|."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import Key, Origin, Quantity, Scope
from flowgc_mpi.analysis.estimators.steps import CHARGE, LOG_DET, PLAQUETTE
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.means import Mean, derived
from flowgc_mpi.analysis.section import Analysis, Section

FOURTH_CUMULANT = Quantity("fourth_cumulant", "⟨Q⁴⟩ − 3⟨Q²⟩²", 25, origin=Origin.COUNT)
PROBABILITY = Quantity("probability", origin=Origin.COUNT, path=("charge_distribution",))
SECTOR_PROBABILITY = replace(PROBABILITY, path=())
_ENOUGH_VISITS, _ENOUGH_IN_SECTOR, _ENOUGH_FOR_CUMULANT = 15, 25, 1000  # independent fields


def cumulant(second: Mean, fourth: Mean) -> Mean:
    return derived(fourth.value - 3 * second.value**2, [1, -6 * second.value], [fourth, second])


def distribution(section: Section) -> None:
    data = section.data()
    charges = data.table["charge"]
    for charge in np.unique(charges).tolist():
        section.report(PROBABILITY, data.mean(charges == charge), str(charge))
    section.report(FOURTH_CUMULANT, cumulant(data.mean(charges**2.0), data.mean(charges**4.0)))


def sector(section: Section) -> None:
    every = section.ensemble.data()
    inside = np.abs(every.table["charge"]) == section.scope.sector
    section.state(steps=int(np.count_nonzero(inside)))
    section.report(SECTOR_PROBABILITY, every.mean(inside))
    section.report(PLAQUETTE, section.data().mean("plaquette"))
    section.report(LOG_DET, section.data().mean("log_det"))


def rare_charges(analysis: Analysis) -> Iterator[Doubt]:
    """The error of a count grows with the count, so a small one looks too precise where it is too low.

    Judging a count by itself would pass just those that came out high. So P(Q) is judged by P(−Q), and a sector's
    probability by the sector before it or by a Gaussian, unless the count itself is tiny.
    """
    data = analysis.ensemble.data(signed=False)

    def visits(values: np.ndarray) -> dict[int, float]:
        return {q: effective_count(data.weights[values == q]) for q in np.unique(values).tolist()}

    def counted(key: Key) -> Key:
        return found.key if (found := analysis.plain(key)) else key

    def independent(key: Key, count: float) -> float:
        """A few visits hide their own autocorrelation, so it is taken to be at least the charge's."""
        return count / (2 * max(analysis.estimates[one].mean.tau_int.value or math.inf for one in (key, Key(CHARGE))))

    seen, sectors = visits(data.table["charge"]), visits(np.abs(data.table["charge"]))
    expected = {
        counted(Key(PROBABILITY, indices=(str(q),))): min(seen.get(-q, 0), 3 * count) for q, count in seen.items()
    }
    variance, total = float(np.mean(data.table["charge"] ** 2.0)), effective_count(data.weights)
    for q, count in sectors.items():
        likely = sectors.get(q - 1, 0) / 8 if q > 1 else count
        if q <= 1 < variance:
            likely = total * (q + 1) * math.exp(-q / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        expected[Key(SECTOR_PROBABILITY, Scope(sector=q))] = min(3 * count, likely)
    rare = {key for key, count in expected.items() if independent(key, count) < _ENOUGH_VISITS}
    for key in analysis.estimates.keys() - expected.keys():
        if key.scope.sector is not None and independent(key, sectors[key.scope.sector]) < _ENOUGH_IN_SECTOR:
            rare.add(key)
    if independent(counted(Key(FOURTH_CUMULANT)), total) < _ENOUGH_FOR_CUMULANT:
        rare.add(counted(Key(FOURTH_CUMULANT)))
    yield Doubt(DoubtKind.RARE_CHARGES, "", rare)
