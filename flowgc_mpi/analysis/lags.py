"""The lag at which a series that has forgotten its past remembers it again, as chains that ran side by side do.

If N chains take turns in one series, the autocorrelation ρ(t) has peaks at t = N, 2N, … and is flat between them.
The Γ method ends its window before the first peak, so its errors are too small. Nothing here is collective.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

_FALSE_ALARMS = 1e-5  # the chance that one chain shows a peak at any lag
_FEWEST_VALUES = 16


def _lagged_sums(values: np.ndarray) -> np.ndarray:
    """Σ_i x_i x_(i+t) for each lag t up to half the length."""
    spectrum = np.fft.rfft(values, 2 * len(values))
    return np.fft.irfft(abs(spectrum) ** 2)[: len(values) // 2 + 2]


def interleaving_lag(series: np.ndarray) -> int | None:
    """The number of chains that seem to take turns in the series, or None if it looks like one chain.

    The differences of successive values have the autocovariance 2Γ(t) − Γ(t − 1) − Γ(t + 1). That is not positive
    where Γ decays like a sum of exponentials, and is large at a peak. A drift, as in thermalisation, drops out.
    """
    values = np.asarray(series, float)
    if len(values) < _FEWEST_VALUES or not np.isfinite(values).all() or np.ptp(values) == 0:
        return None
    values = (values - values.mean()) / values.std()
    jumps = np.diff(values)
    peaks, squares = _lagged_sums(jumps), _lagged_sums(jumps**2)
    # Each sum is held against its own terms, so that a few large jumps cannot make a peak. Neighbouring jumps share
    # a value, which raises the variance by Bartlett's factor.
    variances = (squares + 1e-9 * squares[0]) * (1 + 2 * (peaks[1] / peaks[0]) ** 2)
    deviations = peaks / np.sqrt(variances)
    # A chain that overshoots has peaks too, but none is higher than the troughs before it are deep.
    rho = _lagged_sums(values)[: len(peaks)] / len(values)
    lags = np.arange(2, len(peaks))
    floor = np.maximum(rho, -np.minimum.accumulate(rho))
    lags = lags[rho[lags] - floor[lags - 1] > 2 / math.sqrt(len(values))]
    if not len(lags) or deviations[lags].max() < -NormalDist().inv_cdf(_FALSE_ALARMS / len(peaks)):
        return None
    highest = lags[deviations[lags].argmax()]
    return int(next(lag for lag in lags if highest % lag == 0 and deviations[lag] > deviations[highest] / 2))
