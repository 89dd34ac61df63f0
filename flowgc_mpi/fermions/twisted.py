"""Twisted-mass quarks: D = D_Wilson + iμγ5. Its partner has −μ, so a doublet has the weight |det D|²."""

from dataclasses import replace

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.wilson import WILSON


def twisted(mu: float) -> Fermions:
    return replace(WILSON, name="twisted", twist=mu)
