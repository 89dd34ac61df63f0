"""Masses, from correlators that are folded about the middle of the lattice."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtrc

from flowgc_mpi.analysis.estimates import Mean, derived, estimate, pyerrors

_HEAVIEST = 20.0
_CLEAR_SIGNAL = 3  # standard deviations
_FLAT = 0.05  # the least p-value of a plateau that is chosen by the data
TOO_FEW = "there are too few measurements"

Point = Mean | str  # a value at one time, or why there is none


def folded(correlators: np.ndarray, sign: int = 1) -> np.ndarray:
    """(C(t) ± C(T − t)) / 2 for t = 0 … T/2, from (samples, T)."""
    times = np.arange(correlators.shape[1] // 2 + 1)
    return (correlators[:, times] + sign * correlators[:, -times]) / 2


def plateau_range(extent: int, beta: float) -> tuple[int, int]:
    """The default times of a pion's plateau. Excited states decay on the scale √β, the inverse gauge coupling."""
    first = max(1, min(round(6 * math.sqrt(beta)), extent // 2 - 2))
    return first, min(first + max(first, 8), extent // 2 - 1)


def signal_range(correlator: Sequence[Mean], first: int) -> tuple[int, int]:
    """From `first` as far as a noisy correlator stands clear of zero. It is empty if that is nowhere."""
    for time in range(first, len(correlator)):
        value = estimate(correlator[time])
        if value["error"] is None or value["value"] < _CLEAR_SIGNAL * value["error"]:
            return first, time - 2
    return first, len(correlator) - 2


def effective_mass(correlator: Sequence[Mean], time: int, extent: int) -> Point:
    """The m with C(t)/C(t+1) = cosh m(T/2 − t) / cosh m(T/2 − t − 1).

    `pyerrors.Corr.m_eff` returns a number also where this has no solution, so the root is bracketed here.
    """
    now, later, left = correlator[time], correlator[time + 1], extent / 2 - time
    if now.obs is None or later.obs is None:
        return TOO_FEW
    if not (now.value > 0 and later.value > 0):
        return "the correlator is not positive"

    def miss(m: float) -> float:
        ratio = np.logaddexp(m * left, -m * left) - np.logaddexp(m * (left - 1), m * (1 - left))
        return float(ratio - math.log(now.value / later.value))

    if not miss(0) < 0 < miss(_HEAVIEST):
        return "the correlator does not fall"
    mass = brentq(miss, 0, _HEAVIEST, xtol=1e-14)
    slope = left * math.tanh(mass * left) - (left - 1) * math.tanh(mass * (left - 1))
    return derived(mass, [1 / (slope * now.value), -1 / (slope * later.value)], [now, later])


def pcac_masses(pseudoscalar: Sequence[Mean], axial: Sequence[Mean]) -> Callable[[int], Point]:
    """−∂_t C_AP / 2 C_PP at a time, with the symmetric difference and the local, unrenormalised axial current."""
    if any(mean.obs is None for mean in (*pseudoscalar, *axial)):
        return lambda _: TOO_FEW
    slopes = pyerrors.Corr([mean.obs for mean in axial]).deriv("symmetric")

    def at(time: int) -> Point:
        if time < 2:
            return "the derivative would reach the contact term at t = 0"
        slope = Mean(slopes[time].value, slopes[time])
        density = pseudoscalar[time]
        if density.value <= 0:
            return "the correlator is not positive"
        mass = -slope.value / (2 * density.value)
        return derived(mass, [-1 / (2 * density.value), -mass / density.value], [slope, density])

    return at


class Plateau(NamedTuple):
    mean: Mean
    fit: dict[str, Any]  # as docs/analysis.md describes it


def _goodness(points: Sequence[Mean], errors: np.ndarray, tau: float) -> dict[str, Any]:
    """The χ² of a constant, with the correlations between the times if there are enough samples to know them."""
    values = np.array([point.value for point in points])
    dof = len(points) - 1
    if dof == 0:
        return {"chi_squared": 0.0, "dof": 0, "correlated": False, "p_value": None}
    deltas = np.array([np.concatenate(list(point.obs.deltas.values())) for point in points])  # type: ignore[union-attr]
    samples = deltas.shape[1] / (2 * tau)
    correlation = np.corrcoef(deltas)
    correlated = bool(samples > 2 * len(points) and np.linalg.cond(correlation) < 1e10)
    metric = np.linalg.inv(correlation if correlated else np.eye(len(points))) / np.outer(errors, errors)
    residuals = values - metric.sum(axis=0) @ values / metric.sum()
    chi_squared = float(residuals @ metric @ residuals)
    # Hotelling's distribution allows for a covariance that is itself estimated.
    chance = fdtrc(dof, samples - dof, chi_squared * (samples - dof) / (dof * (samples - 1))) if correlated else None
    return {"chi_squared": chi_squared, "dof": dof, "correlated": correlated, "p_value": chance and float(chance)}


def plateau(at: Callable[[int], Point], times: tuple[int, int], empty: str = "the lattice is too short") -> Plateau:
    """The mean weighted by the inverse variances. Its error takes the correlations between the times into account."""
    used, estimates, left_out = {}, [], {}
    for time in range(times[0], times[1] + 1):
        point = at(time)
        if isinstance(point, str) or (result := estimate(point))["error"] is None:
            left_out[str(time)] = point if isinstance(point, str) else "the measurements do not vary"
        else:
            used[time] = point
            estimates.append(result)
    fit = {"range": list(times), "times": list(used), "left_out": left_out, "reason": None}
    if not used:
        nothing = {"chi_squared": None, "dof": None, "correlated": False, "p_value": None}
        return Plateau(Mean(math.nan), fit | nothing | {"reason": "; ".join(dict.fromkeys(left_out.values())) or empty})
    points = list(used.values())
    errors = np.array([result["error"] for result in estimates])
    weights = errors**-2 / (errors**-2).sum()
    mean = derived(float(weights @ [point.value for point in points]), weights.tolist(), points)
    return Plateau(mean, fit | _goodness(points, errors, max(0.5, *(result["tau_int"] for result in estimates))))


def flat_range(correlator: Sequence[Mean], times: tuple[int, int], extent: int) -> tuple[int, int]:
    """Drop early times until a constant fits the effective masses. If none does, keep them all."""
    points = {time: effective_mass(correlator, time, extent) for time in range(times[0], times[1] + 1)}
    for first in range(times[0], times[1] - 1):
        chance = plateau(points.__getitem__, (first, times[1])).fit["p_value"]
        if chance is None or chance >= _FLAT:
            return first, times[1]
    return times
