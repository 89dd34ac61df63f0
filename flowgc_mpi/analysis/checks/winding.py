"""A narrow lattice has a light state that is no meson: one unit of electric flux that winds round space.

Its energy is g²·L1/2. It has no flavour, so only operators whose quarks can annihilate make it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Estimate, Mass
from flowgc_mpi.analysis.estimators.channels import channel_names, energies
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.lattice.gauge import pure_gauge_plaquette
from flowgc_mpi.observables.channels import PREFIX

_NEAR = 2 / 3  # of its energy, from which a level may be this state, or mixed with it. Quarks screen it a little.


def _energy(ensemble: Ensemble) -> float:
    """Without quarks, from the lattice's own string tension."""
    return -ensemble.width * math.log(pure_gauge_plaquette(ensemble.theory.beta))


def may_be_winding_flux(singlet: Estimate, ensemble: Ensemble) -> bool:
    return singlet.mean.value > _NEAR * _energy(ensemble)


def _singlets(section: Section) -> list[Estimate]:
    levels = [energies(name) for name in channel_names(section) if section.series[PREFIX + name].kind.setting("loops")]
    return [
        one for one in section if one.quantity in levels or (isinstance(one.quantity, Mass) and one.quantity.is_eta)
    ]


def winding_flux(analysis: Analysis) -> Iterator[Doubt]:
    """Only the lowest level of a channel is worth a warning."""
    energy = _energy(analysis.ensemble)
    for section in analysis.sections:
        near = [one for one in _singlets(section) if may_be_winding_flux(one, analysis.ensemble)]
        names = ", ".join(one.name for one in near if one.key.indices == (0,))
        text = (
            f"the lattice is too narrow for {names}: electric flux that winds round space has the energy "
            f"{energy:.2g}, and may be taken for a meson or lie below it. Take a wider lattice"
        )
        yield Doubt(DoubtKind.SMALL_VOLUME, text if names else "", {one.key for one in near})
