"""The algorithms by name, and the steps that can be added to any of them."""

from __future__ import annotations

from flowgc_mpi.algorithms.base import Algorithm, Mixture
from flowgc_mpi.algorithms.flowgc import FlowGCMethod
from flowgc_mpi.algorithms.gc2 import Gc2Method
from flowgc_mpi.algorithms.hmc import HmcMethod, trajectories_in_turn
from flowgc_mpi.algorithms.instanton import Instantons
from flowgc_mpi.algorithms.method import Method, Options, Setting
from flowgc_mpi.algorithms.sweep import SweepMethod
from flowgc_mpi.algorithms.winding import Winding

METHODS: dict[str, Method] = {
    method.name: method for method in (FlowGCMethod(), SweepMethod(), HmcMethod(), Gc2Method())
}


def build_algorithm(p: Options, setting: Setting) -> Algorithm:
    """The order of the parts defines their random numbers, so new ones go last."""
    lattice, theory, replicas, _ = setting
    parts = [METHODS[p.algorithm].build(p, setting)]
    if p.hmc_every:
        parts.append(trajectories_in_turn(p, setting, "hmc", p.hmc_every))
    if p.windings:
        parts.append(Winding(lattice, theory, p.winding_side, p.windings))
    if p.instantons:
        parts.append(Instantons(lattice, theory, p.instantons, replicas))
    return Mixture(parts)
