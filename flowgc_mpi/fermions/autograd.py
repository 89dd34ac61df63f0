"""The first derivatives of ln|det D| and of D⁻¹b, for every mode of Torch. Any other derivative raises an error."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from flowgc_mpi.backend.adapters import on_host
from flowgc_mpi.fermions.hopping import site_signs
from flowgc_mpi.fermions.plain import check_links, checked_mass
from flowgc_mpi.fermions.select import NAMES, fermions_named
from flowgc_mpi.fermions.torch_operators import FACTORISED, fermions_of
from flowgc_mpi.lattice.geometry import BOUNDARIES, Box

_SECOND = "second derivative"


@dataclass(frozen=True)
class Operator:
    """How the operators of `torch_operators` know a Dirac operator."""

    boundary: str
    fermions: str
    key: int


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a transform of torch.func has hidden its values."""
    return _functorch.is_functorch_wrapped_tensor(tensor)


def is_tracked(tensor: Tensor) -> bool:
    """Whether Torch may ask for a derivative by it."""
    if torch.compiler.is_compiling() or tensor.requires_grad or is_wrapped(tensor):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


@torch.compiler.assume_constant_result
def _constant_text(fermions: str) -> str:
    return fermions_named(fermions).text


@torch.compiler.disable
def _changing_text(fermions: Any, mu: Any) -> str:
    return fermions_named(fermions, mu).text


def text_of(fermions: Any, mu: Any) -> str:
    """How the operators know the fermions. The compiler may take a name of ours for a constant, and nothing else."""
    if isinstance(fermions, str) and fermions in NAMES and mu is None:
        return _constant_text(fermions)
    return _changing_text(fermions, mu)


@torch.compiler.disable
def as_tensor(name: str, array: Any, device: torch.device) -> Tensor:
    return torch.tensor(on_host(name, array).copy(), device=device)


def as_tensors(links: Any, m0: Any, batched: bool) -> tuple[Tensor, Tensor]:
    """The links and the mass in double precision. At least one of them is a tensor already."""
    if not isinstance(links, Tensor):
        links = as_tensor("links", links, m0.device)
    check_links(links.shape, links.is_complex(), batched)
    if not isinstance(m0, Tensor) or m0.numel() != 1 or m0.is_complex() or m0.dtype == torch.bool:
        m0 = torch.tensor(m0 if type(m0) is float else checked_mass(m0), dtype=torch.float64)
    return links.double(), m0.double().reshape(())


