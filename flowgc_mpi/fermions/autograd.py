"""ln det D as an operator of Torch. Its gradient is the exact force."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from flowgc_mpi.fermions.dirac import check_shape, log_det_and_slopes

# As an operator of its own it also works on Torch's meta and fake devices, which know shapes and no values.
torch.library.define("flowgc::log_det", "(Tensor links, float m0, str boundary, bool slopes) -> Tensor[]")


def _precision(links: Tensor) -> torch.dtype:
    return links.dtype if links.is_floating_point() else torch.float64


@torch.library.impl("flowgc::log_det", "default")
def _values(links: Tensor, m0: float, boundary: str, slopes: bool) -> list[Tensor]:
    return [result.to(_precision(links)) for result in log_det_and_slopes(links, m0, boundary, slopes)]


@torch.library.register_fake("flowgc::log_det")
def _shapes(links: Tensor, m0: float, boundary: str, slopes: bool) -> list[Tensor]:
    check_shape(links.shape, batched=True)
    shapes = [links.shape[:-3], links.shape, links.shape[:-3]] if slopes else [links.shape[:-3]]
    return [links.new_empty(shape, dtype=_precision(links)) for shape in shapes]


class _Slope(torch.autograd.Function):
    """A derivative, which refuses to be differentiated again. As a plain tensor it would pass for a constant."""

    @staticmethod
    def forward(context: Any, slope: Tensor, *_: Tensor | None) -> Tensor:
        return slope.clone()

    @staticmethod
    def backward(context: Any, *_: Tensor) -> None:
        raise NotImplementedError("flowgc_mpi.log_det has no second derivative")


class _LogDet(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, links: Tensor, mass: Tensor | None, m0: float, boundary: str) -> Tensor:
        value, force, trace = torch.ops.flowgc.log_det(links.detach(), m0, boundary, True)
        context.save_for_backward(links, mass, force, trace)
        return value

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        links, mass, force, trace = context.saved_tensors
        by_links = weights[..., None, None, None] * _Slope.apply(force, links, mass)
        by_mass = (
            None if mass is None else (weights * _Slope.apply(trace, links, mass)).sum().reshape(mass.shape).to(mass)
        )
        return by_links, by_mass, None, None


def differentiable_log_det(links: Tensor, mass: Tensor | None, m0: float, boundary: str) -> Tensor:
    """`mass` is m0 as a tensor, if it was given as one."""
    if torch.is_grad_enabled() and (links.requires_grad or (mass is not None and mass.requires_grad)):
        return _LogDet.apply(links, mass, m0, boundary)
    return torch.ops.flowgc.log_det(links.detach(), m0, boundary, False)[0]
