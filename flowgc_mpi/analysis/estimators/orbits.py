"""Estimates from the sums over instanton orbits, which replace the plain ones. docs/theta.md has the method."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis.chains import FEWEST_SAMPLES
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble, remembered
from flowgc_mpi.analysis.estimates import Key, Origin, Quantity
from flowgc_mpi.analysis.estimators.charges import FOURTH_CUMULANT, PROBABILITY, cumulant
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE, CONDENSATES
from flowgc_mpi.analysis.estimators.controls import controlled, with_equations
from flowgc_mpi.analysis.estimators.steps import CHARGE_SQUARED, PLAQUETTE, SUSCEPTIBILITY
from flowgc_mpi.analysis.estimators.theta import (
    ELECTRIC_FIELD,
    FREE_ENERGY,
    IMAGINARY_CHARGE,
    PHASE,
    energy_and_field,
    sines,
    versines,
)
from flowgc_mpi.analysis.estimators.weights import is_small_weight, lognormal_needs
from flowgc_mpi.analysis.means import LARGEST_SKEWNESS, UNKNOWN, Mean, ratio_of
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.observables.orbits import Orbits
from flowgc_mpi.tables import Series
from flowgc_mpi.theory import Quarks

_WORTHWHILE = 0.9  # of the error without control variates
_SKEWNESS = 0.35  # the largest that a mean may have
_SKEWNESS_PER_SPREAD = 15  # that of an orbit's share over the width of its logarithm: an envelope from small lattices
_SHOWN = 100  # a P(Q) is given if it is so many times what the orbits leave out


def _controlled_orbits(ensemble: Ensemble, series: Series) -> Data:
    """An orbit's width follows the field's long waves. All its sums get the same controls, and so stay consistent."""
    data = ensemble.data(series, signed=False)
    both = with_equations(ensemble, series, signed=False)
    if not both or both.rows < data.rows:
        return data
    controls = np.hstack([both.table["equations"].reshape(both.rows, -1), both.table["flux_equations"][:, 0, 1:4]])
    columns = {
        name: controlled(both, sums.reshape(both.rows, -1), controls[:, None]).reshape(sums.shape)
        for name in ("orbit_weights", "orbit_plaquette", "orbit_condensate")
        if (sums := both.table.get(name)) is not None
    }
    squares = np.arange(data.table["orbit_weights"].shape[1]) ** 2
    before, after = (data.mean(table["orbit_weights"] @ squares).error for table in (data.table, columns))
    return data._replace(table=data.table | columns) if after and before and after < _WORTHWHILE * before else data


@remembered
def _known_orbits(_: Ensemble) -> dict[Hashable, Data]:
    """The controlled orbits of each series. They do not depend on θ, so a scan makes them once."""
    return {}


class Sums:
    """The orbits of an ensemble at one θ. A column has a sum for each |Q|, and the signs are in those sums."""

    def __init__(self, section: Section, series: Series) -> None:
        if series.key not in (known := _known_orbits(section.ensemble)):
            known[series.key] = _controlled_orbits(section.ensemble, series)
        self.section, self.theta, self.data = section, section.scope.theta or 0, known[series.key]
        self.weights = self.data.table["orbit_weights"]
        self.plain = section.ensemble.data(series).table  # without control variates
        self.charges = np.arange(self.weights.shape[1])
        self.cosines = np.cos(self.theta * self.charges)
        self.left_out = self.data.mean("orbit_left_out").value
        self.phase = self.ratio(self.weights @ self.cosines, self.weights.sum(axis=1))
        self.has_lost_sign = is_small_weight(self.data.mean(self.weights.sum(axis=1)))

    def ratio(self, tops: np.ndarray, bottoms: np.ndarray) -> Mean:
        return ratio_of(self.data.chains, tops * self.data.weights, bottoms * self.data.weights)

    def mean(self, sums: np.ndarray) -> Mean:
        """⟨O⟩ at θ, from each field's sums of the weight times O times its phase, (rows, |Q|)."""
        return self.ratio(sums.sum(axis=1), self.weights @ self.cosines)

    def bias(self, sums: np.ndarray) -> float:
        """About how far the members that were left out could move that mean, with the largest O that was seen."""
        seen = np.abs(self.weights).sum(axis=0)
        largest = (np.abs(sums).sum(axis=0)[seen > 0] / seen[seen > 0]).max(initial=0)
        return self.left_out * largest / max(abs(self.data.mean(self.weights @ self.cosines).value), 1e-300)

    def fields_lacking(self, of_charge: np.ndarray) -> int:
        """How many fields the mean of a positive function of |Q| needs to be nearly Gaussian, or 0 if it has them.

        The spread of its logarithm over the orbits shows that before any large value has been seen. Unless the
        logarithm leans to the left, the tail is heavier than a log-normal one. Control variates leave that tail alone.
        """
        values = np.abs(self.plain["orbit_weights"]) @ of_charge
        logs, mean = np.log(values[values > 0]), self.data.mean(self.weights @ of_charge)
        if len(logs) < FEWEST_SAMPLES or not logs.std() > 0:
            return FEWEST_SAMPLES * (len(logs) < FEWEST_SAMPLES)
        needed = lognormal_needs(values, tau := mean.tau_int.value or 0.5) * (LARGEST_SKEWNESS / _SKEWNESS) ** 2
        if np.mean((logs - logs.mean()) ** 3) > -0.2 * logs.std() ** 3:
            needed = max(needed, 2 * tau * logs.var() * (_SKEWNESS_PER_SPREAD / _SKEWNESS) ** 2)
        plain_error = self.data.mean(self.plain["orbit_weights"] @ of_charge).error
        needed *= max((plain_error or 0) / (mean.error or math.inf), 1) ** 2
        return math.ceil(needed) if needed > len(logs) else 0

    def report(self, quantity: Quantity, mean: Mean, bias: float, *index: int | str) -> Key:
        """What is divided by a sign or a phase that is lost in its noise is unknown."""
        is_lost = self.has_lost_sign or (quantity != PHASE and is_small_weight(self.phase))
        key = self.section.improve(replace(quantity, origin=Origin.ORBITS), UNKNOWN if is_lost else mean, *index)
        if not is_lost and bias > (mean.error or math.inf) / 2:
            name = self.section.analysis.estimates[key].name
            text = f"the orbits' ends may move {name} by {bias:.1g}: measure them with more --orbit-digits"
            self.section.doubt(DoubtKind.SHORT_ORBITS, text if quantity in (CHARGE_SQUARED, PHASE) else "", [key])
        return key

    def report_sums(self, quantity: Quantity, sums: np.ndarray, *index: int) -> None:
        self.report(quantity, self.mean(sums * self.cosines), self.bias(sums), *index)


