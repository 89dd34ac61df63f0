"""Signs that an error cannot be trusted. Each function returns its warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr

from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import FEWEST_SAMPLES, UNLIKELY, Estimate, Obs, scatter_of, with_error

ENOUGH_TIMES = 50  # autocorrelation times in a run whose errors can be trusted
_ENOUGH_STEPS, _ENOUGH_CHANGES = 100, 20
_STRETCHES = 8  # into which a run is cut to look for a drift
_LARGEST_KURTOSIS, _FEWEST_CARRIERS = 20, 20
_WORST_WEIGHT_ERROR = 0.1


def frozen_charge(ensemble: Ensemble) -> Iterator[str]:
    changes = sum(np.count_nonzero(np.diff(replica.steps["charge"])) for replica in ensemble.replicas)
    if changes == 0:
        yield "the charge is frozen: it never changes, so no error of Q or Q² can be estimated"
    elif changes < _ENOUGH_CHANGES:
        yield f"the charge is nearly frozen, with only {changes} changes: its errors are not reliable"


def short_run(ensemble: Ensemble, slowest: float, measurements: int) -> Iterator[str]:
    """`slowest` is the largest τ_int."""
    lengths = [len(replica.steps["step"]) for replica in ensemble.replicas]
    if min(lengths) < FEWEST_SAMPLES:
        yield f"a run with fewer than {FEWEST_SAMPLES} steps is too short for errors"
    if FEWEST_SAMPLES <= max(lengths) < (wanted := max(math.ceil(ENOUGH_TIMES * slowest), _ENOUGH_STEPS)):
        yield f"the run is too short for reliable errors: it has {max(lengths)} steps and needs {wanted} or more"
    if 0 < measurements < ENOUGH_TIMES // 2:
        yield f"{measurements} measurements are too few for reliable errors of the masses and loops"


def disagreeing_replicas(ensemble: Ensemble, keys: Sequence[str]) -> Iterator[str]:
    paths = {f"r{replica.parameters['seed']}": replica.path for replica in ensemble.replicas}
    for key in keys:
        obs = ensemble.observables[key].obs if key in ensemble.observables else None
        if obs is not None and scatter_of(obs).chance < UNLIKELY:
            (low, low_name), *_, (high, high_name) = sorted((value, name) for name, value in obs.r_values.items())
            first, second = (paths[name.rpartition("|")[2]] for name in (low_name, high_name))
            yield (
                f"the replicas disagree about {key}: it is {low:.6g} in {first} and {high:.6g} in {second}. "
                "They are not thermalised, or too short, and their mean cannot be trusted"
            )
            return  # one cause usually shows in all of them


def _without_slope(series: np.ndarray) -> np.ndarray:
    """The mean stays. `scipy.signal.detrend` would serve, but takes a second to import."""
    time = np.arange(len(series)) - (len(series) - 1) / 2
    return series - np.polyfit(time, series, 1)[0] * time


def _drifts(series: np.ndarray) -> bool:
    """Whether stretches of a run disagree as replicas would, or its start differs from its second half."""
    if not np.ptp(series):
        return False
    stretches = np.array_split(series, _STRETCHES)
    # A strong drift looks like a long autocorrelation, unless it is taken out of each stretch. That also takes out some
    # true fluctuations, so the second limit is far lower.
    levelled = [_without_slope(stretch) for stretch in stretches]
    for parts, limit in ((stretches, UNLIKELY / 10), (levelled, UNLIKELY**3)):
        if scatter_of(Obs(parts, [f"run|r{k}" for k in range(_STRETCHES)])).chance < limit:
            return True
    late = with_error(Obs([series[len(series) // 2 :]], ["run"]))
    if not late.dvalue > 0:
        return False
    freedom = max((late.dvalue / late.ddvalue) ** 2 / 2, 1.0)
    for count in (len(series) // 50, len(series) // 10, len(series) // 2):
        deviation = abs(series[:count].mean() - late.value) / (late.dvalue * math.sqrt(1 + late.N / count))
        if 2 * stdtr(freedom, -deviation) < UNLIKELY / 10:
            return True
    return False


def drift(ensemble: Ensemble) -> Iterator[str]:
    """A few replicas are tested one by one. The mean of all at each step shows a common drift sooner."""
    long = [replica for replica in ensemble.replicas if len(replica.steps["step"]) >= _ENOUGH_STEPS]
    for key in ("plaquette", "log_det"):
        series: dict[Any, np.ndarray] = {replica.path: replica.steps[key] for replica in long} if len(long) <= 8 else {}
        if len(long) > 1:
            common = min(len(replica.steps["step"]) for replica in long)
            series["the replicas' mean"] = np.mean([replica.steps[key][:common] for replica in long], axis=0)
        for where, values in series.items():
            if np.isfinite(values).all() and _drifts(values):
                early, late = values[: len(values) // 10].mean(), values[len(values) // 2 :].mean()
                yield (
                    f"{key} drifts in {where}: {early:.6g} in the first tenth, {late:.6g} in the second half. "
                    "The run may not be thermalised; look at its history, and see --discard"
                )
                return


def heavy_tails(ensemble: Ensemble, keys: Sequence[str]) -> Iterator[str]:
    """(Σδ²)²/Σδ⁴ samples carry a variance. That is a third of them if they are Gaussian."""
    shares = {}
    for key in keys:
        obs = ensemble.observables[key].obs if key in ensemble.observables else None
        if obs is not None and obs.dvalue > 1e-14 * abs(obs.value):
            squares = np.sort(np.concatenate(list(obs.deltas.values())) ** 2)
            squares /= squares.sum()
            if 1 / (squares**2).sum() < min(_FEWEST_CARRIERS, len(squares) / _LARGEST_KURTOSIS):
                shares[key] = (squares[-3:].sum(), len(squares))
    if shares:
        key = max(shares, key=shares.__getitem__)
        named = list(dict.fromkeys("the correlator" if "pseudoscalar_" in name else name for name in shares))
        yield (
            f"heavy tails: 3 of {shares[key][1]} fields carry {shares[key][0]:.0%} of the variance of {key}, as "
            f"happens near the critical mass. The errors of {', '.join(named)}, and of what is fitted to them, "
            "cannot be trusted"
        )


def small_weight(what: str, weight: Estimate, consequence: str) -> Iterator[str]:
    """Reweighting divides by a mean weight, which must be known far better than its size."""
    value, error = weight["value"], weight["error"]
    if value is None or value <= 0 or (error or 0) > _WORST_WEIGHT_ERROR * value:
        shown = "unknown" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")
        yield f"{what} is {shown}, which is too small to trust: {consequence}"
