"""The analysed runs, and the fit of the global step's variance."""

from __future__ import annotations

import math
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis.summary import analyse_runs
from flowgc_mpi.planning.forecast import global_variance
from flowgc_mpi.views.json import summary
from studies.reproduction.runs import Campaign


class Point(NamedTuple):
    """A five-level run, with the logarithm of σ² over the model's prefactor V/(m_PS·β^1.5)."""

    beta: float
    block: int
    size: int
    distance: float  # d·m_PS
    log_scaled: float
    error: float  # of log_scaled, with that of m_PS

    @property
    def separate(self) -> bool:
        """Whether there are several active blocks, as the model assumes. A single one meets its own image."""
        return self.size > 2 * self.block


class Fit(NamedTuple):
    """The errors are scaled by √(χ²/dof) where that exceeds 1."""

    a: dict[str, float]
    b: dict[str, float]
    chi_squared: float  # per degree of freedom
    points: list[Point]


def fit(points: list[Point]) -> Fit:
    x, y, errors = np.array([(p.distance, p.log_scaled, p.error) for p in points]).T
    (slope, offset), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    chi_squared = float((((y - offset - slope * x) / errors) ** 2).sum() / (len(x) - 2))
    of_slope, of_offset = np.sqrt(np.diag(covariance) * max(chi_squared, 1))
    a = {"value": math.exp(offset), "error": math.exp(offset) * of_offset}
    return Fit(a, {"value": -slope, "error": of_slope}, chi_squared, points)


class Results:
    def __init__(self, campaign: Campaign, out: Path) -> None:
        self.campaign, self.out = campaign, out
        self.analyses = {name: analyse_runs([out / name])[0] for name in campaign.runs()}
        self.ensembles = {name: analysis.ensemble for name, analysis in self.analyses.items()}
        self._summaries = {name: summary(analysis) for name, analysis in self.analyses.items()}

    def __getitem__(self, name: str) -> dict[str, Any]:
        return self._summaries[name]

    def charges(self, name: str) -> np.ndarray:
        return self.ensembles[name].replicas[0].steps["charge"]

    def variance(self, name: str) -> dict[str, Any]:
        return self[name]["levels"]["level4"]["variance"]

    def volume_scan(self, kind: str | int, beta: float) -> dict[int, str]:
        """The runs of gc2, or of one block size, by their extent."""
        names = {size: f"volume_{kind}_{beta:g}_{size}" for size in self.campaign.sizes}
        if kind in ("gc2", 16):
            names[self.campaign.size] = f"{'gc2' if kind == 'gc2' else 'flowgc'}_{beta:g}"
        return {size: name for size, name in names.items() if name in self.ensembles}

    @cached_property
    def points(self) -> list[Point]:
        """As in the paper, the runs with L ≥ 64. One that has no m_PS of its own takes that of the main ensemble."""
        points = []
        for name in self.ensembles:
            parameters = self[name]["parameters"]
            size = parameters["size"][0]
            beta = parameters["beta"]
            block = parameters.get("block")
            if block and name.startswith(("flowgc", "volume", "mass")) and size >= self.campaign.scan_size:
                mass = self[name].get("m_ps") or self[f"flowgc_{beta:g}"]["m_ps"]
                variance = self.variance(name)
                if mass["error"] and variance["error"]:
                    scaled = variance["value"] / global_variance(size**2, beta, mass["value"], 0, a=1.0)
                    error = math.hypot(variance["error"] / variance["value"], 2 * block * mass["error"])
                    points.append(Point(beta, block, size, block * mass["value"], math.log(scaled), error))
        return points
