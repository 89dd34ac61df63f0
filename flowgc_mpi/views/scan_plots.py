"""Panels that show a quantity against the vacuum angle or the temperature."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.analysis.section import Analysis


def against_theta(axes: Any, analyses: list[Analysis], quantity: Quantity) -> None:
    """Points that are in doubt are open, and those whose phase is lost are left out."""
    for number, analysis in enumerate(analyses):
        for section in (section for section in analysis.sections if section.scope.scan is not None):
            if (one := section.get(quantity)) and DoubtKind.SMALL_WEIGHT not in (
                doubts := analysis.doubts_about(one.key)
            ):
                style = {"fmt": "o", "ms": 4, "lw": 1, "color": f"C{number}", "mfc": "white" if doubts else None}
                axes.errorbar((section.scope.theta or 0) / np.pi, one.mean.value, one.mean.error, **style)
    axes.set(xlabel=r"$\theta/\pi$", ylabel=quantity.label, xlim=(0, 1.02))


def against_temperature(axes: Any, analyses: list[Analysis], quantity: Quantity) -> None:
    """Each ensemble that has the quantity gives a point in its own colour, which is open if it is in doubt."""
    for number, analysis in enumerate(analyses):
        if one := analysis.sections[0].get(quantity):
            temperature = math.sqrt(analysis.ensemble.theory.beta) / analysis.ensemble.extent
            face = "white" if analysis.doubts_about(one.key) else None
            axes.errorbar(temperature, one.mean.value, one.mean.error, fmt="o", lw=1, color=f"C{number}", mfc=face)
    axes.set(xlabel="$T/g$", ylabel=quantity.label, xlim=0)
    if not axes.containers:
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
