"""Means with errors that include autocorrelation, by the Γ method of pyerrors."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import fdtrc

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it imports scipy.odr
    import pyerrors

FEWEST_SAMPLES = 8  # with fewer, the Γ method has no window to choose
UNLIKELY = 1e-4  # a test whose outcome is rarer than this by chance has failed
_MANY_REPLICAS = 8  # whose scatter is an estimate of the error in its own right

Obs: TypeAlias = pyerrors.Obs
Estimate: TypeAlias = dict[str, Any]


class Samples(NamedTuple):
    """One replica's part of the mean Σ values / Σ weights. The values include their weights, such as a sign."""

    label: str
    steps: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class Mean(NamedTuple):
    """`obs` has the fluctuations. It is None if there are too few samples for an error."""

    value: float
    obs: Obs | None = None


def _on_a_grid(steps: Sequence[np.ndarray], terms: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[range]]:
    """Evenly spaced series with the same sums, since the Γ method needs those.

    Where the spacing varies, the terms within each stretch of the usual spacing are added up, and empty stretches
    are left out. The variance of the total is the same, however densely a part of the chain was measured.
    """
    gaps = np.concatenate([np.diff(at) for at in steps])
    usual = int(np.quantile(gaps, 0.5, method="higher"))
    if (gaps == usual).all():
        return list(terms), [range(at[0], at[-1] + 1, usual) for at in steps]
    sums = []
    for at, values in zip(steps, terms, strict=True):
        _, stretch = np.unique((at - 1) // usual, return_inverse=True)
        sums.append(np.bincount(stretch, values) if stretch[-1] + 1 >= FEWEST_SAMPLES else values)
    return sums, [range(usual, usual * len(values) + 1, usual) for values in sums]


def mean_of(name: str, replicas: Sequence[Samples]) -> Mean:
    """Replicas that are too short for the Γ method are left out, unless there are many, or no others."""
    replicas = [replica for replica in replicas if len(replica.steps)]
    long = [replica for replica in replicas if len(replica.steps) >= FEWEST_SAMPLES]
    by_scatter = len(long) < len(replicas) / 2 and len(replicas) >= _MANY_REPLICAS
    used = replicas if by_scatter or not long else long
    weight = sum(float(replica.weights.sum()) for replica in used)
    if weight == 0:
        return Mean(math.nan)
    value = sum(float(replica.values.sum()) for replica in used) / weight
    # To first order, the error of the ratio is the sum of these terms.
    terms = [(replica.values - value * replica.weights) / weight for replica in used]
    if by_scatter:
        sums = [np.array([part.sum() for part in terms])]
        names = [f"{name}|replicas"]
        places = [range(1, len(used) + 1)]
    elif long:
        sums, places = _on_a_grid([replica.steps for replica in used], terms)
        names = [f"{name}|{replica.label}" for replica in used]
    else:
        return Mean(value)
    count = sum(map(len, sums))
    return Mean(value, Obs([value + count * part for part in sums], names, idl=places))


def observable(name: str, samples: Sequence[np.ndarray], steps: Sequence[np.ndarray]) -> Obs | None:
    """The plain mean of one series for each replica, at the given steps."""
    pairs = enumerate(zip(samples, steps, strict=True), 1)
    return mean_of(name, [Samples(f"r{k}", at, np.asarray(x, float), np.ones(len(x))) for k, (x, at) in pairs]).obs


def derived(value: float, slopes: Sequence[float], means: Sequence[Mean]) -> Mean:
    """A function of means, by its derivatives. It is linear in the fluctuations, so no noisy replica can break it."""
    if not math.isfinite(value) or any(mean.obs is None for mean in means):
        return Mean(value)
    centre = np.array([mean.obs.value for mean in means])  # type: ignore[union-attr]
    inputs = [mean.obs for mean in means]
    return Mean(
        value, pyerrors.derived_observable(lambda x, **_: value + (x - centre) @ slopes, inputs, man_grad=slopes)
    )


def with_error(obs: Obs) -> Obs:
    if not hasattr(obs, "e_dvalue"):
        with np.errstate(all="ignore"):
            obs.gamma_method()
    return obs


def _varies(obs: Obs) -> bool:
    return with_error(obs).dvalue > 1e-14 * abs(obs.value) and any(np.ptp(deltas) for deltas in obs.deltas.values())


class Scatter(NamedTuple):
    """The error of a mean as its replicas' means give it, and the chance of so large a one."""

    error: float
    chance: float


def scatter_of(obs: Obs) -> Scatter:
    """The Γ method sees only the fluctuations within each replica, so it cannot notice that they disagree."""
    count = len(obs.names)
    if count < 2:
        return Scatter(0.0, 1.0)
    variance = sum(obs.shape[name] * (obs.r_values[name] - obs.value) ** 2 for name in obs.names) / obs.N / (count - 1)
    if not _varies(obs):
        return Scatter(math.sqrt(variance), float(variance <= (1e-12 * obs.value) ** 2))
    # Taking away each replica's own mean takes some of the fluctuations with it.
    kept = max(1 - (2 * obs.e_windowsize[obs.e_names[0]] + 1) * (count - 1) / obs.N, 0.2)
    freedom = max((obs.dvalue / obs.ddvalue) ** 2 / 2, 1.0)
    return Scatter(math.sqrt(variance), float(fdtrc(count - 1, freedom, variance * kept / obs.dvalue**2)))


def estimate(mean: Mean | Obs | None) -> Estimate:
    """The value, its error, and τ_int in samples with its error. What cannot be estimated is None, never zero.

    If the replicas disagree, or if there are many, the error is at least that from their scatter.
    """
    value, obs = mean if isinstance(mean, Mean) else (math.nan, None) if mean is None else (mean.value, mean)
    result: Estimate = {"value": float(value) if math.isfinite(value) else None}
    if obs is None or not _varies(obs):
        return result | {"error": None, "tau_int": None, "tau_int_error": None}
    (name,) = obs.e_names
    scatter = scatter_of(obs)
    error = float(obs.dvalue)
    if scatter.chance < UNLIKELY or len(obs.names) >= _MANY_REPLICAS:
        error = max(error, scatter.error)
    growth = (error / obs.dvalue) ** 2
    return result | {
        "error": error,
        "tau_int": float(growth * obs.e_tauint[name]),
        "tau_int_error": float(growth * obs.e_dtauint[name]),
    }


def with_uncertainty(result: Estimate) -> str:
    """An estimate in the notation 0.94084(7)."""
    value, error = result["value"], result["error"]
    if value is None:
        return "unknown"
    if not error:
        return f"{value + 0.0:.6g}"
    if error >= 1e6:
        return f"{value:.2e}({error:.1e})"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return (
        f"{value:.{decimals}f}({error:.{decimals}f})"
        if error >= 1
        else f"{value:.{decimals}f}({error * 10**decimals:.0f})"
    )
