"""Run the estimators and the checks on each ensemble. docs/analysis.md lists what they find."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flowgc_mpi.analysis.checks import CHECKS
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import SEA, Scope
from flowgc_mpi.analysis.estimators import AT_THETA, IN_A_SECTOR, OF_THE_SEA, OF_VALENCE_QUARKS
from flowgc_mpi.analysis.fits import FitRange
from flowgc_mpi.analysis.reading import read_ensembles
from flowgc_mpi.analysis.section import Analysis, FitRanges, Section
from flowgc_mpi.errors import InputError
from flowgc_mpi.parameters.options import converted, integer


def _checked_range(name: str, times: Any, extent: int) -> FitRange | None:
    if times is None:
        return None
    is_pair = np.shape(times) == (2,) and all(isinstance(time, numbers.Integral) for time in times)
    if extent < 4:
        raise InputError(f"a lattice of {extent} time slices is too short for any {name}")
    if not is_pair or not 1 <= times[0] <= times[1] < extent // 2:
        raise InputError(f"the {name} must be two ascending times from 1 to {extent // 2 - 1}, which may be equal")
    return int(times[0]), int(times[1])


def analysed(ensemble: Ensemble, ranges: FitRanges, theta: float | None = None, scan: int = 0) -> Analysis:
    work: dict[Scope, Sequence[Callable[[Section], None]]] = {SEA: OF_THE_SEA}
    work |= {Scope(valence=quarks): OF_VALENCE_QUARKS for quarks in ensemble.valence_quarks}
    work |= {Scope(sector=q): IN_A_SECTOR for q in np.unique(np.abs(ensemble.table()["charge"])).tolist()}
    work |= {} if theta is None else {Scope(theta=theta): AT_THETA}
    work |= {Scope(theta=math.pi * ((k + 1) / scan), scan=k): AT_THETA for k in range(scan)}
    analysis = Analysis(ensemble, ranges)
    for scope, estimators in work.items():
        analysis.sections.append(Section(analysis, scope))
        for estimator in estimators:
            estimator(analysis.sections[-1])
    for check in CHECKS:
        analysis.doubts.extend(list(check(analysis)))
    return analysis


def analyse_runs(
    runs: Sequence[str | os.PathLike[str]],
    discard: int = 0,
    fit_range: FitRange | None = None,
    eta_fit_range: FitRange | None = None,
    theta: float | None = None,
    theta_scan: int | None = None,
) -> list[Analysis]:
    if theta is not None and not (isinstance(theta, numbers.Real) and math.isfinite(theta)):
        raise InputError(f"theta must be a finite number, not {theta!r}")
    scan = 0 if theta_scan is None else converted("theta_scan", integer(1, 1000), theta_scan)
    analyses = []
    for ensemble in read_ensembles(runs, discard):
        pion = _checked_range("fit range", fit_range, ensemble.extent)
        eta = _checked_range("fit range of the η", eta_fit_range, ensemble.extent)
        analyses.append(analysed(ensemble, FitRanges(pion, eta), theta, scan))
    return analyses
