"""An observable may have been measured with several settings, as by jobs with other options. Only one is analysed."""

from __future__ import annotations

from collections.abc import Iterator

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.section import Analysis


def other_settings(analysis: Analysis) -> Iterator[Doubt]:
    ensemble = analysis.ensemble
    for section in analysis.whole_sections:
        for name, used in section.series.items():
            if not used.kind.settings or name == "orbits":  # which has a rule of its own
                continue
            data, masses = ensemble.data(used), section.quarks.masses
            found = [one for one in section if one.mean.fluctuation and one.mean.fluctuation.chains is data.chains]
            others = [one for one in ensemble.series if one.kind[:2] == used.kind[:2] and one.kind.code is None]
            if missing := sum(ensemble.data(one).rows - ensemble.data(one, used).rows for one in others):
                text = (
                    f"{section.scope.prefix}{name} were measured with other settings on {missing} fields, which are "
                    f"left out. {data.rows} are used; flowgc measure adds the saved ones"
                )
                yield Doubt(DoubtKind.VALUES_LEFT_OUT, text, ())
            if name in ("momenta", "eigenvalues") and (place := used.kind.setting("mass")) != section.flavours.up:
                text = (
                    f"the {name} were measured with the mass {masses[place]:g}, as version 0.3 did, and the pion's "
                    f"quarks have {masses[section.flavours.up]:g}. Measure them again"
                )
                yield Doubt(DoubtKind.OTHER_QUARKS, text, {one.key for one in found})
