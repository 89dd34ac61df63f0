"""Signs that the errors of a chain cannot be trusted. Each function gives its doubts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.chains import Chains
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import Estimate
from flowgc_mpi.analysis.estimators.cost import cost_of
from flowgc_mpi.analysis.estimators.steps import CHARGE_SQUARED
from flowgc_mpi.analysis.lags import interleaving_lag
from flowgc_mpi.analysis.means import ENOUGH_TIMES, UNLIKELY, plain_mean, ratio_of
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.fermions.square_sides import TOLERANCE, too_small

_ENOUGH_STEPS, _ENOUGH_CHANGES = 100, 20
_STRETCHES = 8  # into which a run is cut to look for a drift


def replicas_left_out(analysis: Analysis) -> Iterator[Doubt]:
    return (Doubt(DoubtKind.REPLICAS_LEFT_OUT, note, ()) for note in analysis.ensemble.notes)


def small_squares(analysis: Analysis) -> Iterator[Doubt]:
    checked = [replica for replica in analysis.ensemble.replicas if "determinant_error" in replica.steps]
    if checked and (worst := max(checked, key=lambda replica: replica.steps["determinant_error"].max())):
        errors, advised = worst.steps["determinant_error"], worst.steps["advised_square"]
        if errors.max() > TOLERANCE:
            text = too_small(int(worst.settings["square"]), errors.max(), int(advised[errors.argmax()]))
            yield Doubt(DoubtKind.INEXACT_DETERMINANT, text)


def edited_update(analysis: Analysis) -> Iterator[Doubt]:
    if marked := [replica for replica in analysis.ensemble.replicas if "update_edited_after" in replica.settings]:
        text = (
            f"the update was edited after step {marked[0].settings['update_edited_after']} of {marked[0].path}. "
            "It made the same proposals for a few test fields, but the chain is exact only if both versions are"
        )
        yield Doubt(DoubtKind.EDITED_UPDATE, text, ())


def frozen_charge(analysis: Analysis) -> Iterator[Doubt]:
    changes = sum(np.count_nonzero(np.diff(replica.steps["charge"])) for replica in analysis.ensemble.replicas)
    steps = analysis.ensemble.data().rows
    eta = "the η (m_eta) and " if analysis.fits_masses else ""
    others = f"Every other estimate may be biased too, most of all {eta}the condensate"
    if changes == 0:
        text = f"the charge is frozen: it never changes, so no error of Q or Q² can be estimated. {others}"
        yield Doubt(DoubtKind.FROZEN_CHARGE, text)
    elif changes < _ENOUGH_CHANGES * min(steps / _ENOUGH_STEPS, 1):  # fewer steps are a short run, which says so itself
        text = f"the charge is nearly frozen, with only {changes} changes: its errors are not reliable. {others}"
        yield Doubt(DoubtKind.FROZEN_CHARGE, text)


def main_estimates(analysis: Analysis) -> Iterator[Estimate]:
    """The estimates about which a doubt is worth a line of text."""
    for section in analysis.whole_sections:
        main = (one for one in section if one.quantity.is_main and not one.key.indices and not one.key.parts)
        yield from sorted(main, key=lambda one: one.quantity.row)


def _seldom_measured(analysis: Analysis) -> list[str]:
    return [
        f"{section.scope.prefix}{name} ({rows})"
        for section in analysis.whole_sections
        for name, rows in section.partly_measured.items()
        if rows < ENOUGH_TIMES // 2
    ]


def short_run(analysis: Analysis) -> Iterator[Doubt]:
    """An estimate may be slower still than the chain's slowest τ_int, or have few measurements."""
    ensemble = analysis.ensemble
    times = (*cost_of(ensemble).times.values(), analysis.plain_mean(CHARGE_SQUARED).tau_int)
    longest = max(len(replica.steps["step"]) for replica in ensemble.replicas)
    if longest < (wanted := max(math.ceil(ENOUGH_TIMES * max(time.value or 0.5 for time in times)), _ENOUGH_STEPS)):
        has = f"it has {longest} steps" if len(ensemble.replicas) == 1 else f"its longest replica has {longest} steps"
        yield Doubt(DoubtKind.SHORT_RUN, f"the run is too short for reliable errors: {has} and needs {wanted} or more")
        return
    rows = {one.key: len(one.mean.fluctuation.terms) for one in analysis if one.mean.fluctuation}
    short = {one.key for one in analysis if rows.get(one.key, 0) < ENOUGH_TIMES * (one.mean.tau_int.value or 0)}
    text = ""
    if named := [one for one in main_estimates(analysis) if one.key in short]:
        names = ", ".join(one.name for one in named)
        text = f"{rows[named[0].key]} measurements are too few for reliable errors of {names}"
    elif 0 < ensemble.measurements < ENOUGH_TIMES // 2:
        text = f"{ensemble.measurements} measurements are too few for reliable errors of the masses and loops"
    elif few := _seldom_measured(analysis):
        text = f"too few fields for reliable errors have {', '.join(few)}"
    yield Doubt(DoubtKind.SHORT_RUN, text, short)


def disagreeing_replicas(analysis: Analysis) -> Iterator[Doubt]:
    paths = {replica.label: replica.path for replica in analysis.ensemble.replicas}
    for estimate in filter(None, (analysis.plain(one.key) for one in main_estimates(analysis))):
        if (mean := estimate.mean).fluctuation and mean.scatter.chance < UNLIKELY:
            chains, terms = mean.fluctuation
            values = mean.value + chains.sums(terms) * len(terms) / chains.lengths
            low, high = (f"{values[k]:.6g} in {paths[chains.labels[k]]}" for k in (values.argmin(), values.argmax()))
            text = (
                f"the replicas disagree about {estimate.name}: it is {low} and {high}. They are not thermalised, or "
                "too short, and their mean cannot be trusted. Errors are raised to their scatter, but not in a "
                "pyerrors export"
            )
            yield Doubt(DoubtKind.REPLICAS_DISAGREE, text)
            return  # one cause usually shows in all of them


def late_correlation(analysis: Analysis) -> Iterator[Doubt]:
    for replica, name in product(analysis.ensemble.replicas, ("charge", "plaquette")):
        if lag := interleaving_lag(replica.steps[name]):
            text = (
                f"the {name} in {replica.path} is correlated again after {lag} steps, which no error includes. "
                f"If these are {lag} chains that ran side by side, import them with --chains {lag}"
            )
            yield Doubt(DoubtKind.LATE_CORRELATION, text)
            return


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


def drift(analysis: Analysis) -> Iterator[Doubt]:
    """A few replicas are tested one by one. The mean of all at each step shows a common drift sooner."""
    long = [replica for replica in analysis.ensemble.replicas if len(replica.steps["step"]) >= _ENOUGH_STEPS]
    for key in ("plaquette", "log_det"):
        series = {str(replica.path): replica.steps[key] for replica in long} if len(long) <= 8 else {}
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
                yield Doubt(DoubtKind.DRIFT, text)
                return