class _Refusing(torch.autograd.Function):
    """A result that we cannot differentiate. As a plain tensor it would pass for a constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(what: str, result: Tensor, *_: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: Tensor) -> None:
        context.what = inputs[0]

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        raise NotImplementedError(
            f"flowgc_mpi has no {context.what}. Detach the links and the mass to hold them fixed."
        )

    @staticmethod
    def jvp(context: Any, *_: Tensor) -> Any:
        _Refusing.backward(context)


def refusing(what: str, result: Tensor, *inputs: Tensor) -> Tensor:
    """The result, which says that there is no `what` if it is differentiated by any of the inputs."""
    return _Refusing.apply(what, result, *inputs)


def _refuse_forward_over_forward() -> None:
    """Torch runs the rule for forward mode with that mode switched off, so an outer level of it would get zero."""
    levels = _functorch.get_interpreter_stack() or ()
    if sum(level.key() == _functorch.TransformType.Jvp for level in levels) > 1:
        raise NotImplementedError(f"flowgc_mpi has no {_SECOND}, and cannot be used in nested forward modes")


class _LogDet(torch.autograd.Function):
    """ln det D for Torch. With `early` the slopes come from the value's factorisation, and else from a second one."""

    generate_vmap_rule = True

    @staticmethod
    def forward(links: Tensor, mass: Tensor, boundary: str, fermions: str, early: bool) -> tuple[Tensor, ...]:
        return torch.ops.flowgc.log_det(links.detach(), mass.detach(), boundary, fermions, early)

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: tuple) -> None:
        context.boundary, context.fermions, context.early = inputs[2:]
        context.mark_non_differentiable(*output[1:])
        context.save_for_backward(*inputs[:2], *output[1:])
        context.save_for_forward(*inputs[:2], *output[1:])

    @staticmethod
    def _slopes(context: Any) -> list[Tensor]:
        links, mass, *slopes = context.saved_tensors
        if not context.early:
            _, *slopes = _LogDet.apply(links, mass, context.boundary, context.fermions, True)
        return [refusing(f"{_SECOND} of log_det", slope, links, mass) for slope in slopes]

    @staticmethod
    def backward(context: Any, weights: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        force, trace = _LogDet._slopes(context)
        by_mass = (weights * trace).sum().to(context.saved_tensors[1].device) if context.needs_input_grad[1] else None
        return weights[..., None, None, None] * force, by_mass, None, None, None

    @staticmethod
    def jvp(context: Any, d_links: Tensor, d_mass: Tensor, *_: None) -> tuple[Tensor | None, ...]:
        force, trace = _LogDet._slopes(context)
        return (force * d_links).sum((-3, -2, -1)) + trace * d_mass, None, None


@torch.compiler.allow_in_graph
def log_det_and_force(links: Tensor, mass: Tensor, boundary: str, fermions: str, force: bool = False) -> Tensor:
    """ln|det D|, or with `force` its derivative by the links."""
    _refuse_forward_over_forward()
    early = force or (torch.is_grad_enabled() and (links.requires_grad or mass.requires_grad))
    value, slope, _ = _LogDet.apply(links, mass, boundary, fermions, early)
    return refusing("derivative of Dirac.force", slope, links, mass) if force else value


def _hops(links: Tensor, boundary: str, fermions: str, psi: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The two terms of Dψ that each link (μ, x) carries: the one that arrives at x, and the one at x + μ̂."""
    kind = fermions_of(fermions)
    signs = site_signs(kind, Box((0, 0), (links.shape[1], links.shape[2])))[:2].copy()
    signs[0, -1] *= -1 if boundary == BOUNDARIES[0] else 1
    phases = torch.tensor(signs, device=links.device) * torch.exp(1j * links)
    return [
        (
            phases[mu] * _times(kind.forward[mu], psi.roll(-1, mu - 2)),
            phases[mu].conj() * _times(kind.backward[mu], psi),
        )
        for mu in (0, 1)
    ]


def _times(matrix: np.ndarray, psi: Tensor) -> Tensor:
    return torch.einsum("ab,...bxy->...axy", torch.tensor(matrix, device=psi.device), psi)


class _Solve(torch.autograd.Function):
    """ψ = D⁻¹b, for which dψ = D⁻¹(db − dD·ψ). With `adjoint`, D† takes the place of D, for the way back alone."""

    generate_vmap_rule = True

    @staticmethod
    def forward(links: Tensor, mass: Tensor, b: Tensor, operator: Operator, adjoint: bool) -> Tensor:
        return torch.ops.flowgc.solve(links.detach(), mass.detach(), *astuple(operator), b.detach(), adjoint)

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: Tensor) -> None:
        context.operator, context.adjoint = inputs[3:]
        context.kept_alive = FACTORISED.get(context.operator.key)
        context.save_for_backward(*inputs[:2], output)
        context.save_for_forward(*inputs[:2], output)

    @staticmethod
    def _saved(context: Any) -> tuple[Tensor, ...]:
        if context.adjoint:
            raise NotImplementedError(f"flowgc_mpi has no {_SECOND} of Dirac.solve")
        return context.saved_tensors

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        links, mass, psi = _Solve._saved(context)
        boundary, fermions, _ = astuple(context.operator)
        chi = _Solve.apply(links, mass, weights, context.operator, True)
        by_links = [
            (chi.conj() * here - chi.roll(-1, mu - 2).conj() * ahead).imag.reshape(-1, *links.shape[1:]).sum(0)
            for mu, (here, ahead) in enumerate(_hops(links, boundary, fermions, psi))
        ]
        by_mass = -(chi.conj() * _times(fermions_of(fermions).mass, psi)).real.sum()
        return torch.stack(by_links), by_mass.to(mass.device), chi, None, None

    @staticmethod
    def jvp(context: Any, d_links: Tensor, d_mass: Tensor, d_b: Tensor, *_: None) -> Tensor:
        links, mass, psi = _Solve._saved(context)
        boundary, fermions, _key = astuple(context.operator)
        change = d_b - d_mass * _times(fermions_of(fermions).mass, psi)
        for mu, (here, ahead) in enumerate(_hops(links, boundary, fermions, psi)):
            change = change - 1j * (d_links[mu] * here - (d_links[mu] * ahead).roll(1, mu - 2))
        return _Solve.apply(links, mass, change, context.operator, False)


def solve(links: Tensor, mass: Tensor, b: Tensor, operator: Operator) -> Tensor:
    _refuse_forward_over_forward()
    return _Solve.apply(links, mass, b.to(links.device, torch.complex128), operator, False).to(b.device)


def diagonal(links: Tensor, mass: Tensor, operator: Operator) -> Tensor:
    result = torch.ops.flowgc.diagonal(links.detach(), mass.detach(), *astuple(operator))
    return refusing("derivative of Dirac.diagonal", result, links, mass)
