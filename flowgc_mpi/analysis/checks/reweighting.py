"""Reweighting divides by a mean weight, which must be known far better than its size."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import Key
from flowgc_mpi.analysis.estimators.steps import SIGN
from flowgc_mpi.analysis.estimators.theta import PHASE
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.section import Analysis

_WORST_ERROR = 0.1


def _small_weight(what: str, weight: Mean, consequence: str, keys: Collection[Key] | None = None) -> Iterator[Doubt]:
    value, error = weight.uncertain
    if value is None or value <= 0 or (error or 0) > _WORST_ERROR * value:
        shown = "unknown" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")
        yield Doubt(DoubtKind.SMALL_WEIGHT, f"{what} is {shown}, which is too small to trust: {consequence}", keys)


def small_sign(analysis: Analysis) -> Iterator[Doubt]:
    if analysis.ensemble.theory.has_sign:
        yield from _small_weight("⟨sign⟩", analysis.mean(SIGN), "every estimate is divided by it")


def small_phase(analysis: Analysis) -> Iterator[Doubt]:
    """The measurements are fewer than the steps, so they can fail alone."""
    for section in analysis.sections:
        if (theta := section.scope.theta) is None:
            continue
        keys = {one.key for one in section if one.quantity != PHASE}
        measured = [series for name, series in section.series.items() if name in ("correlators", "condensate")]
        measured += section.ensemble.measured_with(section.quarks, by_user=True).values()
        for number, data in enumerate((section.ensemble.data(), *map(section.ensemble.data, measured))):
            what = "⟨cos θQ⟩ of the measured fields" if number else "⟨cos θQ⟩"
            phase = data.mean(np.cos(theta * data.table["charge"]))
            if doubts := list(_small_weight(what, phase, f"the reweighting to θ = {theta:g} fails", keys)):
                yield from doubts
                break
