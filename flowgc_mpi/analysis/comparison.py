"""Whether two ensembles of one theory agree, and what an independent field costs in each."""

from __future__ import annotations

import math
import re
from itertools import combinations
from typing import Any

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.ensemble import Analysis, Ensemble
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.kinds import sea_and_valence
from flowgc_mpi.analysis.means import Estimate
from flowgc_mpi.theory import measured_masses, rounded_masses

FALSE_ALARMS = 1e-3  # the share of pairs of exact ensembles that may be said to disagree
_GROSS = 10  # standard deviations, which count even if an error is in doubt
_ENOUGH_VISITS = 10  # independent fields that each ensemble is expected to have of a charge
_NEEDED = ("plaquette", "charge_squared")  # without which there is no agreement
_OF_THE_FIELD = r"plaquette|charge|charge_squared|log_det|sign|polyakov_loop|wilson_loop_(2x2|4x4)|index_squared"
_OF_THE_QUARKS = r"condensate|m_(ps|pcac|eta|eta_gauge|eta_pole|kaon|pi_charged|pi_neutral)|eigenvalues_0"


def _is_one_theory(first: Ensemble, second: Ensemble) -> bool:
    return (first.extent, first.width) == (second.extent, second.width) and first.theory.is_like(second.theory)


def _common_keys(first: Ensemble, second: Ensemble) -> list[str]:
    """Of the main estimates that mean the same in both."""
    keys = [key for key in first.estimates if re.fullmatch(_OF_THE_FIELD, key)]
    ours, theirs = (sea_and_valence(ensemble)[0] for ensemble in (first, second))
    masses = [rounded_masses(measured_masses(ensemble.parameters)) for ensemble in (first, second)]
    if masses[0][:1] != masses[1][:1] and not first.theory.has_sign:
        keys.remove("sign")  # which is then that of the first mass's determinant
    if masses[0] == masses[1] and ours.fermions == theirs.fermions:
        keys += [key for key in first.estimates if re.fullmatch(_OF_THE_QUARKS, key)]
        for name, kind in ours.own.items():
            if name in theirs.own and theirs.own[name].key == kind.key:
                keys += sorted(key for key in first.keys_of(f"observables.{name}") if key.startswith("observables"))
    return [key for key in keys if key in second.estimates]


def _freedom(ensemble: Ensemble, key: str) -> float:
    """The degrees of freedom of an estimate's error."""
    obs = ensemble.means[key].obs
    return max((obs.dvalue / obs.ddvalue) ** 2 / 2, 1.0) if obs is not None and obs.ddvalue > 0 else 1.0


def _row(values: list[float], errors: list[float], freedoms: list[float], is_trusted: bool) -> dict[str, Any]:
    """Welch's test of a difference."""
    variances = np.square(errors)
    deviation = (values[1] - values[0]) / math.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    chance = float(2 * scipy.special.stdtr(freedom, -abs(deviation)))
    return {"values": values, "errors": errors, "deviation": deviation, "p_value": chance, "trusted": is_trusted}


def _observable(pair: tuple[Ensemble, Ensemble], key: str) -> dict[str, Any] | None:
    results: list[Estimate] = [ensemble.estimates[key] for ensemble in pair]
    values, errors = [result["value"] for result in results], [result["error"] for result in results]
    if None in values or None in errors:
        return None
    is_trusted = not any(ensemble.doubts_about(key) for ensemble in pair)
    return _row(values, errors, [_freedom(ensemble, key) for ensemble in pair], is_trusted)


def _charges(pair: tuple[Ensemble, Ensemble]) -> dict[str, dict[str, Any]]:
    """A charge that one ensemble hardly visits has no error of its own there, so the pooled P(Q) gives the least."""
    counts = []
    for ensemble in pair:
        data = ensemble.data(signed=False)
        time = max(ensemble.estimates[key]["tau_int"] or math.inf for key in ("charge", "charge_squared"))
        counts.append(max(effective_count(data.weights) / (2 * time), 1.0))
    freedoms = [_freedom(ensemble, "charge") for ensemble in pair]
    is_sound = not any(ensemble.doubts_about("charge") for ensemble in pair)
    rows = {}
    for q in np.unique(np.concatenate([ensemble.table()["charge"] for ensemble in pair])).tolist():
        results = [ensemble.estimates.get(f"probability_{q}", {}) for ensemble in pair]
        values = [result.get("value") or 0.0 for result in results]
        pooled = float(np.average(values, weights=counts))
        if pooled < 1 and pooled * min(counts) >= _ENOUGH_VISITS:
            least = (math.sqrt(pooled * (1 - pooled) / count) for count in counts)
            errors = [max(result.get("error") or 0, floor) for result, floor in zip(results, least, strict=True)]
            rows[str(q)] = _row(values, errors, freedoms, is_sound)
    return rows


def _costs(analyses: tuple[Analysis, Analysis]) -> dict[str, Any]:
    key = "core_seconds_per_independent_field"
    values, errors = ([analysis.summary[name] for analysis in analyses] for name in (key, f"{key}_error"))
    ratio: Estimate = {"value": None, "error": None}
    if all(values):
        ratio["value"] = values[1] / values[0]
        ratio["error"] = ratio["value"] * math.hypot(errors[0] / values[0], errors[1] / values[1])
    is_trusted = not any(analysis.ensemble.doubts_about("charge") for analysis in analyses)
    return {"values": values, "errors": errors, "ratio": ratio, "trusted": is_trusted}


def _compare(analyses: tuple[Analysis, Analysis]) -> dict[str, Any]:
    """`agree` is None where the ensembles are too poor to tell."""
    pair = (analyses[0].ensemble, analyses[1].ensemble)
    observables = {key: row for key in _common_keys(*pair) if (row := _observable(pair, key))}
    charges = _charges(pair)
    rows = observables | {f"P(Q = {q})": row for q, row in charges.items()}
    for row in rows.values():
        is_off = row["p_value"] < FALSE_ALARMS / len(rows) and (row["trusted"] or abs(row["deviation"]) > _GROSS)
        row["agree"] = False if is_off else row["trusted"] or None
    differing = [name for name, row in rows.items() if row["agree"] is False]
    is_clear = all(key in rows and rows[key]["trusted"] for key in _NEEDED)
    return {
        "ensembles": [ensemble.name for ensemble in pair],
        "labels": [ensemble.label for ensemble in pair],
        "agree": False if differing else is_clear or None,
        "differing": differing,
        "observables": observables,
        "charge_distribution": charges,
        "core_seconds_per_independent_field": _costs(analyses),
    }


def comparisons(analyses: list[Analysis]) -> list[dict[str, Any]]:
    """Of each pair that has one theory, as JSON values."""
    return [_compare((a, b)) for a, b in combinations(analyses, 2) if _is_one_theory(a.ensemble, b.ensemble)]
