"""Compare a back end with the CPU one on a small problem. Nothing here is collective."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.simulation.chain import Chains

TOLERANCE = 1e-9


def _results(backend: Backend, size: int, block: int) -> dict[str, np.ndarray]:
    parameters = Parameters(size=(size, size), beta=2.0, m0=0.1, domain=4, block=block, thermalize=0, start="hot")
    chains = Chains.begin(parameters, Communicator(), backend, [1])
    log_det, links = chains.state.log_det.real, chains.state.links
    factorisation = Factorisation(chains.lattice, links, parameters.theory.masses[0])
    chains.advance()
    return {
        "ln det D": log_det,
        "D⁻¹ψ": backend.to_host(factorisation.solve(links[..., None] + 0j)),
        "D⁻¹(x,x)": backend.to_host(factorisation.locals.diagonal),
        "one step": backend.to_host(chains.state.links),
    }


def deviations(backend: Backend, size: int = 32, block: int = 16) -> dict[str, float]:
    """The largest differences from the CPU in a determinant, a solve, a pass down and a five-level step."""
    with backend.active():
        ours, theirs = _results(CpuBackend(), size, block), _results(backend, size, block)
    return {name: float(np.abs(ours[name] - theirs[name]).max()) for name in ours}
