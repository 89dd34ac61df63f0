"""Panels for the channels: the effective energies of each level, and the phase shift against the momentum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.analysis.estimates import Estimate, Quantity
from flowgc_mpi.analysis.estimators.channels import (
    MOMENTA,
    PHASE_SHIFTS,
    PION_ENERGIES,
    channel_names,
    effective_energies,
    energies,
)
from flowgc_mpi.analysis.scattering import sine_gordon
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.views.legends import as_text, coloured_sections, marked, point

_PHASE_SHIFT = "δ(k)"  # no channel can have this name
_MARKERS = "os^vD"


def _of(section: Section, quantity: Quantity) -> list[Estimate]:
    return [one for one in section if one.quantity == quantity]


def channel_panels(analyses: list[Analysis]) -> list[str]:
    """The names of the panels that these analyses can fill."""
    sections = [section for section, _ in coloured_sections(analyses)]
    names = dict.fromkeys(name for one in sections for name in channel_names(one) if _of(one, energies(name)))
    return [*names, *[_PHASE_SHIFT] * any(_of(section, PHASE_SHIFTS) for section in sections)]


def _levels(axes: Any, section: Section, name: str, colour: str) -> None:
    """The band is the energy with both its errors, over the times of the best fit."""
    for number, level in enumerate(_of(section, energies(name))):
        own = [one for one in _of(section, effective_energies(name)) if one.key.indices[0] == number]
        points = [(int(one.key.indices[1]) + 0.5, *one.mean.uncertain) for one in own]
        label = as_text(section.scope.prefix) + marked(section, level)
        axes.errorbar(*zip(*points, strict=True), fmt=_MARKERS[number % 5], ms=4, lw=1, color=colour, label=label)
        if level.fit:
            band = (level.mean.value - level.fit.total_error, level.mean.value + level.fit.total_error)
            axes.fill_between([level.fit.times[0], level.fit.times[-1] + 1], *band, color=colour, alpha=0.25, lw=0)


def _phase_shifts(axes: Any, section: Section, colour: str) -> None:
    mass = section.analysis.mean(PION_ENERGIES, 0, scope=section.scope).value
    for momentum, shift in zip(_of(section, MOMENTA), _of(section, PHASE_SHIFTS), strict=True):
        if shift.fit and not shift.fit.reason:
            is_in_doubt = bool(section.analysis.doubts_about(shift.key))
            point(axes, momentum.mean.value / mass, shift.mean.value, shift.fit.total_error, colour, is_in_doubt)


def draw_channel(axes: Any, analyses: list[Analysis], panel: str) -> None:
    for section, colour in coloured_sections(analyses):
        _phase_shifts(axes, section, colour) if panel == _PHASE_SHIFT else _levels(axes, section, panel, colour)
    if panel == _PHASE_SHIFT:
        momenta = np.linspace(1e-3, max(axes.get_xlim()[1], 2), 100)
        axes.plot(momenta, sine_gordon(momenta), color="grey", lw=1, label="sine-Gordon: two light flavours")
        axes.set(xlabel=r"$k/M_\pi$", ylabel=r"$\delta$ of two pions with isospin 2", xlim=0)
        axes.set_ylim(top=math.pi / 2)
    else:
        axes.set(xlabel="$t/a$", ylabel=f"effective energies of {panel}")
    axes.legend(fontsize="small")
