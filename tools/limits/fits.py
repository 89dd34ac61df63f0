"""The points of the three studies, and their limits."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import flowgc_mpi
from flowgc_mpi.planning.masses import smilga
from limits.pole import flux_pole
from limits.runs import PION_WIDTH, Run


class Point(NamedTuple):
    run: Run
    mass: float  # m_PCAC/g
    value: float
    error: float


class Limit(NamedTuple):
    """A linear fit whose first coefficient is the limit. Errors are scaled by √(χ²/dof) where that exceeds 1."""

    points: list[Point]
    terms: Callable[[Any, Any], list]  # of the mass m/g and the spacing a·g
    coefficients: np.ndarray
    covariance: np.ndarray
    chi_squared: float
    dof: int

    def at(self, mass: Any, spacing: Any) -> tuple[np.ndarray, np.ndarray]:
        """The fitted value and its error."""
        design = np.array(np.broadcast_arrays(*self.terms(mass, spacing)), float).T
        return design @ self.coefficients, np.sqrt(np.einsum("...i,ij,...j", design, self.covariance, design))


def fit(points: list[Point], terms: Callable[[Any, Any], list]) -> Limit | None:
    """None if too few of the runs have a result, as in the quick mode."""
    design = np.array([terms(point.mass, 1 / point.run.scale) for point in points], float)
    if len(points) <= len(terms(0, 0)) or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    values, errors = np.array([(point.value, point.error) for point in points]).T
    covariance = np.linalg.inv(design.T @ (design / errors[:, None] ** 2))
    coefficients = covariance @ design.T @ (values / errors**2)
    chi_squared = float((((design @ coefficients - values) / errors) ** 2).sum())
    dof = len(points) - design.shape[1]
    return Limit(points, terms, coefficients, covariance * max(chi_squared / dof, 1), chi_squared, dof)


def finite_volume(mass: Any) -> Any:
    """How a pion that goes round the space shifts its own mass. Like the spacing, it is absent in the limit."""
    size = PION_WIDTH * smilga(np.maximum(mass, 1e-3))
    return np.exp(-size) / np.sqrt(size)


class Results:
    def __init__(self, runs: list[Run], out: Path) -> None:
        self._out = out
        self.summaries = {run: flowgc_mpi.analyze(out / run.name) for run in runs}

    def _of(self, study: str, flavours: int) -> dict[Run, dict[str, Any]]:
        return {
            run: summary for run, summary in self.summaries.items() if (run.study, run.flavours) == (study, flavours)
        }

    def _quark_mass(self, run: Run) -> float:
        """The PCAC mass has heavy tails where it vanishes. There it is that of the next run, less the difference."""
        heavier = min(
            (other for other in self._of(run.study, run.flavours) if other.scale == run.scale and other.mass > 0),
            key=lambda other: abs(other.mass - run.mass),
        )
        measured = self.summaries[heavier]["m_pcac"]["value"] or heavier.mass / run.scale
        return measured * run.scale + run.mass - heavier.mass

    def eta(self, flavours: int) -> Limit | None:
        """M_η/g from the flux. In a finite volume the mass first enters with the power Nf, through Q = ±1."""
        poles = {run: flux_pole(self._out / run.name) for run in self._of("eta", flavours)}
        points = [
            Point(run, self._quark_mass(run), pole[0] * run.scale, pole[1] * run.scale)
            for run, pole in poles.items()
            if pole
        ]
        return fit(points, lambda mass, spacing: [1, mass**flavours, spacing**2])

    def pion(self) -> Limit | None:
        """M_π over Smilga's value. The errors of the two masses are added as if they were independent."""
        points = []
        for run, summary in self._of("pion", 2).items():
            pion, quark = summary["m_ps"], summary["m_pcac"]
            if pion["error"] and quark["error"] and quark["value"] > 0:
                ratio = pion["value"] * run.scale / smilga(quark["value"] * run.scale)
                relative = np.hypot(pion["error"] / pion["value"], 2 / 3 * quark["error"] / quark["value"])
                points.append(Point(run, quark["value"] * run.scale, ratio, ratio * relative))
        return fit(points, lambda mass, spacing: [1, mass, spacing**2, finite_volume(mass) * (spacing > 0)])

    def susceptibility(self) -> Limit | None:
        values = {run: summary["susceptibility"] for run, summary in self._of("quenched", 0).items()}
        points = [
            Point(run, 0.0, chi["value"] * run.scale**2, chi["error"] * run.scale**2) for run, chi in values.items()
        ]
        return fit(points, lambda mass, spacing: [1, spacing**2])
