"""What an independent charge and an independent field cost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble, remembered
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.means import UNKNOWN, Mean, Uncertain, plain_mean
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.lattice.geometry import is_short


class Cost(NamedTuple):
    """Core-seconds. Those of imported fields may be unknown, and with a frozen charge no field is independent."""

    step: float | None
    charge: float | None
    field: Uncertain  # by the slowest of the `times`
    slowest: str | None
    times: dict[str, Uncertain]  # τ_int of the chain itself, without any sign


def _is_mostly_known(values: np.ndarray) -> bool:
    """The steps of an earlier release may lack a column. A few later ones would hide a long autocorrelation."""
    return bool(np.isfinite(values).mean() >= 0.5)


def _polyakov_loop(ensemble: Ensemble, data: Data) -> Mean:
    """That of the history, or else that of the measurements if each step has one."""
    if _is_mostly_known(data.table.get("polyakov", np.full(1, np.nan))):
        return data.mean("polyakov")
    series = ensemble.measured_with(ensemble.definition.quarks).get("polyakov_loop")
    is_dense = series and (measured := ensemble.data(series)).rows == data.rows
    return data.mean(measured.table["polyakov_loop"].real) if is_dense else UNKNOWN


def _flux_mode(data: Data, mu: int) -> Mean:
    """The cosine and the sine of a wave are two independent chains with one autocorrelation."""
    modes = data.table.get("flux_modes", np.full((data.rows, 2, 2), np.nan))
    if not _is_mostly_known(modes):
        return UNKNOWN
    waves = [wave for part in (0, 1) for wave in data.by_replica(modes[:, mu, part])]
    return plain_mean(waves, 2 * data.by_replica(data.table["step"]))


@remembered
def cost_of(ensemble: Ensemble) -> Cost:
    data = ensemble.unweighted()
    times = {name: data.mean(name).tau_int for name in ("charge", "plaquette", "log_det")}
    times |= {f"flux_mode_{mu}": _flux_mode(data, mu).tau_int for mu in (0, 1)}
    if is_short(ensemble.definition.size):
        times["polyakov_loop"] = _polyakov_loop(ensemble, data).tau_int
    slowest = max(times, key=lambda name: times[name].value or 0) if times["charge"].value else None
    seconds = data.mean(data.table["seconds"] * data.table["cores"]).uncertain.value
    if seconds is None or slowest is None:
        return Cost(seconds, None, Uncertain(None, None), slowest, times)
    for_one = seconds * data.rows / effective_count(ensemble.data(signed=False).weights)  # a flow needs several samples
    charge, *field = (time and 2 * time * for_one for time in (times["charge"].value, *times[slowest]))
    return Cost(seconds, charge, Uncertain(*field), slowest, times)


def state_cost(section: Section) -> None:
    cost = cost_of(section.ensemble)
    section.state(
        core_seconds_per_step=cost.step,
        core_seconds_per_independent_charge=cost.charge,
        autocorrelation_times={name: time._asdict() for name, time in cost.times.items()},
        slowest=cost.slowest,
        core_seconds_per_independent_field=cost.field.value,
        core_seconds_per_independent_field_error=cost.field.error,
    )
