"""Panels that show a quantity against the vacuum angle or the temperature."""

from __future__ import annotations

import math
from typing import Any

from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.views.legends import point


def against_theta(axes: Any, analyses: list[Analysis], quantity: Quantity) -> None:
    """Points whose phase is lost are left out."""
    for number, analysis in enumerate(analyses):
        for section in (section for section in analysis.sections if section.scope.scan is not None):
            if (one := section.get(quantity)) and DoubtKind.SMALL_WEIGHT not in (
                doubts := analysis.doubts_about(one.key)
            ):
                angle = (section.scope.theta or 0) / math.pi
                point(axes, angle, one.mean.value, one.mean.error, f"C{number}", bool(doubts))
    axes.set(xlabel=r"$\theta/\pi$", ylabel=quantity.label, xlim=(0, 1.02))


def against_temperature(axes: Any, analyses: list[Analysis], quantity: Quantity) -> None:
    """Each ensemble that has the quantity gives a point in its own colour."""
    for number, analysis in enumerate(analyses):
        if one := analysis.sections[0].get(quantity):
            temperature = math.sqrt(analysis.ensemble.theory.beta) / analysis.ensemble.extent
            point(axes, temperature, one.mean.value, one.mean.error, f"C{number}", bool(analysis.doubts_about(one.key)))
    axes.set(xlabel="$T/g$", ylabel=quantity.label, xlim=0)
    if not axes.containers:
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
