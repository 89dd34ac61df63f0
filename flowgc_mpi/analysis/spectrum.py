"""The pseudoscalar and PCAC masses, from correlators that are folded about the middle of the lattice."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from flowgc_mpi.analysis.estimates import Obs, pyerrors, with_error

_HEAVIEST = 20.0


def folded(correlators: np.ndarray, sign: int) -> np.ndarray:
    """(C(t) ± C(T − t)) / 2 for t = 0 … T/2, from (samples, T)."""
    times = np.arange(correlators.shape[1] // 2 + 1)
    return (correlators[:, times] + sign * correlators[:, -times]) / 2


def plateau_range(extent: int, beta: float) -> tuple[int, int]:
    """The default times of a plateau. Excited states decay on the scale √β, the inverse gauge coupling."""
    first = max(1, min(round(6 * math.sqrt(beta)), extent // 2 - 2))
    return first, min(first + max(first, 8), extent // 2 - 1)


def effective_mass(correlator: Sequence[Obs], time: int) -> Obs | None:
    """The m with C(t)/C(t+1) = cosh m(T/2 − t) / cosh m(T/2 − t − 1), or None if the correlator does not fall."""
    left, log_ratio = len(correlator) - 1 - time, np.log(correlator[time] / correlator[time + 1])

    def miss(m: float) -> float:
        return float(np.logaddexp(m * left, -m * left) - np.logaddexp(m * (left - 1), m * (1 - left)) - log_ratio.value)

    if not miss(0) < 0 < miss(_HEAVIEST):
        return None
    mass = brentq(miss, 0, _HEAVIEST, xtol=1e-14)
    slope = left * math.tanh(mass * left) - (left - 1) * math.tanh(mass * (left - 1))
    return pyerrors.derived_observable(
        lambda x, **_: mass + (x[0] - log_ratio.value) / slope, [log_ratio], man_grad=[1 / slope]
    )


def pcac_mass(pseudoscalar: Sequence[Obs], axial: Sequence[Obs], time: int) -> Obs:
    """−∂_t C_AP / 2 C_PP, with the symmetric difference and the local, unrenormalised axial current."""
    return (axial[time - 1] - axial[time + 1]) / (4 * pseudoscalar[time])


def plateau(values: Sequence[Obs | None]) -> Obs | None:
    """The mean weighted by the inverse variances. Its error takes the correlations between the times into account."""
    known = [value for value in values if value is not None and with_error(value).dvalue > 0]
    if not known:
        return None
    weights = np.array([value.dvalue**-2 for value in known])
    return sum(float(weight) * value for weight, value in zip(weights / weights.sum(), known, strict=True))
