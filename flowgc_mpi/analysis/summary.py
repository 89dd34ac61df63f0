"""All that `analyze` says of an ensemble. docs/analysis.md lists it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis import diagnostics, topology
from flowgc_mpi.analysis.cost import cost_results
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import UNLIKELY, derived
from flowgc_mpi.analysis.measured import measured_results, sea_and_valence, valence_prefix
from flowgc_mpi.analysis.mesons import Ranges
from flowgc_mpi.analysis.reading import read_ensembles
from flowgc_mpi.analysis.spectrum import TOO_FEW, plateau_range
from flowgc_mpi.errors import InputError

LEVELS = ("level1", "level2", "level3", "level4")
_PION_FITS = ("m_ps", "m_pcac", "m_pi_charged")


class Analysis(NamedTuple):
    ensemble: Ensemble
    summary: dict[str, Any]  # JSON values


def _test(ensemble: Ensemble, name: str) -> dict[str, Any]:
    """The acceptance of a Metropolis test, beside erfc √(σ²/8), which holds where ΔF is Gaussian."""
    data = ensemble.data(signed=False)
    mean, square = data.mean(f"delta_{name}"), data.mean(f"delta_squared_{name}")
    variance = derived(square.value - mean.value**2, [1.0, -2 * mean.value], [square, mean])
    return {
        "acceptance": ensemble.report(f"acceptance_{name}", data.mean(f"acceptance_{name}")),
        "variance": ensemble.report(f"variance_{name}", variance),
        "predicted_acceptance": math.erfc(math.sqrt(max(variance.value, 0) / 8))
        if math.isfinite(variance.value)
        else None,
    }


def _step_results(ensemble: Ensemble) -> dict[str, Any]:
    """The chain's own properties are not reweighted by the sign."""
    data, chain = ensemble.data(), ensemble.data(signed=False)
    means = {
        "plaquette": data.mean("plaquette"),
        "charge": data.mean("charge"),
        "charge_squared": data.mean(lambda table: table["charge"] ** 2),
        "susceptibility": data.mean(lambda table: table["charge"] ** 2 / (ensemble.extent * ensemble.width)),
        "tunneling_rate": chain.mean(lambda table: np.abs(np.diff(table["charge"]))),
        "log_det": data.mean("log_det"),
        "sign": chain.mean("sign"),
    }
    results: dict[str, Any] = {key: ensemble.report(key, mean) for key, mean in means.items()}
    tests = sorted(
        name.removeprefix("acceptance_") for name in ensemble.replicas[0].steps if name.startswith("acceptance_")
    )
    levels = {name: _test(ensemble, name) for name in tests}
    acceptance = dict.fromkeys(LEVELS) | {name: level["acceptance"]["value"] for name, level in levels.items()}
    return results | {"acceptance": acceptance, "levels": levels}


def _checked_range(name: str, times: Any, extent: int) -> tuple[int, int] | None:
    if times is None:
        return None
    is_pair = np.shape(times) == (2,) and all(isinstance(time, numbers.Integral) for time in times)
    if not is_pair or not 1 <= times[0] <= times[1] < extent // 2:
        raise InputError(f"the {name} must be two ascending times from 1 to {extent // 2 - 1}")
    return int(times[0]), int(times[1])


def _fit_warnings(fits: dict[str, Any], prefix: str) -> Iterator[str]:
    """The fits whose range ends with their signal give their reason in the summary, and no warning."""
    for key, fit in fits.items():
        dropped = {time: why for time, why in fit["left_out"].items() if "contact term" not in why}
        if key in _PION_FITS and fit["reason"] and fit["reason"] != TOO_FEW:
            yield f"{prefix}{key} is unknown: {fit['reason']}"
        elif key in _PION_FITS and dropped and fit["times"]:
            reasons = "; ".join(dict.fromkeys(dropped.values()))
            yield f"the plateau of {prefix}{key} leaves out t = {', '.join(dropped)}, where {reasons}. That may bias it"
        if fit["p_value"] is not None and fit["p_value"] < UNLIKELY and key in (*_PION_FITS, "m_eta", "m_eta_gauge"):
            yield (
                f"{prefix}{key} has no plateau from t = {fit['times'][0]} to {fit['times'][-1]}: χ² is "
                f"{fit['chi_squared']:.1f} for {fit['dof']} degrees of freedom. Look at the plot, and see "
                + ("--eta-fit-range" if "eta" in key else "--fit-range")
            )


