"""Turn the `flow` parameter into a flow, and check that it keeps the promises on which exactness rests."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path

import torch

from flowgc_mpi.errors import InputError
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.tree import TreeFlow
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.flows.weights import SHIPPED, load_model, unpack
from flowgc_mpi.plugins import load_name

_MISMATCH = 0.03  # the relative difference in β from which the acceptance suffers
_UNMOVED = 0.02  # the chance with which n1 steps may leave a domain as it was


def nearest_shipped(domain: int, beta: float) -> Path:
    described = {path: unpack(path)[1] for path in sorted(SHIPPED.glob("*.safetensors"))}
    fitting = [path for path, description in described.items() if description["architecture"]["domain"] == domain]
    if not fitting:
        raise InputError(
            f"no coupling model for domain = {domain} ships with flowgc_mpi. Make one with flowgc train --domain "
            f"{domain} --beta {beta:g} --out FILE, and set flow to that file"
        )
    return min(fitting, key=lambda path: abs(described[path]["beta"] - beta))


def _trained(path: Path, domain: int, beta: float, note: Callable[[str], None]) -> Flow:
    flow, description = load_model(path, domain)
    acceptance = description["acceptance"]
    if abs(flow.beta - beta) > _MISMATCH * beta:
        note(
            f"{path.name} was trained at β = {flow.beta:g}, and level 1 samples near {beta:g}. "
            "The chain is exact, but the acceptance will be lower."
        )
        # A Gaussian plaquette of the wrong width adds ½(β'/β − 1)² to the variance of ln(p/q).
        acceptance *= math.erfc((domain - 1) * abs(math.log(max(beta, 1e-3) / flow.beta)) / math.sqrt(8))
    flow.n1 = min(100, math.ceil(math.log(_UNMOVED) / math.log1p(-min(max(acceptance, 1e-3), 0.99))))
    return flow


def _imported(text: str, domain: int, beta: float) -> object:
    make = load_name(text, "flow")
    # Random initial weights must be the same on every rank, and after every restart.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # torch.manual_seed would reseed the caller's GPUs too
        return make(domain, beta)


@torch.no_grad()
def check_flow(flow: Flow) -> None:
    """Refuse a flow that moves frozen links, or whose two values of ln q disagree."""
    shape = (16, *flow.free.shape)
    generator = torch.Generator().manual_seed(0)
    old, noise, other = (torch.rand(shape, dtype=torch.float64, generator=generator) for _ in range(3))
    new, log_q = flow.propose(6 * old - 3, noise)
    name = type(flow).__name__
    if new.shape != shape or log_q.shape != shape[:1]:
        raise InputError(f"the flow {name} must return links of shape (B, 2, l, l) and densities of shape (B,)")
    if not torch.equal(new[:, ~flow.free], 6 * old[:, ~flow.free] - 3):
        raise InputError(f"the flow {name} changes frozen links, so the chain would not be exact")
    if not torch.allclose(flow.propose(torch.where(flow.free, other, 6 * old - 3), noise)[0], new):
        raise InputError(f"the proposals of the flow {name} depend on the links that they replace")
    if not torch.allclose(flow.log_prob(new), log_q, rtol=0, atol=1e-6):
        raise InputError(
            f"the flow {name} gives its own proposals two values of ln q: its inverse or Jacobian is wrong"
        )


def select_flow(choice: object, domain: int, beta: float, note: Callable[[str], None]) -> Flow | TreePlan:
    """`choice` is coupling, a model file, FILE.py:NAME, MODULE:NAME or a flow. `beta` is level 1's coupling."""
    flow = choice
    if isinstance(choice, str):
        source, _, name = choice.rpartition(":")
        if choice == "coupling":
            flow = _trained(nearest_shipped(domain, beta), domain, beta, note)
        elif Path(choice).is_file():
            flow = _trained(Path(choice), domain, beta, note)
        elif source and name.isidentifier():
            flow = _imported(choice, domain, beta)
        else:
            raise InputError(f"flow {choice!r} is not tree, coupling, an existing model file or FILE.py:NAME")
    if not isinstance(flow, Flow):
        raise InputError(f"a flow must derive from flowgc_mpi.Flow, and {type(flow).__name__} does not")
    if flow.domain != domain:
        raise InputError(f"the flow is for domain = {flow.domain}, not for domain = {domain}")
    flow = flow.cpu().double().eval()
    check_flow(flow)
    # A plain tree flow makes the same chain, whether it is named or given.
    return TreePlan(domain, flow.beta, flow.knots) if type(flow) is TreeFlow and flow.identity() == "tree" else flow
