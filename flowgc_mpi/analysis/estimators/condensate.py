"""The condensate of the pion's quarks, and of each mass if there are several."""

from __future__ import annotations

from flowgc_mpi.analysis.estimates import Origin, Quantity
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.section import Section

CONDENSATE = Quantity(
    "condensate", "condensate of a flavour", 60, origin=Origin.OPERATOR, is_compared=True, is_main=True
)
CONDENSATES = Quantity("condensates", origin=Origin.OPERATOR)


def report_condensates(section: Section, each: list[Mean]) -> None:
    section.report(CONDENSATE, each[section.flavours.up])
    for place, mean in enumerate(each if len(each) > 1 and section.scope.sector is None else ()):
        section.report(CONDENSATES, mean, place)


def condensate(section: Section) -> None:
    if data := section.measured("condensate"):
        report_condensates(section, [data.mean(values) for values in data.table["condensate"].reshape(data.rows, -1).T])
