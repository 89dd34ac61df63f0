"""All that `analyze` says of an ensemble. docs/analysis.md lists it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flowgc_mpi.algorithms.tally import NEVER
from flowgc_mpi.analysis.checks import chain as diagnostics
from flowgc_mpi.analysis.checks.masses import mass_doubts
from flowgc_mpi.analysis.checks.tails import heavy_tails
from flowgc_mpi.analysis.comparison import comparisons
from flowgc_mpi.analysis.ensemble import Analysis, Doubt, Ensemble
from flowgc_mpi.analysis.estimators import charges as topology
from flowgc_mpi.analysis.estimators import weights as importance
from flowgc_mpi.analysis.estimators.correlators import Mesons, Ranges
from flowgc_mpi.analysis.estimators.cost import cost_results
from flowgc_mpi.analysis.estimators.windows import add_windows
from flowgc_mpi.analysis.kinds import sea_and_valence
from flowgc_mpi.analysis.means import Mean, derived, estimates_in
from flowgc_mpi.analysis.measured import sea_section, valence_section
from flowgc_mpi.analysis.reading import read_ensembles
from flowgc_mpi.analysis.spectrum import pion_window
from flowgc_mpi.errors import InputError

LEVELS = ("level1", "level2", "level3", "level4")


def _test(ensemble: Ensemble, name: str) -> dict[str, Any]:
    """The acceptance of a Metropolis test, beside erfc √(σ²/8), which holds where ΔF is Gaussian."""
    data = ensemble.data(signed=False)
    mean, square = data.mean(f"delta_{name}"), data.mean(f"delta_squared_{name}")
    variance = derived(square.value - mean.value**2, [1.0, -2 * mean.value], [square, mean])
    if data.rows < 2 or (data.table[f"delta_{name}"] == NEVER).any():
        variance = Mean(math.nan)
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
    charges = data.table["charge"]
    changes = np.concatenate([np.abs(np.diff(own, append=np.nan)) for own in data.by_replica(charges)])
    means = {
        "plaquette": data.mean("plaquette"),
        "charge": data.mean("charge"),
        "charge_squared": data.mean(charges**2),
        "susceptibility": data.mean(charges**2 / (ensemble.extent * ensemble.width)),
        "tunneling_rate": ensemble.unweighted().mean(changes),
        "log_det": data.mean("log_det"),
        "sign": chain.mean("sign"),
    }
    results: dict[str, Any] = {key: ensemble.report(key, mean) for key, mean in means.items()}
    results["determinant_error"] = float(np.max(data.table.get("determinant_error", 0.0)))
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


def _main_keys(ensemble: Ensemble, sections: list[Mesons], names: Sequence[str]) -> list[str]:
    """Those estimates of each section, and the user's numbers. A doubt about them is worth a line of text."""
    keys = [
        section.prefix + name
        for section in sections
        for name in (*names, *(f"observables.{own}" for own in section.kinds.own))
    ]
    return [key for key in keys if key in ensemble.estimates]


def _doubts(ensemble: Ensemble, summary: dict[str, Any], sections: list[Mesons]) -> Iterator[Doubt]:
    """Those that concern the whole run come first."""
    times = [time["value"] for time in summary["autocorrelation_times"].values()]
    slowest = max(time or 0.5 for time in (*times, summary["charge_squared"]["tau_int"]))
    steady = _main_keys(ensemble, sections, ("plaquette", "log_det", "charge_squared", "m_ps", "m_pcac", "condensate"))
    yield from (Doubt("replicas left out", note, ()) for note in ensemble.notes)
    yield from diagnostics.small_squares(ensemble)
    yield from diagnostics.edited_update(ensemble)
    yield from importance.weight_doubts(ensemble)
    yield from diagnostics.frozen_charge(ensemble)
    yield from diagnostics.short_run(ensemble, slowest, summary["measurements"], steady)
    if ensemble.theory.has_sign:
        yield from diagnostics.small_weight("⟨sign⟩", summary["sign"], "every estimate is divided by it")
    yield from diagnostics.disagreeing_replicas(ensemble, steady)
    yield from diagnostics.drift(ensemble)
    for section in sections:
        yield from mass_doubts(section)
    yield from heavy_tails(ensemble, sections, topology.counted_keys(ensemble))
    yield from importance.skewed_estimates(ensemble)
    yield topology.rare_charges(ensemble)


def summarise(
    ensemble: Ensemble, fit_range: Any = None, eta_fit_range: Any = None, theta: float | None = None
) -> Analysis:
    pion = _checked_range("fit range", fit_range, ensemble.extent) or pion_window(ensemble.extent, ensemble.theory.beta)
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
    summary |= importance.weight_results(ensemble)
    sections = [sea_section(ensemble, sea, ranges), *(valence_section(ensemble, kinds, ranges) for kinds in valence)]
    for section in sections:
        add_windows(section, pion, summary if section is sections[0] else None)
    summary |= sections[0].results | {"valence": [section.results for section in sections[1:]]}
    summary["sectors"] = topology.sector_results(ensemble, sea)
    at_theta = [] if theta is None else [topology.theta_section(ensemble, sea, ranges, theta)]
    ensemble.doubts += _doubts(ensemble, summary, sections + at_theta)
    ensemble.doubts += (doubt for section in sections for doubt in section.kinds.doubts(section.prefix))
    if theta is not None:
        summary["theta"] = at_theta[0].results
        ensemble.doubts += topology.theta_doubts(ensemble, sea, theta)
    kinds = {id(result): ensemble.doubts_about(key) for key, result in ensemble.estimates.items()}
    summary["doubts"] = {path: kinds[id(result)] for path, result in estimates_in(summary) if kinds[id(result)]}
    return Analysis(ensemble, summary | {"warnings": [doubt.text for doubt in ensemble.doubts if doubt.text]})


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
    if len(analyses) == 1:
        return analyses[0].summary
    compared = comparisons(analyses)
    return {"ensembles": [analysis.summary for analysis in analyses]} | ({"comparisons": compared} if compared else {})


def analyze(
    *runs: str | os.PathLike[str],
    discard: int = 0,
    fit_range: tuple[int, int] | None = None,
    eta_fit_range: tuple[int, int] | None = None,
    theta: float | None = None,
) -> dict[str, Any]:
    """What `flowgc analyze --json` prints: the summary of one ensemble, or {"ensembles": [...]} for several."""
    return as_json(analyse_runs(runs, discard, fit_range, eta_fit_range, theta))
