"""The Markov step that the parameters describe: the algorithm, and the steps that can be added to any of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from flowgc_mpi.algorithms.base import Algorithm, InTurn, Mixture
from flowgc_mpi.algorithms.coefficients import Coefficients
from flowgc_mpi.algorithms.flowgc import FlowGC
from flowgc_mpi.algorithms.gc2 import Gc2
from flowgc_mpi.algorithms.hmc import Hmc
from flowgc_mpi.algorithms.holonomy import Holonomies
from flowgc_mpi.algorithms.instanton import Instantons
from flowgc_mpi.algorithms.setting import Setting
from flowgc_mpi.algorithms.sweep import Sweep
from flowgc_mpi.algorithms.tally import GLOBAL
from flowgc_mpi.algorithms.trajectories import Dynamics
from flowgc_mpi.algorithms.update import Proposal, Update
from flowgc_mpi.algorithms.winding import Winding
from flowgc_mpi.parameters.parameters import Parameters


def _flowgc(p: Parameters, setting: Setting) -> Algorithm:
    assert p.n1 and p.n2
    return FlowGC(setting, Coefficients.initial(setting.theory, p.coefficients), (p.n1, p.n2, p.n3))


def _sweep(p: Parameters, setting: Setting) -> Algorithm:
    assert p.n1 and p.n2
    start = Coefficients.initial(setting.theory, p.coefficients)
    return Sweep(setting, start, (p.n1, p.n2), p.domain, p.tiles, p.margin)


def _hmc(p: Parameters, setting: Setting, test: str = GLOBAL, interval: int = 1) -> Algorithm:
    lattice, theory, replicas, _ = setting
    return InTurn(lattice, [Hmc(lattice, theory, Dynamics.of(p), test) for _ in range(replicas)], interval)


def _gc2(p: Parameters, setting: Setting) -> Algorithm:
    lattice, theory, replicas, _ = setting
    start = Coefficients.initial(theory, p.coefficients)
    return InTurn(lattice, [Gc2(lattice, theory, start, Dynamics.of(p)) for _ in range(replicas)])


_BUILDERS: dict[str, Callable[[Parameters, Setting], Algorithm]] = {
    "flowgc": _flowgc,
    "sweep": _sweep,
    "hmc": _hmc,
    "gc2": _gc2,
}


def build_algorithm(p: Parameters, setting: Setting, proposals: Sequence[Proposal]) -> Algorithm:
    """The order of the parts defines their random numbers, so new ones go last."""
    lattice, theory, replicas, _ = setting
    parts = [] if p.algorithm == "none" else [_BUILDERS[p.algorithm](p, setting)]
    if p.hmc_every:
        parts.append(_hmc(p, setting, "hmc", p.hmc_every))
    if p.windings:
        parts.append(Winding(lattice, theory, p.winding_side, p.windings))
    if p.instantons:
        parts.append(Instantons(lattice, theory, p.instantons, replicas))
    for number, proposal in enumerate(proposals, 1):
        parts.append(Update(lattice, theory, proposal, f"update{number}" if number > 1 else "update"))
    if p.holonomies:
        parts.append(Holonomies(lattice, theory, p.holonomies))
    return Mixture(parts)
