"""What an independent charge and an independent field cost."""

from __future__ import annotations

from typing import Any

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Estimate, estimate, plain_mean


def _flux_mode(data: Data, mu: int) -> Estimate:
    """The cosine and the sine of a wave are two independent chains with one autocorrelation."""
    modes = data.table.get("flux_modes", np.full((data.rows, 2, 2), np.nan))
    waves = [wave for part in (0, 1) for wave in data.by_replica(modes[:, mu, part])]
    return estimate(plain_mean(waves, 2 * data.by_replica(data.table["step"])))


def autocorrelation_times(ensemble: Ensemble) -> dict[str, Estimate]:
    """Of the chain itself, without any sign. Each is an estimate with τ_int as its value."""
    data = ensemble.data(signed=False)
    results = {key: estimate(data.mean(key)) for key in ("charge", "plaquette", "log_det")}
    results |= {f"flux_mode_{mu}": _flux_mode(data, mu) for mu in (0, 1)}
    return {key: {"value": result["tau_int"], "error": result["tau_int_error"]} for key, result in results.items()}


def cost_results(ensemble: Ensemble) -> dict[str, Any]:
    """A field is independent when its slowest observable is. With a frozen charge it never is."""
    data = ensemble.data(signed=False)
    seconds = data.mean(data.table["seconds"] * data.table["cores"]).value
    times = autocorrelation_times(ensemble)
    charge = times["charge"]["value"]
    slowest = max(times, key=lambda key: times[key]["value"] or 0) if charge else None
    field = {key: 2 * value * seconds for key, value in times[slowest].items()} if slowest else {}
    return {
        "core_seconds_per_step": seconds,
        "core_seconds_per_independent_charge": charge and 2 * charge * seconds,
        "autocorrelation_times": times,
        "slowest": slowest,
        "core_seconds_per_independent_field": field.get("value"),
        "core_seconds_per_independent_field_error": field.get("error"),
    }
