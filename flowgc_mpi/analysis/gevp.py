"""The energies of a correlator matrix, from the generalised eigenvalue problem C(t1) v = λ C(t0) v.

Each eigenvector is a sum of operators that couples to one level. Its correlator is fitted like any other.
pyerrors has `Corr.GEVP`, but that neither leaves out the directions that are noise, nor says that there were any.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.fits import TOO_FEW, Fit, judged
from flowgc_mpi.analysis.means import LARGEST_SKEWNESS, UNKNOWN, Mean
from flowgc_mpi.analysis.model_average import plateau_average

LOST = "it is lost in noise, and needs more measurements"
TOO_SHORT = "the lattice is too short in time"
_SINGULAR = 1e-9  # an eigenvalue of C(t0), once its diagonal is 1
_POSITIVE, _CLEAR_START, _CLEAR_END = 5, 10, 7  # standard deviations of a correlator
_LARGEST_NOISE, _NOISIER = 0.04, 2.5  # of a direction at t1: as a share of the slowest's signal, or times its noise
FEWEST_TIMES = 3
_LEAST_DECAY = 2  # E·T
_LONGEST = 12  # the last time, in units of 1/g


class Shape(NamedTuple):
    """How a channel's correlators depend on the time."""

    extent: int
    beta: float
    is_difference: bool = False  # C(t) − C(t + 1), which has no constant
    may_alternate: bool = False  # it was smoothed over five times, as doublers need
    has_loops: bool = False  # whose noise is Gaussian. Without them, a correlator is about log-normal.

    @property
    def times(self) -> range:
        """Those that have an effective energy, without the contact term at t = 0."""
        first = 1 + spectrum.BEYOND_CONTACT * self.may_alternate
        return range(first, min(self.extent // 2 - self.is_difference, first + round(_LONGEST * math.sqrt(self.beta))))


class Basis(NamedTuple):
    """The eigenvectors as columns, from the lowest level up. `dependent` directions of the operators were singular."""

    vectors: np.ndarray
    times: tuple[int, int]
    dependent: int


def _along(matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return matrices @ vector @ vector


def _means(data: Data, matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(data.weights, matrices, 1) / data.weights.sum()


def basis_of(data: Data, matrices: np.ndarray, shape: Shape) -> Basis:
    """The solution for matrices (rows, t, n, n), within those directions of C(t0) that stand clear of the noise."""
    step = max(round(math.sqrt(shape.beta)), 1)
    start = max(min(step, shape.times.stop - 2), shape.times.start)
    later = min(start + step, shape.times.stop)
    first, second = _means(data, matrices[:, [start, later]])
    sizes = np.sqrt(np.abs(np.diag(first)))
    sizes = np.where(sizes > 0, sizes, math.inf)
    values, vectors = np.linalg.eigh(first / np.outer(sizes, sizes))
    is_positive = values > _SINGULAR
    directions = (vectors[:, is_positive] / np.sqrt(values[is_positive])).T / sizes
    clear = [one for one in directions if _POSITIVE * (data.mean(_along(matrices[:, start], one)).error or 1) < 1]
    signals = [data.mean(_along(matrices[:, later], one)) for one in clear]
    # The direction that surely decays most slowly holds most of the lowest level. A far noisier one would spoil it.
    errors = [signal.error or 0 for signal in signals]
    slowest = max(signals, key=lambda signal: signal.value - _POSITIVE * (signal.error or 0), default=UNKNOWN)
    limit = max(_LARGEST_NOISE * slowest.value, _NOISIER * (slowest.error or 0))
    kept = np.reshape([one for one, error in zip(clear, errors, strict=True) if error <= limit], (-1, len(first))).T
    rotation = np.linalg.eigh(kept.T @ second @ kept)[1][:, ::-1]
    return Basis(kept @ rotation, (start, later), int(np.count_nonzero(np.abs(values) < _SINGULAR)))


def _correlator(data: Data, matrices: np.ndarray, vectors: np.ndarray) -> Iterator[Mean]:
    """That of the last vector at each time in turn, less what is left in it of the lower levels of the others."""
    for at_time in matrices.swapaxes(0, 1):
        mean = vectors.T @ _means(data, at_time) @ vectors
        mixture = np.linalg.lstsq(mean[:-1, :-1], mean[:-1, -1], rcond=None)[0]
        yield data.mean(_along(at_time, vectors @ np.append(-mixture, 1)))


def _clear_if_skewed(mean: Mean) -> float:
    """The standard deviations from which the mean of log-normal values is near enough to Gaussian.

    Values that spread by the share s of their mean have the skewness s³ + 3s, and the mean of n has 1/√n of that.
    """
    root = math.sqrt(len(mean.fluctuation.terms) / (2 * (mean.tau_int.value or 0.5))) if mean.fluctuation else 1
    return root / (2 * math.sinh(math.asinh(LARGEST_SKEWNESS * root / 2) / 3))


def effective_energies(data: Data, matrices: np.ndarray, vectors: np.ndarray, shape: Shape) -> dict[int, Mean]:
    """The effective energies of the last vector's level, as long as its signal is clear.

    The end is set by the signal that the earlier times predict. The signal that is found would pass upward noise.
    """
    correlator: list[Mean] = []
    points: dict[int, Mean] = {}
    for mean in _correlator(data, matrices[:, : shape.times.stop + 1], vectors):
        time = len(correlator) - 1
        correlator.append(mean)
        if time < shape.times.start:
            continue
        signal = correlator[time].value * math.exp(-points[time - 1].value) if points else mean.value
        clear = max(_CLEAR_END if points else _CLEAR_START, 0 if shape.has_loops else _clear_if_skewed(mean))
        point = spectrum.effective_mass(correlator, time, shape.extent, shape.is_difference)
        if signal < clear * (mean.error or math.inf) or isinstance(point, str) or not point.error:
            break
        points[time] = point
    return points


def level_of(points: dict[int, Mean], shape: Shape, left_over: float = math.inf) -> Fit:
    """The model average of effective energies. Its χ² and its times are those of the model with the most weight.

    `left_over` is the lowest energy that is known to have no operator of its own.
    """
    if len(points) < max(min(FEWEST_TIMES, len(shape.times)), 2):
        return Fit(reason=LOST if len(shape.times) > 1 else TOO_SHORT)
    nearest = left_over - float(np.median([point.value for point in points.values()]))
    average = plateau_average(points, shape.beta, shape.may_alternate, nearest)
    if average.mean.error is None:
        return Fit(reason=TOO_FEW)
    if average.mean.value * shape.extent < _LEAST_DECAY:
        return Fit(reason="its correlator hardly decays along the lattice")
    times = tuple(points)[average.best.used]
    fit = judged(average.mean, [points[time] for time in times], average.best.design)
    span = (min(points), max(points))
    return fit._replace(range=span, times=times, systematic_error=average.systematic_error(average.mean))
