"""Means with errors that include autocorrelation, by the Γ method of pyerrors."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it imports scipy.odr
    import pyerrors

FEWEST_SAMPLES = 8  # with fewer, the Γ method has no window to choose

Obs: TypeAlias = pyerrors.Obs


def observable(name: str, samples: Sequence[np.ndarray], steps: Sequence[np.ndarray]) -> Obs | None:
    """One series for each replica, at the given steps. None where no replica is long enough."""
    replicas = [
        (number, x, at) for number, (x, at) in enumerate(zip(samples, steps, strict=True)) if len(x) >= FEWEST_SAMPLES
    ]
    if not replicas:
        return None
    numbers, series, places = zip(*replicas, strict=True)
    gaps = np.concatenate([np.diff(at) for at in places])
    if (gaps % gaps.min()).any():  # pyerrors needs all samples on one grid, so count them if their steps are not
        places = tuple(np.arange(1, len(at) + 1) for at in places)
    names = [f"{name}|r{number + 1}" for number in numbers]
    return Obs([np.asarray(x, float) for x in series], names, idl=[at.tolist() for at in places])


def with_error(obs: Obs) -> Obs:
    with np.errstate(all="ignore"):
        obs.gamma_method()
    return obs


def estimate(obs: Obs | None, fallback: float = math.nan) -> dict[str, Any]:
    """The value, its error, and τ_int in samples with its error. What cannot be estimated is None, never zero."""
    value = fallback if obs is None else float(obs.value)
    found: dict[str, Any] = {"value": value if math.isfinite(value) else None}
    if obs is None or not with_error(obs).dvalue > 1e-14 * abs(value):
        return found | {"error": None, "tau_int": None, "tau_int_error": None}
    (name,) = obs.e_names
    return found | {
        "error": float(obs.dvalue),
        "tau_int": float(obs.e_tauint[name]),
        "tau_int_error": float(obs.e_dtauint[name]),
    }


def with_uncertainty(found: dict[str, Any]) -> str:
    """An estimate in the notation 0.94084(7)."""
    value, error = found["value"], found["error"]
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
