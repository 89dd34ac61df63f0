"""An analysis as the object that `flowgc analyze --json` prints. docs/analysis.md describes it."""

from __future__ import annotations

import copy
import os
from typing import Any

from flowgc_mpi.analysis.comparison import Comparison, comparisons
from flowgc_mpi.analysis.estimates import Index, Key, Scope
from flowgc_mpi.analysis.fits import Fit
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.analysis.summary import analyse_runs


def mean_as_json(mean: Mean) -> dict[str, float | None]:
    return mean.uncertain._asdict() | {"tau_int": mean.tau_int.value, "tau_int_error": mean.tau_int.error}


def _fit_as_json(fit: Fit) -> dict[str, object]:
    values = {name: list(value) if isinstance(value, tuple) else value for name, value in fit._asdict().items()}
    values["left_out"] = {str(time): reason for time, reason in fit.left_out.items()}
    elsewhere = {"mean", "systematic_error", *(["momenta"] if fit.momenta is None else [])}
    return {name: value for name, value in values.items() if name not in elsewhere}


def _place_of(analysis: Analysis, scope: Scope) -> Index:
    if scope.valence:
        return "valence", analysis.ensemble.valence_quarks.index(scope.valence)
    if scope.scan is not None:
        return "theta_scan", scope.scan
    return ("sectors", str(scope.sector)) if scope.sector is not None else ("theta",) * (scope.theta is not None)


def _path(key: Key) -> Index:
    """The place of an estimate within its scope."""
    path = key.quantity.path or (key.quantity.name,)
    star = path.index("*") if "*" in path else len(path)
    return *path[:star], *key.indices, *path[star + 1 :], *key.parts


def _put(node: Any, path: Index, value: object) -> None:
    """Set a value, and make the objects and lists on the way to it. A list is filled in its order."""
    step, *rest = path
    if step not in (range(len(node)) if isinstance(node, list) else node):
        child = value if not rest else [] if isinstance(rest[0], int) else {}
        node.append(child) if isinstance(node, list) else node.update({step: child})
    if rest:
        _put(node[step], tuple(rest), value)


def summary(analysis: Analysis) -> dict[str, Any]:
    ensemble = analysis.ensemble
    result: dict[str, Any] = {
        "runs": [str(replica.path) for replica in ensemble.replicas],
        "parameters": ensemble.definition.to_json(),
        "settings": ensemble.replicas[0].settings,
        "steps": ensemble.data().rows,
        "measurements": ensemble.measurements,
    }
    places = {section.scope: _place_of(analysis, section.scope) for section in analysis.sections}
    for (scope, name), value in analysis.facts.items():
        _put(result, (*places[scope], *name.split(".")), copy.deepcopy(value))
    doubts = {}
    for estimate in sorted(analysis, key=lambda one: len(one.key.parts)):  # a part goes into its whole
        place, path = places[estimate.key.scope], _path(estimate.key)
        _put(result, place + path, mean_as_json(estimate.mean))
        if estimate.fit:
            _put(result, (*place, *path, "systematic_error"), estimate.systematic_error)
            _put(result, (*place, "fits", *path), _fit_as_json(estimate.fit))
        if kinds := analysis.doubts_about(estimate.key):
            doubts["/".join(map(str, place + path))] = list(map(str, kinds))
    return result | {"valence": result.get("valence", []), "doubts": doubts, "warnings": analysis.warnings}


def _comparison(compared: Comparison) -> dict[str, object]:
    return {
        "ensembles": [analysis.ensemble.name for analysis in compared.pair],
        "labels": [analysis.ensemble.label for analysis in compared.pair],
        "agree": compared.agree,
        "differing": compared.differing,
        "observables": {estimate.name: row._asdict() for estimate, row in compared.observables.items()},
        "charge_distribution": {charge: row._asdict() for charge, row in compared.charges.items()},
        "core_seconds_per_independent_field": {
            "values": [cost.value for cost in compared.costs],
            "errors": [cost.error for cost in compared.costs],
            "ratio": compared.cost_ratio._asdict(),
            "trusted": compared.has_sound_charges,
        },
    }


def as_json(analyses: list[Analysis]) -> dict[str, Any]:
    if len(analyses) == 1:
        return summary(analyses[0])
    compared = list(map(_comparison, comparisons(analyses)))
    return {"ensembles": list(map(summary, analyses))} | ({"comparisons": compared} if compared else {})


def analyze(
    *runs: str | os.PathLike[str],
    discard: int = 0,
    fit_range: tuple[int, int] | None = None,
    eta_fit_range: tuple[int, int] | None = None,
    theta: float | None = None,
    theta_scan: int | None = None,
) -> dict[str, Any]:
    """The estimates of some runs, with their errors and doubts, as `flowgc analyze --json` prints them.

    Args:
        runs: the runs' folders. Replicas of one ensemble are combined.
        discard: the number of steps to leave out at the start of each replica
        fit_range: the first and the last time of the plateaus of the pion and the PCAC mass
        eta_fit_range: the same for the η
        theta: a vacuum angle to reweight to, in radians
        theta_scan: a number N, to reweight to each of θ = π/N, 2π/N, …, π

    Returns:
        The summary of one ensemble, or {"ensembles": [...]} for several.

    Example:
        >>> flowgc_mpi.analyze("runs/first", discard=100)["charge_squared"]["value"]
    """
    return as_json(analyse_runs(runs, discard, fit_range, eta_fit_range, theta, theta_scan))
