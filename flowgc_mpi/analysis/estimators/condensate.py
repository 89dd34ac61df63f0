"""The condensate of the pion's quarks, and of each mass if there are several."""

from __future__ import annotations

import math

from flowgc_mpi.analysis.estimates import Origin, Quantity
from flowgc_mpi.analysis.means import Mean, derived
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.fermions.free import free_condensate
from flowgc_mpi.lattice.geometry import is_short

CONDENSATE = Quantity(
    "condensate", "condensate of a flavour", 60, origin=Origin.OPERATOR, is_compared=True, is_main=True
)
CONDENSATES = Quantity("condensates", origin=Origin.OPERATOR)
SUBTRACTED = Quantity(
    "condensate_subtracted", "condensate, less its free value", 61, origin=Origin.OPERATOR, made_from=CONDENSATE
)


def report_condensates(section: Section, each: list[Mean]) -> None:
    section.report(CONDENSATE, each[section.flavours.up])
    for place, mean in enumerate(each if len(each) > 1 and section.scope.sector is None else ()):
        section.report(CONDENSATES, mean, place)


def condensate(section: Section) -> None:
    if data := section.measured("condensate"):
        report_condensates(section, [data.mean(values) for values in data.table["condensate"].reshape(data.rows, -1).T])


def subtracted(section: Section) -> None:
    """The condensate less that of free quarks on the same lattice, which has the divergence of a small spacing."""
    size, (masses, boundary, fermions) = section.ensemble.definition.size, section.quarks
    if is_short(size) and (found := section.get(CONDENSATE)):
        free = free_condensate(fermions, masses[section.flavours.up], size, boundary)
        if math.isfinite(free):
            section.state(condensate_free=free)
            section.report(SUBTRACTED, derived(found.mean.value - free, [1.0], [found.mean]))
