"""Whether two ensembles of one theory agree, and what an independent field costs in each.

The plain estimates are compared, since orbits and control variates would mend a part of a sampler's faults.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.estimates import Estimate, Key, Mass, Origin, Quantity
from flowgc_mpi.analysis.estimators.charges import PROBABILITY
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE
from flowgc_mpi.analysis.estimators.cost import cost_of
from flowgc_mpi.analysis.estimators.steps import CHARGE, CHARGE_SQUARED, PLAQUETTE, SIGN
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.means import Mean, Uncertain
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.theory import rounded_masses

FALSE_ALARMS = 1e-3  # the share of pairs of exact ensembles that may be said to disagree
_GROSS = 10  # standard deviations, which count even if an error is in doubt
_ENOUGH_VISITS = 10  # independent fields that each ensemble is expected to have of a charge

Pair = tuple[Analysis, Analysis]


class Difference(NamedTuple):
    """Welch's test of two values. They are `trusted` if neither is in doubt, and `agree` is None if that is unclear."""

    values: list[float]
    errors: list[float]
    deviation: float
    p_value: float
    trusted: bool
    agree: bool | None = None


class Comparison(NamedTuple):
    """`agree` is None where the ensembles are too poor to tell."""

    pair: Pair
    agree: bool | None
    differing: list[str]
    observables: dict[Estimate, Difference]  # by the first ensemble's estimate
    charges: dict[str, Difference]  # P(Q)
    costs: list[Uncertain]  # core-seconds for an independent field
    cost_ratio: Uncertain
    has_sound_charges: bool


def _needs_quarks(quantity: Quantity) -> bool:
    return quantity.origin not in (Origin.FIELD, Origin.ORBITS) or isinstance(quantity, Mass) or quantity == CONDENSATE


def _common(first: Analysis, second: Analysis) -> Iterator[Estimate]:
    """The estimates of the first that mean the same in the second."""
    ours, theirs = (one.ensemble.definition.quarks for one in (first, second))
    masses = [rounded_masses(quarks.masses) for quarks in (ours, theirs)]
    has_same_quarks = masses[0] == masses[1] and ours.fermions == theirs.fermions
    # Where the weight has no sign, that of the first mass's determinant is given.
    has_same_sign = masses[0][:1] == masses[1][:1] or first.ensemble.theory.has_sign
    for one in first.sections[0]:
        is_alike = has_same_sign if one.quantity == SIGN else has_same_quarks or not _needs_quarks(one.quantity)
        is_whole = not one.key.parts or one.quantity.origin == Origin.USER
        if one.quantity.is_compared and is_alike and is_whole and one.key in second.estimates:
            yield one


def _freedom(mean: Mean) -> float:
    """The degrees of freedom of a mean's error."""
    obs = mean.obs
    return max((obs.dvalue / obs.ddvalue) ** 2 / 2, 1.0) if obs is not None and obs.ddvalue > 0 else 1.0


def _difference(values: list[float], errors: list[float], freedoms: list[float], is_trusted: bool) -> Difference:
    variances = np.square(errors)
    deviation = (values[1] - values[0]) / math.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    return Difference(values, errors, deviation, float(2 * scipy.special.stdtr(freedom, -abs(deviation))), is_trusted)


def _is_sound(pair: Pair, key: Key) -> bool:
    return not any(analysis.doubts_about(one.key) for analysis in pair if (one := analysis.plain(key)))


def _observables(pair: Pair) -> Iterator[tuple[Estimate, Difference]]:
    for one in sorted(_common(*pair), key=lambda one: _needs_quarks(one.quantity)):
        means = [(analysis.plain(one.key) or one).mean for analysis in pair]
        if len(errors := [mean.error for mean in means if mean.error]) == 2:
            values, freedoms = [float(mean.value) for mean in means], list(map(_freedom, means))
            yield one, _difference(values, errors, freedoms, _is_sound(pair, one.key))


def _charges(pair: Pair) -> Iterator[tuple[str, Difference]]:
    """A charge that one ensemble hardly visits has no error of its own there, so the pooled P(Q) gives the least."""
    counts = []
    for analysis in pair:
        time = max(analysis.plain_mean(quantity).tau_int.value or math.inf for quantity in (CHARGE, CHARGE_SQUARED))
        counts.append(max(effective_count(analysis.ensemble.data(signed=False).weights) / (2 * time), 1.0))
    freedoms = [_freedom(analysis.plain_mean(CHARGE)) for analysis in pair]
    for q in map(str, np.unique(np.concatenate([analysis.ensemble.table()["charge"] for analysis in pair]))):
        found = [analysis.plain_mean(PROBABILITY, q).uncertain for analysis in pair]
        values = [one.value or 0.0 for one in found]
        pooled = float(np.average(values, weights=counts))
        if pooled < 1 and pooled * min(counts) >= _ENOUGH_VISITS:
            least = (math.sqrt(pooled * (1 - pooled) / count) for count in counts)
            errors = [max(one.error or 0, floor) for one, floor in zip(found, least, strict=True)]
            yield q, _difference(values, errors, freedoms, _is_sound(pair, Key(CHARGE)))


def _ratio(first: Uncertain, second: Uncertain) -> Uncertain:
    if not (first.value and second.value):
        return Uncertain(None, None)
    ratio = second.value / first.value
    return Uncertain(ratio, ratio * math.hypot((first.error or 0) / first.value, (second.error or 0) / second.value))


def _compare(pair: Pair) -> Comparison:
    observables, charges = dict(_observables(pair)), dict(_charges(pair))
    limit = FALSE_ALARMS / max(len(observables) + len(charges), 1)

    def judged(row: Difference) -> Difference:
        is_off = row.p_value < limit and (row.trusted or abs(row.deviation) > _GROSS)
        return row._replace(agree=False if is_off else row.trusted or None)

    observables = {one: judged(row) for one, row in observables.items()}
    charges = {q: judged(row) for q, row in charges.items()}
    differing = [one.name for one, row in observables.items() if row.agree is False]
    differing += [f"P(Q = {q})" for q, row in charges.items() if row.agree is False]
    is_clear = {one.quantity for one, row in observables.items() if row.trusted} >= {PLAQUETTE, CHARGE_SQUARED}
    agree, costs = False if differing else is_clear or None, [cost_of(analysis.ensemble).field for analysis in pair]
    return Comparison(pair, agree, differing, observables, charges, costs, _ratio(*costs), _is_sound(pair, Key(CHARGE)))


def comparisons(analyses: list[Analysis]) -> Iterator[Comparison]:
    """The comparison of each pair that has one theory."""
    for pair in combinations(analyses, 2):
        first, second = (analysis.ensemble.definition for analysis in pair)
        if first.size == second.size and first.theory.is_like(second.theory):
            yield _compare(pair)
