"""A training set for PyTorch: 16² fields from 64 replicas, with their charges. About half a minute on one core.

usage: python 02_training_set.py [STEPS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import flowgc_mpi as fg

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
parameters = fg.Parameters(
    size=16,
    beta=2.0,
    m0=0.1,
    algorithm="sweep",
    replicas=64,
    thermalize=40,
    steps=steps,
    save_every=1,
    fields_per_file=100_000,
    out="runs/training_set",
)
outcome = fg.run(parameters)
if outcome.status != "complete":
    sys.exit(f"Stopped by {outcome.stopped_by}. The same command goes on from there.")
out = outcome.out

# Keep fields that are about 2·τ_int apart, by the slowest observable.
summary = fg.analyze(out)
thin = round(2 * summary["autocorrelation_times"][summary["slowest"]]["value"])
links = torch.from_numpy(fg.load_links(out, thin=max(thin, 1)))

time, space = links[:, 0], links[:, 1]
angles = time + space.roll(-1, 1) - time.roll(-1, 2) - space
charges = (torch.atan2(angles.sin(), angles.cos()).sum((1, 2)) / (2 * np.pi)).round()
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(links, charges), batch_size=64, shuffle=True)
print(f"{len(links)} fields, one in {thin}, in {len(loader)} batches; ⟨Q²⟩ = {charges.square().mean():.2f}")

figure, panels = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for axes, flux, charge in zip(panels, angles.sin(), charges, strict=False):
    image = axes.imshow(flux, cmap="RdBu", vmin=-1, vmax=1)
    axes.set(title=f"$Q = {int(charge)}$", xticks=[], yticks=[])
figure.colorbar(image, label=r"$\sin\theta_P$")
figure.savefig("02_training_set.png")
