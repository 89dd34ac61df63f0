"""Train a coupling flow by the reverse Kullback–Leibler loss, ⟨ln q − β g⟩, with the batch divided among the ranks."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flowgc_mpi.errors import NumericalError
from flowgc_mpi.flows.coupling import CouplingFlow, domain_plaquettes
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Purpose, Streams

_TEST_BOUNDARIES, _TEST_DRAWS = 32, 128
_WARM_UP = 50


@dataclass(frozen=True)
class Schedule:
    """`periodic_eras` on the l×l torus, then `eras` inside frozen boundaries, each of `epochs` gradient steps."""

    periodic_eras: int
    eras: int
    epochs: int
    batch: int
    learning_rate: float
    seed: int

    @property
    def total(self) -> int:
        return (self.periodic_eras + self.eras) * self.epochs

    def rate(self, epoch: int) -> float:
        """A linear warm-up and a cosine decay."""
        return self.learning_rate * min(1, (epoch + 1) / _WARM_UP) * (1 + math.cos(math.pi * epoch / self.total)) / 2


class Quality(NamedTuple):
    """The effective sample size is a fraction. The acceptance is that of an independence sampler in equilibrium."""

    effective_sample_size: float
    acceptance: float


def quality(log_weights: Tensor) -> Quality:
    """The flow's quality, from ln(p/q) of draws (boundaries, draws), averaged over the boundaries."""
    weights = torch.softmax(log_weights.double(), 1)
    draws = weights.shape[1]
    # The acceptance is the mean of min(w, w') over pairs of draws, divided by the mean of w.
    heavier = torch.arange(draws - 1, -1, -1, device=weights.device)
    acceptance = 2 * (weights.sort(1).values * heavier).sum(1) / (draws - 1)
    return Quality(float((1 / (draws * weights.square().sum(1))).mean()), float(acceptance.mean()))


class Trainer:
    """The state of a training. All methods are collective. `epoch` counts the gradient steps that are done."""

    def __init__(self, flow: CouplingFlow, schedule: Schedule, comm: Communicator, device: torch.device) -> None:
        self.flow = flow.float().to(device)
        self.schedule = schedule
        self.comm = comm
        self.device = device
        self.source = copy.deepcopy(self.flow).requires_grad_(False)  # the periodic flow that draws the boundaries
        self.optimiser = torch.optim.Adam(self.flow.parameters(), betas=(0.9, 0.99), fused=True)
        self.epoch = 0
        self._boundaries: tuple[int, Tensor] | None = None

    @property
    def periodic(self) -> bool:
        """Whether the next gradient step is on the torus."""
        return self.epoch < self.schedule.periodic_eras * self.schedule.epochs

    def _uniform(self, step: int, part: int, count: int) -> Tensor:
        generator = Streams(self.schedule.seed, step, part).generator(Purpose.TRAINING)
        angles = generator.uniform(-math.pi, math.pi, (count, 2, self.flow.domain, self.flow.domain))
        return torch.tensor(angles, dtype=torch.float32, device=self.device)

    @torch.no_grad()
    def _draw(self, prior: Tensor, boundaries: Tensor | None) -> tuple[Tensor, Tensor]:
        """Links, on the torus if there are no boundaries, and their β g − ln q."""
        periodic = boundaries is None
        links, log_jacobian = self.flow(
            prior if boundaries is None else torch.where(self.flow.free, prior, boundaries), periodic
        )
        return links, self.flow.beta * domain_plaquettes(links, periodic).cos().sum((1, 2)) + log_jacobian

    def step(self) -> float:
        """One gradient step. Returns the loss."""
        schedule = self.schedule
        share = slice(self.comm.rank, None, self.comm.size)
        boundaries = None
        if not self.periodic:
            if self.epoch == schedule.periodic_eras * schedule.epochs:
                self.source.load_state_dict(self.flow.state_dict())
            era = self.epoch // schedule.epochs
            if self._boundaries is None or self._boundaries[0] != era:
                self._boundaries = era, self.source(self._uniform(era, 1, schedule.batch)[share], periodic=True)[0]
            boundaries = self._boundaries[1]
        links, log_weights = self._draw(self._uniform(self.epoch, 0, schedule.batch)[share], boundaries)
        loss = -float(self.comm.sum(np.array([float(log_weights.sum())]))[0]) / schedule.batch
        # The gradient of the loss is the covariance of ln(q/p) with ∇ ln q. Differentiating the draws would give it
        # too, but with heavy tails from the splines' steep ends, and with a variance that stays at the optimum.
        surrogate = (-log_weights - loss) @ self.flow.inverse(links, boundaries is None)[1] / schedule.batch
        parameters = list(self.flow.parameters())
        gradients = torch.autograd.grad(surrogate, parameters, allow_unused=True, materialize_grads=True)
        local = torch.cat([gradient.flatten() for gradient in gradients])
        total = self.comm.sum(local.detach().cpu().numpy())
        if not np.isfinite(total).all():
            raise NumericalError(
                f"the loss or its gradient is not finite in epoch {self.epoch + 1}; lower the learning rate"
            )
        # The rare draw with a very low weight must not upset the optimiser's averages.
        clipped = torch.from_numpy(total / max(1.0, float(np.linalg.norm(total)))).to(self.device)
        for values, gradient in zip(parameters, clipped.split([p.numel() for p in parameters]), strict=True):
            values.grad = gradient.view(values.shape)
        self.optimiser.param_groups[0]["lr"] = schedule.rate(self.epoch)
        self.optimiser.step()
        self.epoch += 1
        return loss

    @torch.no_grad()
    def evaluate(self) -> Quality:
        """The quality in the geometry of the last gradient step, on fresh draws."""
        prior = self._uniform(self.epoch, 2, _TEST_BOUNDARIES * _TEST_DRAWS)
        if self.epoch <= self.schedule.periodic_eras * self.schedule.epochs:
            return quality(self._draw(prior, None)[1][None])
        boundaries = self.source(self._uniform(self.epoch, 3, _TEST_BOUNDARIES), periodic=True)[0]
        _, log_weights = self._draw(prior, boundaries.repeat_interleave(_TEST_DRAWS, 0))
        return quality(log_weights.view(_TEST_BOUNDARIES, _TEST_DRAWS))

    def tensors(self) -> dict[str, Tensor]:
        """All that `restore` needs."""
        tensors = {"epoch": torch.tensor(self.epoch)}
        for prefix, flow in (("flow", self.flow), ("source", self.source)):
            tensors |= {f"{prefix}/{name}": values for name, values in flow.state_dict().items()}
        for number, moments in self.optimiser.state_dict()["state"].items():
            tensors |= {f"adam{number}/{name}": values for name, values in moments.items()}
        return tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        def group(prefix: str) -> dict[str, Tensor]:
            return {name.split("/")[1]: values for name, values in tensors.items() if name.startswith(f"{prefix}/")}

        self.epoch = int(tensors["epoch"])
        self.flow.load_state_dict(group("flow"))
        self.source.load_state_dict(group("source"))
        state = self.optimiser.state_dict()
        moments = {number: group(f"adam{number}") for number in state["param_groups"][0]["params"]}
        self.optimiser.load_state_dict(
            state | {"state": {number: moment for number, moment in moments.items() if moment}}
        )
