"""What an independent charge and an independent field cost."""

from __future__ import annotations

from typing import Any

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Estimate, estimate


def _flux_mode(data: Data, mu: int) -> Estimate:
    """The cosine and the sine of a wave are two independent chains with one autocorrelation."""
    tables = {
        f"{label}{part}": {"step": table["step"], "mode": table["flux_modes"][:, mu, part]}
        for label, table in data.only_with("flux_modes").tables.items()
        for part in (0, 1)
    }
    return estimate(data._replace(tables=tables).mean("mode"))


def autocorrelation_times(ensemble: Ensemble) -> dict[str, Estimate]:
    """Of the chain itself, without any sign. Each is an estimate with τ_int as its value."""
    data = ensemble.data(signed=False)
    results = {key: estimate(data.mean(key)) for key in ("charge", "plaquette", "log_det")}
    results |= {f"flux_mode_{mu}": _flux_mode(data, mu) for mu in (0, 1)}
    return {key: {"value": result["tau_int"], "error": result["tau_int_error"]} for key, result in results.items()}


def cost_results(ensemble: Ensemble) -> dict[str, Any]:
    """A field is independent when its slowest observable is. With a frozen charge it never is."""
    seconds = ensemble.data(signed=False).mean(lambda table: table["seconds"] * table["cores"]).value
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
