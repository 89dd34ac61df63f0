"""Means with errors that include autocorrelation, by the Γ method of pyerrors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.chains import FEWEST_SAMPLES, Chains

if TYPE_CHECKING:
    from pyerrors import Obs

UNLIKELY = 1e-4  # a test whose outcome is rarer than this by chance has failed
LARGEST_SKEWNESS = 0.5  # of a mean. Its pulls are off by a little under half of that.
ENOUGH_TIMES = 50  # autocorrelation times in a run whose errors can be trusted
_COMPARABLE = 12  # rows, from which a replica's own fluctuations say how far its mean may stray
_ROUNDING = 1e-14


class Uncertain(NamedTuple):
    """A number with its error. Its text has the notation 0.94084(7)."""

    value: float | None
    error: float | None

    def __str__(self) -> str:
        return self.with_systematic(None)

    def with_systematic(self, systematic: float | None) -> str:
        """The text with a second error, if there is one: 0.2631(20)(7)."""
        value, error = self
        if value is None:
            return "unknown"
        if not error:
            return f"{value + 0.0:.6g}"
        errors = [error] if systematic is None else [error, systematic]
        if error >= 1e6:
            return f"{value:.2e}" + "".join(f"({one:.1e})" for one in errors)
        decimals = max(0, 1 - math.floor(math.log10(error)))
        digits = (f"{one:.{decimals}f}" if one >= 1 else f"{one * 10**decimals:.0f}" for one in errors)
        return f"{value:.{decimals}f}" + "".join(f"({one})" for one in digits)


class Fluctuation(NamedTuple):
    """To first order, an estimate is off by the sum of these terms, one for each row of the chains."""

    chains: Chains
    terms: np.ndarray


class Scatter(NamedTuple):
    """The error of a mean as its replicas' means give it, and the chance of so large a one."""

    error: float
    chance: float


@dataclass(frozen=True, eq=False)
class Mean:
    """A mean, or a function of means. What cannot be estimated is None, never zero.

    It has no `fluctuation` if there are too few samples for an error.
    """

    value: float
    fluctuation: Fluctuation | None = None

    @cached_property
    def obs(self) -> Obs | None:
        return self.fluctuation and self.fluctuation.chains.obs(self.value, self.fluctuation.terms)

    @cached_property
    def varies(self) -> bool:
        """Replicas that are each stuck at a value of their own say nothing of the error."""
        if self.fluctuation is None:
            return False
        chains, terms = self.fluctuation
        moving = chains.within(terms) if chains.lengths.max() >= FEWEST_SAMPLES else terms
        return bool(np.linalg.norm(moving) > _ROUNDING * (abs(self.value) + np.linalg.norm(terms)))

    @cached_property
    def scatter(self) -> Scatter:
        """The scatter of the replicas, against the fluctuations within each."""
        if self.fluctuation is None:
            return Scatter(0.0, 1.0)
        chains, terms = self.fluctuation
        count, rows = len(chains.lengths), len(terms)
        if count < 2 or chains.lengths[chains.lengths >= _COMPARABLE].sum() < rows / 2:
            return Scatter(0.0, 1.0)
        variance = float((chains.sums(terms) ** 2 * rows / chains.lengths).sum() / (count - 1))
        if not self.varies:
            return Scatter(math.sqrt(variance), float(variance <= (100 * _ROUNDING * self.value) ** 2))
        within = chains.obs(0.0, chains.within(terms))
        # Taking away each replica's own mean takes some of the fluctuations with it.
        kept = max(1 - (2 * within.e_windowsize[chains.name] + 1) * (count - 1) / within.N, 0.2)
        freedom = max((within.dvalue / within.ddvalue) ** 2 / 2, 1.0)
        return Scatter(
            math.sqrt(variance), float(scipy.special.fdtrc(count - 1, freedom, variance * kept / within.dvalue**2))
        )

    @cached_property
    def error(self) -> float | None:
        """The error by the Γ method. If the replicas disagree, it is at least that from their scatter."""
        if self.obs is None or not self.varies or not self.obs.dvalue > 0:
            return None
        return max(float(self.obs.dvalue), self.scatter.error if self.scatter.chance < UNLIKELY else 0.0)

    @cached_property
    def tau_int(self) -> Uncertain:
        """The integrated autocorrelation time, in samples."""
        if self.obs is None or self.error is None:
            return Uncertain(None, None)
        (name,), growth = self.obs.e_names, (self.error / self.obs.dvalue) ** 2
        return Uncertain(float(growth * self.obs.e_tauint[name]), float(growth * self.obs.e_dtauint[name]))

    def times(self, factor: float) -> Mean:
        return derived(factor * self.value, [factor], [self])

    @property
    def uncertain(self) -> Uncertain:
        return Uncertain(float(self.value) if math.isfinite(self.value) else None, self.error)


UNKNOWN = Mean(math.nan)


def ratio_of(chains: Chains, tops: np.ndarray, weights: np.ndarray) -> Mean:
    """Σ tops / Σ weights, over the rows in which `tops` is finite."""
    known = np.isfinite(tops)
    tops, weights = np.where(known, tops, 0.0), np.where(known, weights, 0.0)
    total = float(weights.sum())
    if total == 0:
        return UNKNOWN
    value = float(tops.sum()) / total
    if np.count_nonzero(known) < FEWEST_SAMPLES:
        return Mean(value)
    return Mean(value, Fluctuation(chains, (tops - value * weights) / total))


class Samples(NamedTuple):
    """One replica's part of the mean Σ values / Σ weights. The values include their weights, such as a sign."""

    label: str
    steps: np.ndarray
    values: np.ndarray
    weights: np.ndarray


def mean_of(name: str, replicas: Sequence[Samples]) -> Mean:
    _, _, values, weights = zip(*replicas, strict=True)
    chains = Chains(name, {replica.label: replica.steps for replica in replicas})
    return ratio_of(chains, np.concatenate(values), np.concatenate(weights))


def plain_mean(samples: Sequence[np.ndarray], steps: Sequence[np.ndarray]) -> Mean:
    """The mean of one series for each replica, at the given steps."""
    pairs = enumerate(zip(samples, steps, strict=True), 1)
    return mean_of("plain", [Samples(f"r{k}", at, np.asarray(x, float), np.ones(len(x))) for k, (x, at) in pairs])


def derived(value: float, slopes: Sequence[float] | np.ndarray, means: Sequence[Mean]) -> Mean:
    """A function of means over the same rows, by its derivatives."""
    parts = [mean.fluctuation for mean in means if mean.fluctuation]
    if not math.isfinite(value) or len(parts) < len(means):
        return Mean(value)
    return Mean(value, Fluctuation(parts[0].chains, np.asarray(slopes) @ np.array([part.terms for part in parts])))
