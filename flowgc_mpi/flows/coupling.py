"""The `coupling` flow: gauge-equivariant coupling layers on plaquettes, with convolutional conditioners.

A layer moves the link between each active plaquette and its passive neighbour, so that the active angle goes through
a circular spline. The conditioner reads only what that leaves unchanged: the frozen plaquettes, the sum of each
pair, and the flux that is still to be shared out. So the Jacobian is triangular and the inverse is exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.masks import Mask, layer_masks
from flowgc_mpi.flows.spline import TURN, Splines, knot_angles
from flowgc_mpi.lattice.gauge import inner_plaquettes

_HARMONICS = 2  # of the spline's ln density
_FEATURES = 8


@dataclass(frozen=True)
class Architecture:
    domain: int
    layers: int
    hidden: tuple[int, ...]
    kernel: int
    knots: int
    masks: str


class _Geometry(nn.Module):
    """A layer's mask as tensors."""

    active: Tensor
    passive: Tensor
    link: Tensor
    drawing: Tensor
    roles: Tensor
    pool: Tensor

    def __init__(self, mask: Mask, periodic: bool) -> None:
        super().__init__()
        self.sign = mask.sign
        self.periodic = periodic
        self.side = math.isqrt(len(mask.pending))
        is_active, is_passive = (np.isin(np.arange(self.side**2), which) for which in (mask.active, mask.passive))
        # The pool takes in whole pairs, so that the layer conserves its flux.
        pool = mask.pending.copy()
        pool[mask.active] = pool[mask.passive] = mask.pending[mask.active] | mask.pending[mask.passive]
        roles = np.stack([~is_active & ~is_passive, is_active, mask.pending])
        for name, values in {"active": mask.active, "passive": mask.passive, "link": mask.link}.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        for name, values in {"drawing": mask.drawing, "roles": roles, "pool": pool}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def features(self, angles: Tensor) -> Tensor:
        """What the conditioner may know of the plaquettes (B, n), as images (B, features, side, side)."""
        pairs = angles.index_add(1, self.active, angles.index_select(1, self.passive))
        waves = torch.stack([pairs.cos(), pairs.sin()], 1)
        flux = (angles * self.pool).sum(1)[:, None, None].expand(-1, 1, angles.shape[1])
        fixed = self.roles[1:].expand(len(angles), -1, -1)
        channels = [waves * self.roles[0], waves * self.roles[1], flux.cos(), flux.sin(), fixed]
        return torch.cat(channels, 1).unflatten(2, (self.side, self.side))


class _Layer(nn.Module):
    """The conditioner gives the Fourier coefficients of ln density: one set to draw a plaquette, one to refine it."""

    def __init__(self, architecture: Architecture, mask: Mask, periodic_mask: Mask) -> None:
        super().__init__()
        widths = (_FEATURES, *architecture.hidden, 4 * _HARMONICS)
        self.convolutions = nn.ModuleList(nn.Conv2d(a, b, architecture.kernel) for a, b in pairwise(widths))
        self.reach = architecture.kernel // 2
        self.fixed, self.periodic = _Geometry(mask, periodic=False), _Geometry(periodic_mask, periodic=True)
        for values in self.convolutions[-1].parameters():
            nn.init.zeros_(values)

    def coefficients(self, angles: Tensor, geometry: _Geometry, beta: float) -> Tensor:
        """(B, active, 2·harmonics), for cos x, sin x, cos 2x, …"""
        image = geometry.features(angles).contiguous(memory_format=torch.channels_last)
        for number, layer in enumerate(self.convolutions):
            assert isinstance(layer, nn.Conv2d)
            if number:
                image = nn.functional.silu(image)
            if geometry.periodic:
                image = nn.functional.pad(image, (self.reach,) * 4, mode="circular")
            image = nn.functional.conv2d(
                image, layer.weight, layer.bias, padding=0 if geometry.periodic else self.reach
            )
        draw, refine = image.permute(0, 2, 3, 1).flatten(1, 2).index_select(1, geometry.active).chunk(2, 2)
        return torch.lerp(refine, beta * draw, geometry.drawing[:, None])


class CouplingFlow(Flow):
    """A flow for coupling `beta`. Untrained it is the identity, or with `guided` a rough draw of each plaquette."""

    waves: Tensor

    def __init__(self, architecture: Architecture, beta: float, guided: bool = False) -> None:
        super().__init__(architecture.domain)
        self.architecture, self.beta = architecture, beta
        masks = (
            layer_masks(self.domain, architecture.layers, architecture.masks, periodic) for periodic in (False, True)
        )
        self.layers = nn.ModuleList(_Layer(architecture, *pair) for pair in zip(*masks, strict=True))
        x = torch.from_numpy(knot_angles(architecture.knots))
        waves = [wave(n * x) / n**2 for n in range(1, _HARMONICS + 1) for wave in (torch.cos, torch.sin)]
        self.register_buffer("waves", torch.stack(waves), persistent=False)
        if guided:
            for name, values in self.named_parameters():
                if name.endswith(f"convolutions.{len(architecture.hidden)}.bias"):
                    values.data[0] = 1.0

    def identity(self) -> str:
        return f"coupling:{self.architecture.masks}:{self.architecture.knots}:{self.beta}:{super().identity()[-16:]}"

    def forward(self, links: Tensor, periodic: bool = False) -> tuple[Tensor, Tensor]:
        """The proposal and its ln Jacobian. With `periodic`, the links are those of a whole l×l torus."""
        return self._apply_layers(links, periodic, inverse=False)

    def inverse(self, links: Tensor, periodic: bool = False) -> tuple[Tensor, Tensor]:
        return self._apply_layers(links, periodic, inverse=True)

    def _apply_layers(self, links: Tensor, periodic: bool, inverse: bool) -> tuple[Tensor, Tensor]:
        angles, flat = domain_plaquettes(links, periodic).flatten(1), links.flatten(1)
        log_jacobian = links.new_zeros(len(links))
        for layer in reversed(self.layers) if inverse else self.layers:
            assert isinstance(layer, _Layer)
            geometry = layer.periodic if periodic else layer.fixed
            if len(geometry.active) == 0:
                continue
            coefficients = layer.coefficients(angles, geometry, self.beta)
            splines = Splines.from_log_density(coefficients.flatten(0, 1) @ self.waves.to(links.dtype), torch)
            old = (angles.index_select(1, geometry.active).flatten() + math.pi).remainder(TURN)
            row = torch.arange(len(old), device=old.device)
            if inverse:
                new, log_density = splines.distribution(row, old)
            else:
                below = torch.searchsorted(splines.mass.detach(), old.detach()[:, None], right=True)[:, 0]
                knot = (below - 1).clamp(0, splines.knots - 1)
                new, log_density = splines.quantile(knot, row * (splines.knots + 1) + knot, old)
            change = (new - old).view(len(links), -1)
            angles = angles.index_add(1, geometry.active, change).index_add(1, geometry.passive, -change)
            flat = flat.index_add(1, geometry.link, geometry.sign * change)
            log_jacobian = log_jacobian + log_density.view(len(links), -1).sum(1)
        return flat.view(links.shape), log_jacobian if inverse else -log_jacobian


def domain_plaquettes(links: Tensor, periodic: bool) -> Tensor:
    """The plaquette angles inside a domain (B, 2, l, l), or all of those of an l×l torus."""
    return inner_plaquettes(nn.functional.pad(links, (0, 1, 0, 1), mode="circular") if periodic else links)
