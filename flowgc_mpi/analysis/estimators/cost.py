"""What an independent charge and an independent field cost."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.means import Estimate, estimate, plain_mean


def _flux_mode(data: Data, mu: int) -> Estimate:
    """The cosine and the sine of a wave are two independent chains with one autocorrelation."""
    modes = data.table.get("flux_modes", np.full((data.rows, 2, 2), np.nan))
    waves = [wave for part in (0, 1) for wave in data.by_replica(modes[:, mu, part])]
    return estimate(plain_mean(waves, 2 * data.by_replica(data.table["step"])))


def autocorrelation_times(ensemble: Ensemble) -> dict[str, Estimate]:
    """Of the chain itself, without any sign. Each is an estimate with τ_int as its value."""
    data = ensemble.unweighted()
    results = {key: estimate(data.mean(key)) for key in ("charge", "plaquette", "log_det")}
    results |= {f"flux_mode_{mu}": _flux_mode(data, mu) for mu in (0, 1)}
    return {key: {"value": result["tau_int"], "error": result["tau_int_error"]} for key, result in results.items()}


def cost_results(ensemble: Ensemble) -> dict[str, Any]:
    """A field is independent when its slowest observable is. With a frozen charge it never is.

    A flow needs several samples for one effective one. The cost of imported fields may be unknown.
    """
    data = ensemble.unweighted()
    seconds = data.mean(data.table["seconds"] * data.table["cores"]).value
    for_one = seconds * data.rows / effective_count(ensemble.data(signed=False).weights)
    times = autocorrelation_times(ensemble)
    is_known = math.isfinite(seconds)
    charge = times["charge"]["value"]
    slowest = max(times, key=lambda key: times[key]["value"] or 0) if charge else None
    field = {key: 2 * value * for_one for key, value in times[slowest].items()} if slowest and is_known else {}
    return {
        "core_seconds_per_step": seconds if is_known else None,
        "core_seconds_per_independent_charge": 2 * charge * for_one if charge and is_known else None,
        "autocorrelation_times": times,
        "slowest": slowest,
        "core_seconds_per_independent_field": field.get("value"),
        "core_seconds_per_independent_field_error": field.get("error"),
    }
