"""How far weights can be trusted, above all the weights r = w/q of a flow's samples."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.means import LARGEST_SKEWNESS, Mean
from flowgc_mpi.analysis.section import Analysis, Section

_ENOUGH_SAMPLES = 100  # effective ones
_HARMLESS = 5  # times the mean: weights that all stay below this have no tail to speak of
_NO_VARIANCE, _HOPELESS = 0.5, 0.7  # Pareto's k
_WORST_WEIGHT_ERROR = 0.1
_LOW_SHARE = 0.25
_LARGEST_WEIGHTED_SKEWNESS = 0.2  # of a mean. Beyond it, the sets in which no tail shows are those that came out low.


def effective_count(weights: np.ndarray) -> float:
    """(Σr)²/Σr²."""
    largest = weights.max(initial=0)
    return float((weights / largest).sum() ** 2 / ((weights / largest) ** 2).sum()) if largest else 0.0


def is_small_weight(weight: Mean) -> bool:
    """Whether a mean weight is too poorly known to divide by."""
    return not weight.value > 0 or (weight.error or 0) > _WORST_WEIGHT_ERROR * weight.value


def lognormal_needs(values: np.ndarray, tau: float) -> int:
    """How many samples the mean of these values needs to be nearly Gaussian, if the positive ones are log-normal.

    The spread of the logarithm gives the skewness even before a large value has been seen, and a skewed mean has too
    small an error just where it is too low.
    """
    variance = math.expm1(min(np.log(values[values > 0]).var(), 20)) if np.count_nonzero(values > 0) > 1 else 0
    return math.ceil(2 * tau * (variance + 3) ** 2 * variance / LARGEST_SKEWNESS**2)


def tail_index(weights: np.ndarray) -> float | None:
    """k of a generalised Pareto distribution that is fitted to the largest weights. They have moments below 1/k.

    The tail is that of Vehtari and others (arXiv:1507.02646). None if it is too short, or flat.
    """
    from scipy.stats import genpareto

    count = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < 10 or not np.median(excess) > 1e-9 * largest[-1]:
        return None
    with np.errstate(all="ignore"):
        return float(genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1.0)[0])


def state_weights(section: Section) -> None:
    if section.ensemble.definition.is_sampled:
        weights = section.ensemble.data(signed=False).weights
        section.state(effective_sample_size=effective_count(weights), weight_tail_index=tail_index(weights))


def heavy_weights(analysis: Analysis) -> Iterator[Doubt]:
    """The index is known to about 0.15, so one just above ½ counts only if the weights are uneven as well."""
    if not (ensemble := analysis.ensemble).definition.is_sampled:
        return
    weights = ensemble.weights(ensemble.table(), signed=False)
    count, problem = effective_count(weights), ""
    index = tail_index(weights) if weights.max() > _HARMLESS else None
    is_uneven = count < _LOW_SHARE * len(weights)
    if index is not None and index > (_NO_VARIANCE if is_uneven else _HOPELESS):
        problem = f"the importance weights have a heavy tail, with Pareto's k = {index:.2f}"
    elif count < _ENOUGH_SAMPLES:
        problem = "the importance weights have a heavy tail" if is_uneven else "there are too few samples to reweight"
    if problem:
        text = (
            f"{problem}: the effective sample size is {count:.1f} of {len(weights)}, and the largest weight is "
            f"{weights.max() / len(weights):.1%} of their sum. No estimate or error can be trusted"
        )
        yield Doubt(DoubtKind.HEAVY_WEIGHTS, text)


def _skewness(terms: np.ndarray, weights: np.ndarray) -> float:
    """The skewness of a reweighted mean, if ln r is Gaussian of width s, with the correlation ρ to the values."""
    inside = (terms != 0) & (weights != 0)
    sizes = np.abs(weights[inside])
    values, logs = terms[inside] / weights[inside], np.log(sizes)
    if len(logs) < 3 or not logs.std() > 0 or not values.std() > 0:
        return 0.0
    variance = min(logs.var(), 1.5 * math.log(len(sizes) / effective_count(sizes)))  # tiny weights do no harm
    shift = variance * np.corrcoef(values, logs)[0, 1] ** 2  # (sρ)²
    return math.exp(1.5 * variance) * 2 * math.sqrt(abs(shift) / len(logs)) * (3 + 4 * shift) / (1 + shift) ** 1.5


def skewed_estimates(analysis: Analysis) -> Iterator[Doubt]:
    """What grows with the weight comes out low, with too small an error, until a rare large weight has been drawn.

    The bulk of the weights shows that even in a set which has none.
    """
    if analysis.ensemble.definition.is_sampled:
        weights = analysis.ensemble.data().weights
        terms = {one.key: one.mean.fluctuation.terms for one in analysis if one.mean.fluctuation and one.mean.varies}
        of_all = {key: own for key, own in terms.items() if len(own) == len(weights)}
        skewed = {key for key, own in of_all.items() if _skewness(own, weights) > _LARGEST_WEIGHTED_SKEWNESS}
        yield Doubt(DoubtKind.HEAVY_WEIGHTS, "", skewed)
