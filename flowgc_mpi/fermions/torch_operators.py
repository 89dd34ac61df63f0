"""The numerical work as operators of Torch. Its compiler and its transforms see only their shapes.

An operator takes no object, so it knows its fermions by their `text`, and a factorisation by a key.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.plain import PlainDirac, log_det_and_slopes

# By their id. Without one that is still alive, an operator factorises anew.
FACTORISED: WeakValueDictionary[int, PlainDirac] = WeakValueDictionary()

_COMMON = "Tensor links, Tensor mass, str boundary, str fermions"
torch.library.define("flowgc::log_det", f"({_COMMON}, bool slopes) -> (Tensor, Tensor, Tensor)")
torch.library.define("flowgc::solve", f"({_COMMON}, int key, Tensor b, bool adjoint) -> Tensor")
torch.library.define("flowgc::diagonal", f"({_COMMON}, int key) -> Tensor")


@lru_cache(64)
def fermions_of(text: str) -> Fermions:
    return Fermions.from_json(json.loads(text))


def _dirac(links: Tensor, mass: Tensor, boundary: str, fermions: str, key: int) -> PlainDirac:
    return FACTORISED.get(key) or PlainDirac(links, mass, boundary, fermions_of(fermions))


@torch.library.impl("flowgc::log_det", "default")
def _log_det(links: Tensor, mass: Tensor, boundary: str, fermions: str, slopes: bool) -> tuple[Tensor, ...]:
    """The values, and their derivatives by the links and by the mass. Without `slopes` those are empty."""
    value, *rest = log_det_and_slopes(links, mass, boundary, fermions_of(fermions), slopes)
    return value, *(rest or (value.new_empty(*value.shape, 0) for _ in range(2)))


@torch.library.register_fake("flowgc::log_det")
def _log_det_shapes(links: Tensor, mass: Tensor, boundary: str, fermions: str, slopes: bool) -> tuple[Tensor, ...]:
    batch = links.shape[:-3]
    shapes = (batch, links.shape, batch) if slopes else (batch, (*batch, 0), (*batch, 0))
    return tuple(links.new_empty(shape) for shape in shapes)


@torch.library.impl("flowgc::solve", "default")
def _solve(links: Tensor, mass: Tensor, boundary: str, fermions: str, key: int, b: Tensor, adjoint: bool) -> Tensor:
    return _dirac(links, mass, boundary, fermions, key).solve(b, adjoint).contiguous()


@torch.library.register_fake("flowgc::solve")
def _solve_shape(links: Tensor, mass: Tensor, boundary: str, fermions: str, key: int, b: Tensor, adjoint: bool) -> Any:
    return b.new_empty(b.shape)


@torch.library.impl("flowgc::diagonal", "default")
def _diagonal(links: Tensor, mass: Tensor, boundary: str, fermions: str, key: int) -> Tensor:
    return _dirac(links, mass, boundary, fermions, key).local("diagonal")


@torch.library.register_fake("flowgc::diagonal")
def _diagonal_shape(links: Tensor, mass: Tensor, boundary: str, fermions: str, key: int) -> Tensor:
    n = fermions_of(fermions).components
    return links.new_empty(n, n, *links.shape[1:], dtype=torch.complex128)


def _map_over(name: str, batched: int | None) -> None:
    """Teach vmap an operator. It takes a whole batch of the argument number `batched`, and one at a time of others."""
    operator: Callable[..., Any] = getattr(torch.ops.flowgc, name)

    def rule(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
        moved = [value if axis is None else value.movedim(axis, 0) for value, axis in zip(arguments, axes, strict=True)]
        if all(axis is None or number == batched for number, axis in enumerate(axes)):
            return operator(*moved), 0
        results = [
            operator(*(value if axis is None else value[member] for value, axis in zip(moved, axes, strict=True)))
            for member in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(map(torch.stack, zip(*results, strict=True))), 0

    torch.library.register_vmap(f"flowgc::{name}", rule)


_map_over("log_det", batched=0)
_map_over("solve", batched=5)
_map_over("diagonal", batched=None)