def _warnings(ensemble: Ensemble, summary: dict[str, Any]) -> Iterator[str]:
    times = [time["value"] for time in summary["autocorrelation_times"].values()] + [
        summary["charge_squared"]["tau_int"]
    ]
    yield from ensemble.notes
    yield from diagnostics.frozen_charge(ensemble)
    yield from diagnostics.short_run(ensemble, max(time or 0.5 for time in times), summary["measurements"])
    sections = {"": summary} | {valence_prefix(v | {"m0": [v["m0"]]}): v for v in summary["valence"]}
    scalars, tails = ["plaquette", "log_det", "charge_squared"], []
    for prefix, section in sections.items():
        users = [f"{prefix}observables.{name}" for name in section["observables"]]
        masses = [prefix + key for key in ("m_ps", "m_pcac", "condensate", "m_eta")]
        scalars += masses[:3] + users
        tails += masses + users + [f"{prefix}pseudoscalar_{t}" for t in section.get("fit_range", ())[:1]]
        yield from _fit_warnings(section["fits"], prefix)
    yield from diagnostics.disagreeing_replicas(ensemble, scalars)
    yield from diagnostics.drift(ensemble)
    yield from diagnostics.heavy_tails(ensemble, tails)
    if ensemble.theory.has_sign:
        yield from diagnostics.small_weight("⟨sign⟩", summary["sign"], "every estimate is divided by it")


def summarise(
    ensemble: Ensemble, fit_range: Any = None, eta_fit_range: Any = None, theta: float | None = None
) -> Analysis:
    pion = _checked_range("fit range", fit_range, ensemble.extent) or plateau_range(
        ensemble.extent, ensemble.theory.beta
    )
    ranges = Ranges(pion, _checked_range("fit range of the η", eta_fit_range, ensemble.extent))
    sea, valence = sea_and_valence(ensemble)
    measured = ([series.table["step"] for series in replica.series] for replica in ensemble.replicas)
    summary: dict[str, Any] = {
        "runs": [str(replica.path) for replica in ensemble.replicas],
        "parameters": ensemble.parameters,
        "settings": ensemble.replicas[0].settings,
        "steps": ensemble.data().rows,
        "measurements": sum(len(np.unique(np.concatenate(steps))) for steps in measured if steps),
    }
    summary |= _step_results(ensemble) | cost_results(ensemble) | topology.charge_results(ensemble)
    summary |= measured_results(ensemble, sea, valence, ranges) | {"sectors": topology.sector_results(ensemble, sea)}
    warnings = [*_warnings(ensemble, summary), *(text for kinds in (sea, *valence) for text in kinds.warnings())]
    if theta is not None:
        summary["theta"] = topology.theta_results(ensemble, sea, ranges, theta)
        warnings += topology.theta_warnings(ensemble, sea, theta)
    return Analysis(ensemble, summary | {"warnings": warnings})


def analyse_runs(
    runs: Sequence[str | os.PathLike[str]],
    discard: int = 0,
    fit_range: Any = None,
    eta_fit_range: Any = None,
    theta: float | None = None,
) -> list[Analysis]:
    if theta is not None and not (isinstance(theta, numbers.Real) and math.isfinite(theta)):
        raise InputError(f"theta must be a finite number, not {theta!r}")
    return [summarise(ensemble, fit_range, eta_fit_range, theta) for ensemble in read_ensembles(runs, discard)]


def as_json(analyses: list[Analysis]) -> dict[str, Any]:
    return analyses[0].summary if len(analyses) == 1 else {"ensembles": [analysis.summary for analysis in analyses]}


def analyze(
    *runs: str | os.PathLike[str],
    discard: int = 0,
    fit_range: tuple[int, int] | None = None,
    eta_fit_range: tuple[int, int] | None = None,
    theta: float | None = None,
) -> dict[str, Any]:
    """What `flowgc analyze --json` prints: the summary of one ensemble, or {"ensembles": [...]} for several."""
    return as_json(analyse_runs(runs, discard, fit_range, eta_fit_range, theta))
