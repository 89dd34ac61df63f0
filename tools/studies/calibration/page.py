"""Analyse the ensembles of each setting, and tabulate their pulls."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path
from statistics import median
from typing import NamedTuple

from scipy.stats import binom
from tabulation import table

import flowgc_mpi
from flowgc_mpi.analysis.comparison import comparisons
from flowgc_mpi.analysis.estimators.equations import verdict_of
from flowgc_mpi.analysis.means import UNLIKELY
from flowgc_mpi.analysis.summary import analyse_runs
from flowgc_mpi.views.json import summary
from studies.calibration.pulls import Estimates, Pulls, by_family, estimates_of, pulls_of
from studies.calibration.settings import RUNS, SAMPLES, Setting
from studies.calibration.truths import Exact

QUIET_SHARE = 0.8  # of a sound setting's ensembles, that must get no warning
_OF_THE_ALGORITHM = ("tunneling_rate", "levels/")  # another algorithm cannot give their truth


class Outcome(NamedTuple):
    setting: Setting
    ensembles: list[Estimates]
    truth: Estimates
    quiet: int  # ensembles without a warning
    alarms: int  # pairs of ensembles that `analyze A B` says to disagree
    equations: list[float]  # the p-values of those ensembles whose equations of motion were judged
    far_from_exact: list[str]  # what the pool itself gets wrong

    @property
    def independent(self) -> bool:
        return self.setting.runs[0] not in self.setting.truth[:1]

    def pulls(self, paths: list[str]) -> Pulls | None:
        return pulls_of(self.ensembles, self.truth, paths, self.independent)

    @property
    def families(self) -> dict[str, Pulls]:
        return by_family(self.ensembles, self.truth, self.independent)

    @property
    def faults(self) -> list[str]:
        noisy = self.setting.sound and self.quiet < QUIET_SHARE * len(self.ensembles)
        faults = [name for name, pulls in self.families.items() if not pulls.holds] + ["too many warnings"] * noisy
        return faults + [f"the pool's {path} is not the exact one" for path in self.far_from_exact]


@cache
def _pool(runs: tuple[Path, ...], theta: float | None) -> Estimates:
    return estimates_of(flowgc_mpi.analyze(*runs, theta=theta))


def _with_exact(pool: Estimates, ensembles: list[Estimates], exact: Exact) -> tuple[Estimates, list[str]]:
    """The truth with the exact values in it, and the paths at which the pool is more than four errors from those."""
    truth, far = dict(pool), []
    for whole, (value, error) in exact.items():
        for path in filter(pool.get, (whole, f"{whole}/plain")):
            if error < median([one[path]["error"] for one in ensembles if path in one] or [0]):
                truth[path] = {"value": value, "error": error, "is_exact": True}
            is_far = abs(pool[path]["value"] - value) > 4 * math.hypot(pool[path]["error"], error)
            far += [path] * (is_far and not pool[path]["doubts"])
    return truth, far


def outcome_of(setting: Setting, out: Path, count: int) -> Outcome:
    """The truth always has the default fit ranges, so that the pulls show what another range does."""
    options = setting.options or {}
    analyses = []
    for number in range(count):
        shares = {run: 1 if run in SAMPLES else RUNS[run]["replicas"] for run in setting.runs}
        folders = [out / run / f"replica{number * n + k:04d}" for run, n in shares.items() for k in range(n)]
        analyses += analyse_runs(folders, **options)
    truth = _pool(tuple(out / run for run in setting.truth), options.get("theta"))
    if not set(setting.runs) <= set(setting.truth):
        chains = tuple(out / run for run in setting.runs if run not in SAMPLES)
        own = _pool(chains, options.get("theta")) if chains else {}
        truth = {path: result for path, result in truth.items() if not path.startswith(_OF_THE_ALGORITHM)}
        truth |= {path: result for path, result in own.items() if path.startswith(_OF_THE_ALGORITHM)}
    ensembles = [estimates_of(summary(analysis)) for analysis in analyses]
    truth, far = _with_exact(truth, ensembles, setting.exact or {})
    quiet = sum(not analysis.warnings for analysis in analyses)
    alarms = sum(pair.agree is False for pair in comparisons(analyses))
    chances = [chance for analysis in analyses if (chance := verdict_of(analysis.ensemble).p_value) is not None]
    return Outcome(setting, ensembles, truth, quiet, alarms, chances, far)


def _cells(pulls: Pulls | None) -> list[str]:
    if pulls is None:
        return ["-", "-"]
    return [
        f"{pulls.mean:+.2f}({100 * pulls.mean_error:.0f})",
        f"{pulls.width:.2f}({100 * pulls.width_error:.0f})",
    ]


def overview(outcomes: dict[str, Outcome]) -> str:
    rows = []
    for name, outcome in outcomes.items():
        masses = [path for path in outcome.truth if path.rpartition("/")[2].startswith(("m_", "energy_"))]
        families = outcome.families
        rows.append(
            [
                name,
                f"{outcome.quiet}/{len(outcome.ensembles)}",
                *_cells(outcome.pulls(list(outcome.truth))),
                *_cells(outcome.pulls(masses)),
                f"{sum(pulls.holds for pulls in families.values())}/{len(families)}",
                outcome.alarms,
            ]
        )
    of_masses = ["Mean of masses", "Width of masses"]
    return table(["Setting", "No warning", "Mean", "Width", *of_masses, "Families that hold", "False alarms"], rows)


def equations(outcomes: dict[str, Outcome]) -> tuple[str, bool]:
    """How often the equations of motion give a small p-value, and whether that is no more often than it says."""
    chances = [chance for outcome in outcomes.values() for chance in outcome.equations]
    counts = {level: sum(chance < level for chance in chances) for level in (0.1, 0.01, 1e-3, UNLIKELY)}
    holds = all(binom.sf(count - 1, len(chances), level) > 0.003 for level, count in counts.items())
    below = ", ".join(f"{count} below {level:g}" for level, count in counts.items())
    return f"Of {len(chances)} p-values of the equations of motion, there are {below}.", holds


def write_page(outcomes: dict[str, Outcome], path: Path) -> None:
    """With each family, and each of its estimates."""
    sections = ["# The pulls of the estimates that have no warning\n", overview(outcomes)]
    for name, outcome in outcomes.items():
        single = {path: pulls for path in outcome.truth if (pulls := outcome.pulls([path]))}
        rows = [
            [f"`{path}`", pulls.given, *_cells(pulls), "" if pulls.holds else "off"]
            for path, pulls in sorted((single | outcome.families).items())
        ]
        sections += [f"## {name}\n", table(["Estimate", "Pulls", "Mean", "Width", ""], rows)]
    path.write_text("\n".join(sections), "utf-8")
