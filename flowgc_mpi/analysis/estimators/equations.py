"""The test of the fields against their stated theory, by the equations of motion. docs/equations.md explains it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble, remembered
from flowgc_mpi.analysis.estimators.cost import cost_of
from flowgc_mpi.analysis.estimators.weights import heavy_weights
from flowgc_mpi.analysis.estimators.windows import over_translations
from flowgc_mpi.analysis.means import ENOUGH_TIMES, UNLIKELY, Mean
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.observables.equations import shells_of

_FEWEST_SPARE = 4  # independent fields beyond the number of equations
_GROSS = 7  # a single field's pull. Its tail is that of a Gaussian of width 1.3 or less.
_PULL_WIDTH = 1.3


class Verdict(NamedTuple):
    """`passed` is None if the fields cannot be judged, and `reason` then says why."""

    p_value: float | None
    fields: int
    reason: str | None = None

    @property
    def passed(self) -> bool | None:
        return None if self.p_value is None else self.p_value >= UNLIKELY


def _hotelling(means: list[Mean], least_variances: np.ndarray, samples: int, least_tau: float = 0.5) -> float | None:
    """The chance of means so far from 0. A short sample of a skewed value can have too small a variance of its own."""
    terms = np.array([mean.fluctuation.terms for mean in means if mean.fluctuation])
    independent = np.array([samples / (2 * max(mean.tau_int.value or 0, least_tau)) for mean in means])
    if len(terms) < len(means) or (freedom := independent.min() - len(means)) < _FEWEST_SPARE:
        return None
    covariance = terms @ terms.T * samples  # of one sample
    covariance += np.diag(np.maximum(least_variances - np.diag(covariance), 0))
    values = np.array([mean.value for mean in means]) * np.sqrt(independent)
    statistic = values @ np.linalg.pinv(covariance) @ values * freedom / (len(means) * independent.min())
    return float(scipy.special.fdtrc(len(means), freedom, statistic))


def _over_fields(ensemble: Ensemble, data: Data) -> float | None:
    shells, steps = shells_of(ensemble.definition.size, ensemble.theory.beta), ensemble.data().rows
    filled = shells.mean.any(axis=0)
    means = [data.mean(values) for values in data.table["equations"][:, 0, filled].T]
    least_variances = shells.variance.sum(axis=0)[filled] * data.mean("plaquette").value ** 2
    # A short chain hides the equations' own autocorrelation, so that of its slowest gauge observable counts.
    slowest = max(time.value or 0.5 for name, time in cost_of(ensemble).times.items() if name != "charge")
    least_tau = max(slowest * data.rows / steps, 0.5) if steps < ENOUGH_TIMES * slowest else 0.5
    return _hotelling(means, least_variances, data.rows, least_tau)


def _within_fields(data: Data) -> float | None:
    """The chance of a gross failure, or None if there is none. That shows in a single field, however slow the chain.

    The first fields show a lack of thermalisation, which would pass for a long autocorrelation in the mean of all.
    """
    pulls = data.table["equation_pulls"]
    first = np.array([own[0] for own in data.by_replica(pulls)])
    worst = max(np.abs(part.mean(axis=0)).max() for part in (pulls, first))
    return math.erfc(worst / _PULL_WIDTH / math.sqrt(2)) if worst > _GROSS else None


def _over_translations(ensemble: Ensemble, data: Data) -> float | None:
    mean = over_translations(data, ensemble)(data.table["equation"])
    return _hotelling([mean], np.zeros(1), len(mean.fluctuation.terms)) if mean.fluctuation else None


@remembered
def verdict_of(ensemble: Ensemble) -> Verdict:
    """The equations hold for |w| too, which the chain samples, so no sign enters."""
    having = [series for series in ensemble.series if {"equations", "equation"} & series.table.keys()]
    if not having:
        return Verdict(None, 0, "they were not measured; flowgc measure adds them")
    data = ensemble.data(having[0], signed=False)
    if any(heavy_weights(Analysis(ensemble))):
        return Verdict(None, data.rows, "the importance weights cannot be trusted")
    if "equation" in data.table:
        chance = _over_translations(ensemble, data)
    else:
        gross = None if ensemble.definition.is_sampled else _within_fields(data)
        chance = min((one for one in (_over_fields(ensemble, data), gross) if one is not None), default=None)
    return Verdict(chance, data.rows, "there are too few independent fields" if chance is None else None)


def state_verdict(section: Section) -> None:
    if section.ensemble.measurements or section.ensemble.definition.is_imported:
        verdict = verdict_of(section.ensemble)
        section.state(schwinger_dyson={"passed": verdict.passed, **verdict._asdict()})


def broken_equations(analysis: Analysis) -> Iterator[Doubt]:
    definition, verdict = analysis.ensemble.definition, verdict_of(analysis.ensemble)
    if verdict.passed is False:
        cause = "The run may not be thermalised: see --discard"
        if definition.is_imported:
            cause = "Check β, the mass, the flavours, the direction of time and the thermalisation"
            cause += ", and ln q" * definition.is_sampled
        elif definition.options.get("update"):
            cause = "The ratio that the update returns may be wrong, or the run not thermalised"
        text = (
            f"the fields break the equations of motion of {definition.theory.describe()}: the chance of that is "
            f"{verdict.p_value:.1g}, from {verdict.fields} fields. {cause}"
        )
        yield Doubt(DoubtKind.EQUATIONS_OF_MOTION, text)
