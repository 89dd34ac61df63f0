"""Reweighting divides by a mean weight, which must be known far better than its size."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import Origin
from flowgc_mpi.analysis.estimators.steps import CHARGE_SQUARED, SIGN
from flowgc_mpi.analysis.estimators.theta import PHASE
from flowgc_mpi.analysis.estimators.weights import is_small_weight
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.section import Analysis, Section


def _too_small(what: str, weight: Mean) -> str:
    value, error = weight.uncertain
    shown = "unknown" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")
    return f"{what} is {shown}, which is too small to trust"


def small_sign(analysis: Analysis) -> Iterator[Doubt]:
    if analysis.ensemble.theory.has_sign and is_small_weight(sign := analysis.mean(SIGN)):
        yield Doubt(DoubtKind.SMALL_WEIGHT, f"{_too_small('⟨sign⟩', sign)}: every estimate is divided by it")


def _volume_that_would_do(analysis: Analysis, theta: float, phase: Mean) -> str:
    """⟨cos θQ⟩ is about exp(−V·χ·θ²/2), or more, and must be well above its noise."""
    volume, angle = math.prod(analysis.ensemble.definition.size), math.remainder(theta, 2 * math.pi)
    exponent = abs(analysis.mean(CHARGE_SQUARED).value) * angle**2 / 2
    if not (phase.error and exponent > 0 and (allowed := -math.log(20 * phase.error)) > 0):
        return "It needs more fields, or a smaller volume"
    sites = max(math.floor(volume * min(allowed / exponent, 0.75)), 1)
    return f"With as many fields, a volume of about {sites} sites would do, in place of {volume}"


def _small_phases(section: Section, theta: float) -> Iterator[Doubt]:
    """The orbits, the steps and the measured fields each have a phase of their own, and can fail alone."""
    ensemble, phase = section.ensemble, section.analysis.mean(PHASE, scope=section.scope)
    divided = [one for one in section if one.quantity != PHASE]
    fails = f"the reweighting to θ = {theta:g} fails"
    if is_small_weight(phase):
        cure = _volume_that_would_do(section.analysis, theta, phase)
        cure += "" if section.keys_from(Origin.ORBITS) else ". --orbits reaches much further"
        yield Doubt(
            DoubtKind.SMALL_WEIGHT, f"{_too_small('⟨cos θQ⟩', phase)}: {fails}. {cure}", {one.key for one in divided}
        )
        return
    measured = [series for name, series in section.series.items() if name in ("correlators", "condensate")]
    measured += ensemble.measured_with(section.quarks, by_user=True).values()
    phases = (
        data.mean(np.cos(theta * data.table["charge"])) for data in (ensemble.data(), *map(ensemble.data, measured))
    )
    if small := next(filter(is_small_weight, phases), None):
        keys = {one.key for one in divided if one.quantity.origin != Origin.ORBITS}
        text = f"{_too_small('⟨cos θQ⟩ of the measured fields', small)}: {fails} for what they give"
        yield Doubt(DoubtKind.SMALL_WEIGHT, "" if all(key.is_minor for key in keys) else text, keys)


def small_phase(analysis: Analysis) -> Iterator[Doubt]:
    """A scan is warned of once, at the first θ that fails."""
    is_warned = False
    for section in analysis.sections:
        for doubt in () if section.scope.theta is None else _small_phases(section, section.scope.theta):
            yield doubt._replace(text="") if is_warned and section.scope.scan is not None else doubt
            is_warned |= bool(doubt.text) and section.scope.scan is not None
