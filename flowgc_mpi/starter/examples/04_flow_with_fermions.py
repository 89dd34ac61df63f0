"""Train a small flow against the two-flavour weight exp(β g)·(det D)², with the exact gradient. About a minute.

usage: python 04_flow_with_fermions.py [STEPS]
"""

import math
import sys

import matplotlib.pyplot as plt
import torch

import flowgc_mpi as fg

size, beta, m0, batch = 8, 1.0, 0.0, 64
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
torch.manual_seed(0)
torch.set_num_threads(1)  # the arrays are too small for more


def plaquettes(links):
    time, space = links[:, 0], links[:, 1]
    return time + space.roll(-1, 1) - time.roll(-1, 2) - space


class Layer(torch.nn.Module):
    """Squeezes the plaquettes of every fourth line towards zero, as far as a network of the frozen ones says."""

    def __init__(self, mu, offset):
        super().__init__()
        line = (torch.arange(size) - offset) % 4
        self.mu = mu
        line = line[None, :] if mu == 0 else line[:, None]
        self.active, self.frozen = line == 0, (line == 1) | (line == 2)  # the link also moves the line before
        self.network = torch.nn.Sequential(
            torch.nn.Conv2d(2, 8, 3, padding=1, padding_mode="circular"), torch.nn.SiLU(), torch.nn.Conv2d(8, 1, 1)
        )

    def forward(self, links):
        angles = plaquettes(links)
        width = self.network(torch.stack([angles.cos(), angles.sin()], 1) * self.frozen)[:, 0].exp()
        half = torch.atan2(angles.sin(), angles.cos()) / 2
        change = 2 * (torch.atan2(width * half.sin(), half.cos()) - half) * self.active
        log_jacobian = (width / (half.cos() ** 2 + (width * half.sin()) ** 2)).log() * self.active
        moves = [change, 0 * change] if self.mu == 0 else [0 * change, -change]
        return links + torch.stack(moves, 1), log_jacobian.sum((1, 2))


layers = torch.nn.ModuleList(Layer(mu, offset) for mu in (0, 1) for offset in range(4)).double()
optimiser = torch.optim.Adam(layers.parameters(), 0.01)
losses = []
for step in range(steps + 1):
    links = 2 * math.pi * torch.rand(batch, 2, size, size, dtype=torch.float64)
    log_q = 0
    for layer in layers:
        links, log_jacobian = layer(links)
        log_q = log_q - log_jacobian
    log_p = beta * plaquettes(links).cos().sum((1, 2)) + 2 * fg.log_det(links, m0)
    loss = (log_q - log_p).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
    if step % max(steps // 4, 1) == 0:
        weights = torch.softmax((log_p - log_q).detach(), 0)
        print(f"step {step}: loss {loss.item():.2f}, effective sample size {1 / (batch * weights.square().sum()):.2f}")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(losses)
axes.set(xlabel="gradient step", ylabel="loss")
figure.savefig("04_flow_with_fermions.png")