def _sums(section: Section, quarks: Quarks | None = None) -> Sums | None:
    """The orbits that most fields have, with the condensate of these quarks if any are named."""
    ensemble = section.ensemble
    fitting = [one for one in ensemble.series if one.kind.name == Orbits.name and quarks in (None, one.kind.quarks)]
    best = max(
        fitting,
        key=lambda one: (ensemble.data(one).rows, one.kind.setting("digits"), -one.kind.setting("stride")),
        default=None,
    )
    return Sums(section, best) if best and ensemble.data(best).rows >= FEWEST_SAMPLES else None


def _distribution(sums: Sums) -> None:
    """The theory is symmetric, so Q and −Q share their sum. In the tails a field's share is about log-normal."""
    section = sums.section
    for q in range(-sums.charges[-1], sums.charges[-1] + 1):
        shares = sums.weights[:, abs(q)] / (2 if q else 1)
        mean = sums.mean(shares[:, None])
        if abs(mean.value) > _SHOWN * sums.left_out:
            key = sums.report(PROBABILITY, mean, sums.left_out / 2, str(q))
            if sums.fields_lacking(sums.charges == abs(q)):
                section.doubt(DoubtKind.HEAVY_TAILS, "", [key])


def charge(section: Section) -> None:
    if not (sums := _sums(section)):
        return
    squares, fourths = (sums.weights * sums.charges**power for power in (2.0, 4.0))
    section.state(orbits=sums.data.rows)
    sums.report_sums(CHARGE_SQUARED, squares)
    sums.report_sums(SUSCEPTIBILITY, squares / math.prod(section.ensemble.definition.size))
    key = sums.report(FOURTH_CUMULANT, cumulant(sums.mean(squares), sums.mean(fourths)), sums.bias(fourths))
    section.doubt(DoubtKind.HEAVY_TAILS, "", [key] if sums.fields_lacking(sums.charges**4) else [])
    _distribution(sums)


def vacuum(section: Section) -> None:
    if not (sums := _sums(section)):
        return
    odd = sums.weights * sines(sums.theta, sums.charges)
    volume, on_charge = math.prod(section.ensemble.definition.size), sums.bias(odd)
    on_phase = sums.bias(sums.weights * versines(sums.theta, sums.charges))
    versine = sums.ratio(sums.weights @ versines(sums.theta, sums.charges), sums.weights.sum(axis=1))
    biases = {
        PHASE: on_phase * abs(sums.phase.value),
        FREE_ENERGY: on_phase / volume,
        ELECTRIC_FIELD: 2 * math.pi * on_charge / volume,
        IMAGINARY_CHARGE: on_charge,
    }
    for quantity, mean in energy_and_field(section, versine, sums.mean(odd)).items():
        sums.report(quantity, mean, biases[quantity])
    sums.report_sums(PLAQUETTE, sums.data.table["orbit_plaquette"])
    sums.report_sums(CHARGE_SQUARED, sums.weights * sums.charges**2.0)


def condensate(section: Section) -> None:
    """At θ = 0, a plain condensate that has many more fields than the orbits is kept."""
    sums, plain = _sums(section, section.quarks), section.measured("condensate")
    if not sums or (not sums.theta and plain and plain.rows > 4 * sums.data.rows):
        return
    each = sums.data.table["orbit_condensate"].reshape(sums.data.rows, len(section.quarks.masses), -1).swapaxes(0, 1)
    sums.report_sums(CONDENSATE, each[section.flavours.up])
    for place, values in enumerate(each if len(each) > 1 else ()):
        sums.report_sums(CONDENSATES, values, place)


def orbit_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Orbits that are left out, or uneven. In a small box a few have most of the weight outside Q = 0."""
    if not (sums := _sums(analysis.sections[0])):
        return
    every = [analysis.ensemble.data(one) for one in analysis.ensemble.series if one.kind.name == Orbits.name]
    fields = {
        (data.chains.labels[k], step)
        for data in every
        for k, step in zip(data.chains.replica, data.table["step"], strict=True)
    }
    if missing := len(fields) - sums.data.rows:
        text = f"{missing} fields have orbits with other settings, which are left out. {sums.data.rows} are used"
        yield Doubt(DoubtKind.VALUES_LEFT_OUT, text, ())
    if needed := sums.fields_lacking(sums.charges**2):
        text = (
            f"heavy tails: ⟨Q²⟩ varies so much from orbit to orbit that it needs about {needed} of them, and there are "
            f"{sums.data.rows}. The errors of all that comes from the orbits cannot be trusted"
        )
        yield Doubt(DoubtKind.HEAVY_TAILS, text, {one.key for one in analysis if one.quantity.origin == Origin.ORBITS})
