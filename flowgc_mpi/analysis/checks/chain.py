"""Signs that the errors of a chain cannot be trusted. Each function gives its doubts."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.chains import Chains
from flowgc_mpi.analysis.ensemble import Doubt, Ensemble
from flowgc_mpi.analysis.means import UNLIKELY, Estimate, plain_mean, ratio_of
from flowgc_mpi.fermions.square_sides import TOLERANCE, too_small

ENOUGH_TIMES = 50  # autocorrelation times in a run whose errors can be trusted
_ENOUGH_STEPS, _ENOUGH_CHANGES = 100, 20
_STRETCHES = 8  # into which a run is cut to look for a drift
_WORST_WEIGHT_ERROR = 0.1


def small_squares(ensemble: Ensemble) -> Iterator[Doubt]:
    checked = [replica for replica in ensemble.replicas if "determinant_error" in replica.steps]
    if checked and (worst := max(checked, key=lambda replica: replica.steps["determinant_error"].max())):
        errors, advised = worst.steps["determinant_error"], worst.steps["advised_square"]
        if errors.max() > TOLERANCE:
            text = too_small(worst.settings["square"], errors.max(), int(advised[errors.argmax()]))
            yield Doubt("inexact determinant", text)


def edited_update(ensemble: Ensemble) -> Iterator[Doubt]:
    if marked := [replica for replica in ensemble.replicas if "update_edited_after" in replica.settings]:
        text = (
            f"the update was edited after step {marked[0].settings['update_edited_after']} of {marked[0].path}. "
            "It made the same proposals for a few test fields, but the chain is exact only if both versions are"
        )
        yield Doubt("edited update", text, ())


def frozen_charge(ensemble: Ensemble) -> Iterator[Doubt]:
    changes = sum(np.count_nonzero(np.diff(replica.steps["charge"])) for replica in ensemble.replicas)
    others = "Every other estimate may be biased too, most of all the η (m_eta) and the condensate"
    if changes == 0:
        text = f"the charge is frozen: it never changes, so no error of Q or Q² can be estimated. {others}"
        yield Doubt("frozen charge", text)
    elif changes < _ENOUGH_CHANGES:
        text = f"the charge is nearly frozen, with only {changes} changes: its errors are not reliable. {others}"
        yield Doubt("frozen charge", text)


def short_run(ensemble: Ensemble, slowest: float, measurements: int, main: Sequence[str]) -> Iterator[Doubt]:
    """`slowest` is the chain's largest τ_int. An estimate may be slower still, or have few measurements."""
    longest = max(len(replica.steps["step"]) for replica in ensemble.replicas)
    if longest < (wanted := max(math.ceil(ENOUGH_TIMES * slowest), _ENOUGH_STEPS)):
        has = f"it has {longest} steps" if len(ensemble.replicas) == 1 else f"its longest replica has {longest} steps"
        yield Doubt("short run", f"the run is too short for reliable errors: {has} and needs {wanted} or more")
        return
    short = {}
    for key, mean in ensemble.means.items():
        rows = len(mean.fluctuation.terms) if mean.fluctuation else 0
        if rows < ENOUGH_TIMES * (ensemble.estimates[key]["tau_int"] or 0):
            short[key] = rows
    text = ""
    if named := [key for key in main if key in short]:
        text = f"{short[named[0]]} measurements are too few for reliable errors of {', '.join(named)}"
    elif 0 < measurements < ENOUGH_TIMES // 2:
        text = f"{measurements} measurements are too few for reliable errors of the masses and loops"
    yield Doubt("short run", text, short)


def disagreeing_replicas(ensemble: Ensemble, keys: Sequence[str]) -> Iterator[Doubt]:
    paths = {f"r{replica.parameters['seed']}": replica.path for replica in ensemble.replicas}
    for key in keys:
        mean = ensemble.means[key]
        if mean.fluctuation and mean.scatter.chance < UNLIKELY:
            chains, terms = mean.fluctuation
            values = mean.value + chains.sums(terms) * len(terms) / chains.lengths
            low, high = (f"{values[k]:.6g} in {paths[chains.labels[k]]}" for k in (values.argmin(), values.argmax()))
            text = (
                f"the replicas disagree about {key}: it is {low} and {high}. They are not thermalised, or too short, "
                "and their mean cannot be trusted. Errors are raised to their scatter, but not in a pyerrors export"
            )
            yield Doubt("replicas disagree", text)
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
    chains = Chains("run", {f"r{k}": np.arange(1, len(part) + 1) for k, part in enumerate(stretches)}, apart=True)
    for parts, limit in ((stretches, UNLIKELY / 10), (levelled, UNLIKELY**3)):
        if ratio_of(chains, np.concatenate(parts), np.ones(len(series))).scatter.chance < limit:
            return True
    half = len(series) // 2
    late = plain_mean([series[half:]], [np.arange(half, len(series))]).obs
    if late is None or not late.dvalue > 0:
        return False
    freedom = max((late.dvalue / late.ddvalue) ** 2 / 2, 1.0)
    for count in (len(series) // 50, len(series) // 10, len(series) // 2):
        deviation = abs(series[:count].mean() - late.value) / (late.dvalue * math.sqrt(1 + late.N / count))
        if 2 * scipy.special.stdtr(freedom, -deviation) < UNLIKELY / 10:
            return True
    return False


def drift(ensemble: Ensemble) -> Iterator[Doubt]:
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
                text = (
                    f"{key} drifts in {where}: {early:.6g} in the first tenth, {late:.6g} in the second half. "
                    "The run may not be thermalised; look at its history, and see --discard"
                )
                yield Doubt("drift", text)
                return


def small_weight(what: str, weight: Estimate, consequence: str, keys: Collection[str] | None = None) -> Iterator[Doubt]:
    """Reweighting divides by a mean weight, which must be known far better than its size."""
    value, error = weight["value"], weight["error"]
    if value is None or value <= 0 or (error or 0) > _WORST_WEIGHT_ERROR * value:
        shown = "unknown" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")
        yield Doubt("small weight", f"{what} is {shown}, which is too small to trust: {consequence}", keys)
