"""Which operators have a meaning for which fermions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flowgc_mpi.channels.flavours import Flavour
from flowgc_mpi.channels.operators import Bilinear, Channel
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.checks import has_doublers, has_spinors


def is_plain(fermions: Fermions) -> bool:
    """Whether the quark is one spinor with parity and flavour intact, as Wilson's is."""
    return has_spinors(fermions) and fermions.twist is None


def _is_whole(fermions: Fermions) -> bool:
    one = np.eye(fermions.components)
    return np.array_equal(fermions.quark, one) and np.array_equal(fermions.antiquark, one)


def _fault_of_fermions(fermions: Fermions) -> str | None:
    if (fermions.signs[:2, :, 0] != fermions.signs[:2, :, 1]).any():
        return "the signs of their links depend on x1, so that D is not diagonal in the modes of a time slice"
    if not has_spinors(fermions) and not (_is_whole(fermions) and (fermions.period == 1 or not fermions.twist)):
        return "their quark is neither a spinor with Wilson's γ matrices, nor the whole of an untwisted fermion field"
    return None


def _fault_of_meson(bilinear: Bilinear, fermions: Fermions, flavours: Sequence[Flavour]) -> str | None:
    named = {one.name: one.quark for one in flavours}
    if missing := set(bilinear.names) - named.keys():
        return f"there is no flavour {missing.pop()}; the sea needs a third, and a mass with 0 flavours adds none"
    if bilinear.is_singlet and not any(one.is_summed_in(bilinear) for one in flavours):
        return "its singlet sums over flavours of the sea, and there are none with that mass. Equal masses count as one"
    if bilinear.spin == "current" and (not _is_whole(fermions) or fermions.regulator is not None):
        return "their conserved current is not made of the quark alone; take gamma1"
    if is_plain(fermions) or (bilinear.spin == "current" and bilinear.is_singlet and not bilinear.derivative):
        return None
    if bilinear.spin == "gamma5" and len(set(bilinear.names)) == 2 and not bilinear.derivative:
        antiquark, quark = map(named.__getitem__, bilinear.names)
        if antiquark.twist == -quark.twist:
            return None
    cause = "a twist mixes its state with those of the other parity, such as the σ with the neutral pion"
    if fermions.twist is None:
        cause = (
            "its state would mix with lighter ones of other tastes" if has_doublers(fermions) else "no spin is known"
        )
    return f"{cause}. They have the charged mesons with gamma5, and the singlets with the current"


def fault_of(channel: Channel, fermions: Fermions, flavours: Sequence[Flavour]) -> str | None:
    """Why a channel cannot be measured with these quarks, or None."""
    if channel.mesons > 1 and has_doublers(fermions):
        return "mesons that meet can change their tastes, so that the levels would not be those of the continuum"
    faults = (_fault_of_meson(one, fermions, flavours) for one in sorted(channel.bilinears, key=str))
    return _fault_of_fermions(fermions) or next(filter(None, faults), None)
