"""The points of each study. Every one is an estimate that `analyze` gives, in units of the coupling."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from flowgc_mpi.planning.masses import smilga
from studies.limits.fits import ETA_FORMS, PION_FORMS, SUSCEPTIBILITY_FORMS, Form, Limit, Point, limit_of
from studies.limits.runs import EXACT_SUSCEPTIBILITY, Run, exact_eta

Summaries = dict[Run, dict[str, Any]]


class Study(NamedTuple):
    """`key` names the estimate in the summaries."""

    name: str
    key: str
    exact: float
    points: list[Point]
    forms: list[Form]

    @property
    def limit(self) -> Limit | None:
        return limit_of(self.points, self.forms)


def _of(summaries: Summaries, study: str, flavours: int) -> Summaries:
    return {run: summary for run, summary in summaries.items() if (run.study, run.flavours) == (study, flavours)}


def eta(summaries: Summaries, flavours: int) -> Study:
    """The PCAC mass has heavy tails where it vanishes. There it is that of the heavier run, less the difference."""
    runs, points = _of(summaries, "eta", flavours), []
    for run, summary in runs.items():
        (heavier,) = (other for other in runs if other.scale == run.scale and other.mass > 0)
        pole, quark = summary["m_eta_pole"], runs[heavier]["m_pcac"]
        if pole["error"] and quark["error"]:
            mass = quark["value"] * run.scale + run.mass - heavier.mass
            points.append(Point(run, mass, *(x * run.scale for x in (quark["error"], pole["value"], pole["error"]))))
    return Study(f"M_η/g, Nf = {flavours}", "m_eta_pole", exact_eta(flavours), points, ETA_FORMS)


def pion(summaries: Summaries) -> Study:
    """The errors of the two masses are added as if they were independent."""
    points = []
    for run, summary in _of(summaries, "pion", 2).items():
        meson, quark = summary["m_ps"], summary["m_pcac"]
        if meson["error"] and quark["error"] and quark["value"] > 0:
            ratio = meson["value"] * run.scale / smilga(quark["value"] * run.scale)
            relative = math.hypot(meson["error"] / meson["value"], 2 / 3 * quark["error"] / quark["value"])
            points.append(Point(run, quark["value"] * run.scale, quark["error"] * run.scale, ratio, ratio * relative))
    return Study("M_π over Smilga's value", "m_ps", 1.0, points, PION_FORMS)


def susceptibility(summaries: Summaries) -> Study:
    points = [
        Point(run, 0.0, 0.0, *(summary["susceptibility"][part] * run.scale**2 for part in ("value", "error")))
        for run, summary in _of(summaries, "quenched", 0).items()
    ]
    return Study("χ/g², quenched", "susceptibility", EXACT_SUSCEPTIBILITY, points, SUSCEPTIBILITY_FORMS)
