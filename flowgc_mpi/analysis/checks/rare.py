"""Estimates that rest on a few fields of a special kind. With too few of those, an error is too small."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from flowgc_mpi.analysis.checks.chain import main_estimates
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import SEA, Estimate, Key, Origin
from flowgc_mpi.analysis.estimators.steps import ACCEPTANCE, CHARGE_SQUARED, SIGN, VARIANCE, predicted_acceptance
from flowgc_mpi.analysis.means import ENOUGH_TIMES, LARGEST_SKEWNESS
from flowgc_mpi.analysis.section import Analysis

_ENOUGH_EVENTS = 10  # independent ones
_APART = 6  # standard deviations. The plain ⟨Q²⟩ of a short run is skewed.
_FEWEST_OUTSIDE = 5  # measured fields outside the commonest sector, from which they show what the others are like


def _judged(analysis: Analysis) -> Iterator[tuple[Estimate, np.ndarray]]:
    """The estimates, each with the terms of its fluctuation. Counts of charges and sectors have their own check."""
    # Whole orbits have every sector. With a stride K, the measured fields alone sample Q mod K.
    has_stride = any(series.kind.setting("stride") > 1 for series in analysis.ensemble.series)
    skipped = (Origin.COUNT,) if has_stride else (Origin.COUNT, Origin.ORBITS)
    for one in analysis:
        if (
            one.mean.fluctuation
            and one.mean.error
            and one.quantity.origin not in skipped
            and one.key.scope.sector is None
        ):
            yield one, one.mean.fluctuation.terms


def _skewness(terms: np.ndarray, sectors: np.ndarray, chances: np.ndarray) -> float:
    """The skewness of a field's value that comes from its |Q|, whose `chances` are those in the whole history.

    In a sector that no row has, the value is extrapolated along a straight line.
    """
    counts = np.bincount(sectors, minlength=len(chances))
    line = np.polynomial.Polynomial.fit(sectors, terms, 1)(np.arange(len(chances)))
    means = np.where(counts > 0, np.bincount(sectors, terms, len(chances)) / np.maximum(counts, 1), line)
    within, offsets = np.mean((terms - means[sectors]) ** 2), means - chances @ means
    return float(abs(chances @ offsets**3) / (within + chances @ offsets**2) ** 1.5)


def sparse_sectors(analysis: Analysis) -> Iterator[Doubt]:
    """Light quarks have modes near zero where Q ≠ 0, so a rare sector can hold much of their condensate."""
    history = analysis.ensemble.data().table
    charges = np.abs(history["charge"])
    chances, keys = np.bincount(charges) / len(charges), set()
    for one, terms in _judged(analysis):
        table = one.mean.fluctuation and analysis.ensemble.table_of(one.mean.fluctuation.chains)
        if not table or table is history or not np.ptp(charges):
            continue
        sectors, terms = np.abs(table["charge"])[terms != 0], terms[terms != 0]
        independent = len(terms) / (2 * (one.mean.tau_int.value or 0.5))
        is_one_sided = len(sectors) - np.bincount(sectors).max() < _FEWEST_OUTSIDE
        if is_one_sided or _skewness(terms, sectors, chances) > LARGEST_SKEWNESS * math.sqrt(independent):
            keys.add(one.key)
    # Pairs of instantons give such quarks the same rare, large values within a sector.
    of_quarks = {key.quantity for key in keys if key.scope == SEA and key.quantity.origin != Origin.FIELD}
    keys |= {key for key in analysis.keys_of(*of_quarks) if key.scope.sector is not None}
    keys |= {one.key for one in analysis if one.quantity.origin == Origin.ORBITS and Key(CHARGE_SQUARED) in keys}
    named = ", ".join(one.name for one in main_estimates(analysis) if one.key in keys)
    if analysis.ensemble.measurements < ENOUGH_TIMES // 2:  # which has its own warning
        named = ""
    text = (
        f"{named} may depend on topological sectors that few or none of the measured fields have, "
        "and may be off by more than the error. Measure more fields"
    )
    yield Doubt(DoubtKind.RARE_CHARGES, named and text, keys)


def _as_predicted(analysis: Analysis, estimate: Estimate) -> float:
    """The rejections that σ² predicts, over those that were seen. Judged by themselves, only high counts would pass."""
    if estimate.quantity != ACCEPTANCE or not 0.5 < estimate.mean.value < 1:
        return 1.0
    predicted = predicted_acceptance(analysis.mean(VARIANCE, *estimate.key.indices))
    return min((1 - (predicted or 0)) / (1 - estimate.mean.value), 3.0)


def rare_events(analysis: Analysis) -> Iterator[Doubt]:
    """A value that is the same on nearly all fields, as the sign can be, is a count of the others."""
    events = {}
    for one, terms in _judged(analysis):
        table = one.mean.fluctuation and analysis.ensemble.table_of(one.mean.fluctuation.chains)
        weights = analysis.ensemble.weights(table, signed=False) if table else np.ones(len(terms))
        values = terms[terms != 0] / weights[terms != 0]
        count = np.count_nonzero(~np.isclose(values, np.median(values), rtol=1e-9, atol=0))
        if (
            2 * count < len(values)
            and count * _as_predicted(analysis, one) < 2 * (one.mean.tau_int.value or 0.5) * _ENOUGH_EVENTS
        ):
            events[one.key] = count
    text = ""
    if analysis.ensemble.theory.has_sign and Key(SIGN) in events:
        text = f"⟨sign⟩ rests on {events[Key(SIGN)]} fields with the rarer sign, which are too few for a reliable error"
    yield Doubt(DoubtKind.RARE_EVENTS, text, events.keys())


def two_routes(analysis: Analysis) -> Iterator[Doubt]:
    """Orbits and control variates keep every mean, so a main estimate must agree with its plain value."""
    for one in main_estimates(analysis):
        plain = analysis.plain(one.key) or one
        error = math.hypot(plain.mean.error or math.inf, one.mean.error or 0)
        if abs(one.mean.value - plain.mean.value) > _APART * error and not analysis.doubts_about(plain.key):
            text = f"{one.name} is {one.mean.uncertain}, but {plain.mean.uncertain} without orbits or control variates"
            keys = {other.key for other in analysis if analysis.plain(other.key) is not other} | {plain.key}
            yield Doubt(DoubtKind.ROUTES_DISAGREE, f"{text}. The chain may not sample its theory", keys)
