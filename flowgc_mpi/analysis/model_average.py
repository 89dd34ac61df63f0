"""The systematic error of a fit, from an average over the fits that one might have chosen instead.

Each model gets the weight exp(−AIC/2), with AIC = χ² + 2·(its parameters) + 2·(the points that it leaves out), as in
Jay and Neil, arXiv:2008.01069. It is divided by the model's own error: where the noise grows exponentially, the late
fits would otherwise set the error of the average, however good the plateau is.

The models are linear: the gap to an excited state is not fitted, but tried in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.means import Mean, derived

_LEAST_GAP, _LARGEST_GAP, _GAPS = (0.3, 0.5), 3.0, 8  # to an excited state in units of g, and how many are tried
_RESOLVED = 0.05  # a smaller gap looks like a constant


class Model(NamedTuple):
    """The points that are `used` are a sum of the columns of `design`, whose first coefficient is the result."""

    used: slice
    design: np.ndarray
    prior: float = 1.0


class _Fitted(NamedTuple):
    slopes: np.ndarray  # of the result, by each point
    variance: float
    log_weight: float


class Average(NamedTuple):
    """The weighted mean of the models' results, and the model that has the largest weight."""

    mean: Mean
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    best: Model

    def systematic_error(self, quoted: Mean) -> float:
        """What a quoted result must add in quadrature to its own error, to cover the models and their errors."""
        beyond = max(self.weights @ self.variances - (quoted.error or 0) ** 2, 0)
        return math.sqrt(self.weights @ (self.values - quoted.value) ** 2 + beyond)


def gaps(beta: float, mass: float, nearest: float = math.inf) -> np.ndarray:
    """The gaps to try. With light quarks, the least is about the mass of the σ, which any state can gain.

    A state that is known to be nearer than that gives its gap as `nearest`.
    """
    coupling = 1 / math.sqrt(beta)
    least = min(np.clip(1.5 * mass / coupling, *_LEAST_GAP), max(nearest / coupling, _RESOLVED))
    return coupling * np.geomspace(least, _LARGEST_GAP, _GAPS)


def _covariance(points: Sequence[Mean]) -> tuple[np.ndarray, float]:
    """The points' covariance, and the share of it that is noise. The correlations count as far as they are known."""
    terms = np.array([point.fluctuation.terms for point in points if point.fluctuation])
    errors = np.array([point.error for point in points])
    samples = np.count_nonzero(terms[0]) / (2 * max(point.tau_int.value or 0.5 for point in points))
    noise = min(len(points) / samples, 1.0)
    damping = max(noise**2, 1e-10)
    correlation = (1 - damping) * np.atleast_2d(np.corrcoef(terms)) + damping * np.eye(len(points))
    return correlation * np.outer(errors, errors), noise


def _fitted(model: Model, values: np.ndarray, covariance: np.ndarray) -> _Fitted:
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[model.used, model.used]))
    design, target = whiten @ model.design, whiten @ values[model.used]
    sizes = np.linalg.norm(design, axis=0)
    solver = np.linalg.pinv(design / sizes) / sizes[:, None]
    chi_squared = float(np.sum((target - design @ solver @ target) ** 2))
    slopes = np.zeros(len(values))
    slopes[model.used] = solver[0] @ whiten
    criterion = chi_squared + 2 * design.shape[1] + 2 * (len(values) - len(target))
    variance = float(solver[0] @ solver[0])
    return _Fitted(slopes, variance, math.log(model.prior / math.sqrt(variance)) - criterion / 2)


def averaged(points: Sequence[Mean], models: Iterable[Model], offset: float = 0.0) -> Average:
    """The average of the models' results, each with the offset added. All points must have errors."""
    models, values, (covariance, noise) = list(models), np.array([one.value for one in points]), _covariance(points)
    fits = [_fitted(model, values, covariance * (1 + noise)) for model in models]
    logs, slopes = np.array([fit.log_weight for fit in fits]), np.array([fit.slopes for fit in fits])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    mean = derived(float(weights @ slopes @ values) + offset, weights @ slopes, points)
    # A fit that is tuned to the noise of its own covariance understates its variance by that share again.
    variances = np.array([fit.variance for fit in fits]) * (1 + noise)
    return Average(mean, slopes @ values + offset, variances, weights, models[int(np.argmax(weights))])


def _in_time(times: np.ndarray, tried: np.ndarray, may_alternate: bool) -> Iterator[Model]:
    for first in range(len(times)):
        later, ones = times[first:] - times[first], np.ones(len(times) - first)
        yield Model(slice(first, None), ones[:, None])
        for decay in np.exp(-np.outer(tried, later)):
            alternating = decay * (-1) ** later
            for excited in ([decay], [alternating], [decay, alternating]) if may_alternate else ([decay],):
                if len(ones) > len(excited) + 1 or len(ones) == len(times) == len(excited) + 1:
                    yield Model(slice(first, None), np.column_stack([ones, *excited]), 1 / len(tried))


def plateau_average(
    points: Mapping[int, Mean], beta: float, may_alternate: bool = False, nearest: float = math.inf
) -> Average:
    """The average for effective masses by their time: from each first time on, a constant with or without a decay.

    Doublers add a decay that alternates in time.
    """
    tried = gaps(beta, float(np.median([point.value for point in points.values()])), nearest)
    return averaged(list(points.values()), _in_time(np.array(list(points)), tried, may_alternate))
