"""The replicas of one ensemble, and all that is estimated from them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.estimates import FEWEST_SAMPLES, Obs, estimate, observable
from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import Table, read_history

LEVELS = ("level1", "level2", "level3", "level4")
_PER_REPLICA = ("seed", "thermalize", "start", "index", "time_axis")
_ENOUGH_TIMES = 50  # autocorrelation times in a run whose errors can be trusted
_ENOUGH_CHANGES = 20


class Replica(NamedTuple):
    path: Path
    parameters: dict[str, Any]
    settings: dict[str, Any]
    steps: Table
    measurements: Table


def _read_replica(path: Path, discard: int) -> Replica:
    folder = RunFolder(path)
    history = folder.read_history()
    if len(history.steps["step"]) <= discard:
        raise InputError(f"{path} has no production steps " + (f"after step {discard}" if discard else "yet"))
    later = read_history(folder.measurements).measurements if folder.measurements.exists() else {}
    tables = [table for table in (history.measurements, later) if table]
    measurements = {name: np.concatenate([table[name] for table in tables]) for name in (tables[0] if tables else ())}
    if measurements:
        steps, rows = np.unique(measurements["step"], return_index=True)
        measurements = {name: column[rows[steps > discard]] for name, column in measurements.items()}
    steps_kept = {name: column[discard:] for name, column in history.steps.items()}
    return Replica(path, history.parameters, history.settings, steps_kept, measurements)


class Ensemble:
    """Runs that differ only in their seed and their start."""

    def __init__(self, replicas: list[Replica], fit_range: tuple[int, int] | None) -> None:
        self.replicas, self.parameters = replicas, replicas[0].parameters
        (extent, other), beta = self.parameters["size"], self.parameters["beta"]
        self.volume, self.fit_range = extent * other, fit_range or spectrum.plateau_range(extent, beta)
        if not 1 <= self.fit_range[0] <= self.fit_range[1] < extent // 2:
            raise InputError(f"the fit range must be two ascending times from 1 to {extent // 2 - 1}")
        self.name = f"{self.parameters['algorithm']}_{extent}x{other}_beta{beta:g}_m{self.parameters['m0']:g}"
        self.label = f"{self.parameters['algorithm']} {extent}×{other}, β = {beta:g}, m0 = {self.parameters['m0']:g}"
        self.observables: dict[str, Obs] = {}  # all that `summary` has estimated, for export

    def _series(self, values: Callable[[Table], np.ndarray], measured: bool = False) -> tuple[Obs | None, float]:
        """The observable and its plain mean. Steps in which it is NaN are left out."""
        tables = [r.measurements if measured else r.steps for r in self.replicas]
        series = [np.asarray(values(table) if table else (), float) for table in tables]
        steps = [table.get("step", x)[: len(x)][~np.isnan(x)] for table, x in zip(tables, series, strict=True)]
        series = [x[~np.isnan(x)] for x in series]
        pooled = np.concatenate(series)
        return observable(self.name, series, steps), float(pooled.mean()) if len(pooled) else math.nan

    def _estimate(self, key: str, obs: Obs | None, mean: float = math.nan) -> dict[str, Any]:
        if obs is not None:
            self.observables[key] = obs
        return estimate(obs, mean)

    def _mean(self, key: str, values: Callable[[Table], np.ndarray], measured: bool = False) -> dict[str, Any]:
        return self._estimate(key, *self._series(values, measured))

    def _test(self, name: str) -> dict[str, Any]:
        """The acceptance of a Metropolis test, beside erfc √(σ²/8), which holds where ΔF is Gaussian."""
        mean, plain = self._series(itemgetter(f"delta_{name}"))
        square, plain_square = self._series(itemgetter(f"delta_squared_{name}"))
        variance = self._estimate(
            f"variance_{name}", None if mean is None else square - mean**2, plain_square - plain**2
        )
        known = variance["value"] is not None
        return {
            "acceptance": self._mean(f"acceptance_{name}", lambda t: t[f"acceptance_{name}"]),
            "variance": variance,
            "predicted_acceptance": math.erfc(math.sqrt(max(variance["value"], 0) / 8)) if known else None,
        }

    def _correlator(self, column: str, sign: int) -> list[tuple[Obs | None, float]]:
        times = range(self.parameters["size"][0] // 2 + 1)
        return [self._series(lambda t, x=x: spectrum.folded(t[column], sign)[:, x], True) for x in times]  # type: ignore[misc]

    def _fermions(self) -> dict[str, Any]:
        pseudoscalar, axial = self._correlator("pseudoscalar", 1), self._correlator("axial", -1)
        pp, ap = ([obs for obs, _ in correlator] for correlator in (pseudoscalar, axial))
        times, known = range(self.fit_range[0], self.fit_range[1] + 1), pp[0] is not None
        masses = [spectrum.effective_mass(pp, time) if known else None for time in range(len(pp) - 1)]
        side = range(next(r for r in self.replicas if r.measurements).measurements["wilson_loops"].shape[1])

        def loop(a: int, b: int) -> dict[str, Any]:
            return self._mean(f"wilson_loop_{a + 1}x{b + 1}", lambda t: t["wilson_loops"][:, a, b], True)

        return {
            "fit_range": list(self.fit_range),
            "m_ps": self._estimate("m_ps", spectrum.plateau([masses[time] for time in times])),
            "m_pcac": self._estimate(
                "m_pcac", spectrum.plateau([spectrum.pcac_mass(pp, ap, t) for t in times if known])
            ),
            "condensate": self._mean("condensate", lambda t: t["condensate"], True),
            "pseudoscalar": [self._estimate(f"pseudoscalar_{time}", *found) for time, found in enumerate(pseudoscalar)],
            "effective_mass": [self._estimate(f"effective_mass_{time}", mass) for time, mass in enumerate(masses)],
            "wilson_loops": {f"{a + 1}x{b + 1}": loop(a, b) for a in side for b in side},
        }

    @cached_property
    def summary(self) -> dict[str, Any]:
        """JSON values; docs/analysis.md lists them."""
        tests = [name.removeprefix("acceptance_") for name in self.replicas[0].steps if name.startswith("acceptance_")]
        levels = {name: self._test(name) for name in sorted(tests)}
        found: dict[str, Any] = {
            "runs": [str(r.path) for r in self.replicas],
            "parameters": self.parameters,
            "settings": self.replicas[0].settings,
            "steps": sum(len(r.steps["step"]) for r in self.replicas),
            "measurements": sum(len(r.measurements.get("step", ())) for r in self.replicas),
            "plaquette": self._mean("plaquette", lambda t: t["plaquette"]),
            "charge": self._mean("charge", lambda t: t["charge"]),
            "charge_squared": self._mean("charge_squared", lambda t: t["charge"] ** 2),
            "susceptibility": self._mean("susceptibility", lambda t: t["charge"] ** 2 / self.volume),
            "tunneling_rate": self._mean("tunneling_rate", lambda t: np.abs(np.diff(t["charge"]))),
            "log_det": self._mean("log_det", lambda t: t["log_det"]),
            "sign": self._mean("sign", lambda t: t["sign"]),
            "acceptance": dict.fromkeys(LEVELS)
            | {name: level["acceptance"]["value"] for name, level in levels.items()},
            "levels": levels,
            "core_seconds_per_step": self._series(lambda t: t["seconds"] * t["cores"])[1],
        }
        tau = found["charge"]["tau_int"]
        found["core_seconds_per_independent_charge"] = tau and 2 * tau * found["core_seconds_per_step"]
        if found["measurements"]:
            found |= self._fermions()
        return found | {"warnings": self._warnings(found)}

    def _warnings(self, found: dict[str, Any]) -> list[str]:
        warnings, lengths = [], [len(r.steps["step"]) for r in self.replicas]
        changes = sum(np.count_nonzero(np.diff(r.steps["charge"])) for r in self.replicas)
        if changes == 0:
            warnings.append("the charge is frozen: it never changes, so no error of Q or Q² can be estimated")
        elif changes < _ENOUGH_CHANGES:
            warnings.append(f"the charge is nearly frozen, with only {changes} changes: its errors are not reliable")
        if min(lengths) < FEWEST_SAMPLES:
            warnings.append(f"a run with fewer than {FEWEST_SAMPLES} steps is too short for errors")
        slowest = max(found[name]["tau_int"] or 0.5 for name in ("plaquette", "charge", "charge_squared"))
        if FEWEST_SAMPLES <= max(lengths) < max(_ENOUGH_TIMES * slowest, 100):
            wanted = max(math.ceil(_ENOUGH_TIMES * slowest), 100)
            warnings.append(
                f"the run is too short for reliable errors: it has {max(lengths)} steps and needs {wanted} or more"
            )
        if 0 < found["measurements"] < _ENOUGH_TIMES // 2:
            warnings.append(
                f"{found['measurements']} measurements are too few for reliable errors of the masses and loops"
            )
        return warnings


def read_ensembles(
    runs: Sequence[str | os.PathLike[str]], discard: int = 0, fit_range: tuple[int, int] | None = None
) -> list[Ensemble]:
    """Read run folders, and group the replicas."""
    if not runs or discard < 0:
        raise InputError("discard must not be negative" if runs else "give at least one run folder")
    groups: dict[str, list[Replica]] = {}
    for replica in (_read_replica(Path(run), discard) for run in runs):
        key = sorted((name, value) for name, value in replica.parameters.items() if name not in _PER_REPLICA)
        group = groups.setdefault(repr(key), [])
        for other in group:
            if other.parameters["seed"] == replica.parameters["seed"]:
                raise InputError(
                    f"{other.path} and {replica.path} have the same seed, so they are not independent replicas"
                )
        group.append(replica)
    ensembles = [Ensemble(group, fit_range) for group in groups.values()]
    names = [ensemble.name for ensemble in ensembles]
    for number, ensemble in enumerate(ensembles, 1):
        if names.count(ensemble.name) > 1:  # pyerrors takes equal names for the same chain
            ensemble.name += f"_{number}"
            ensemble.label += f" ({ensemble.replicas[0].path.name})"
    return ensembles


def as_json(ensembles: list[Ensemble]) -> dict[str, Any]:
    return ensembles[0].summary if len(ensembles) == 1 else {"ensembles": [ensemble.summary for ensemble in ensembles]}


def analyze(
    *runs: str | os.PathLike[str], discard: int = 0, fit_range: tuple[int, int] | None = None
) -> dict[str, Any]:
    """What `flowgc analyze --json` prints: the summary of one ensemble, or {"ensembles": [...]} for several."""
    return as_json(read_ensembles(runs, discard, fit_range))
