# %% [markdown]
# # Is my sampler exact, and is it worth it?
#
# We write an update, run it alone, and hold it against `sweep`. Then we make a mistake, to see that it would show. The
# script runs as it is, cell by cell in an editor, or as a notebook after `jupytext --to ipynb new_sampler.py`.

# %%
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import flowgc_mpi as fg

# %% [markdown]
# An update takes the angles (2, L0, L1) and a generator. It returns its proposal and ln[q(old|new)/q(new|old)], and
# `flowgc` tests that with the exact weight. This one is a heat bath of the pure gauge theory for the links of one
# direction in every second row, which share no plaquette. It draws them from exp(β g), with g = Σ cos θ_P, so the
# logarithm of its ratio is −β Δg.


# %%
def heat_bath(links, generator, mu, parity, beta=2.3, claimed=2.3):
    along, across = links[mu], links[1 - mu]
    plaquettes = along + np.roll(across, -1, mu) - np.roll(along, -1, 1 - mu) - across
    # Turning a link by δ changes g by Re[staples · (exp(iδ) − 1)].
    staples = np.exp(1j * plaquettes) + np.exp(-1j * np.roll(plaquettes, 1, 1 - mu))
    rows = np.s_[parity::2] if mu else np.s_[:, parity::2]
    turns = generator.vonmises(-np.angle(staples[rows]), beta * abs(staples[rows]))
    along[rows] += turns
    return links, -claimed * (staples[rows] * (np.exp(1j * turns) - 1)).real.sum()


def all_links(**keys):
    return [partial(heat_bath, mu=mu, parity=parity, **keys) for mu in (0, 1) for parity in (0, 1)]


# %% [markdown]
# The wrong one draws at β = 2.3, and claims 2.2.

# %%
samplers = {
    "sweep": {"algorithm": "sweep"},
    "heat bath": {"algorithm": "none", "update": all_links()},
    "wrong ratio": {"algorithm": "none", "update": all_links(claimed=2.2)},
}
folders = {}
for seed, (name, sampler) in enumerate(samplers.items(), 1):
    out = f"runs/new_sampler/{name.replace(' ', '_')}"
    outcome = fg.run(fg.Parameters(size=8, beta=2.0, m0=0.1, replicas=8, steps=500, seed=seed, out=out, **sampler))
    if outcome.status != "complete":
        sys.exit(f"Stopped by {outcome.stopped_by}. The same command goes on from there.")
    folders[name] = out

# %% [markdown]
# `flowgc analyze A B` prints the same comparison as a table.

# %%
results = fg.analyze(*folders.values())
comparisons = dict(zip(("heat bath", "wrong ratio"), results["comparisons"], strict=False))
for name, comparison in comparisons.items():
    verdict = {True: "agrees with", False: "differs from", None: "is too short to be compared with"}
    cost = comparison["core_seconds_per_independent_field"]["ratio"]
    print(f"{name} {verdict[comparison['agree']]} sweep", *comparison["differing"], sep="; ")
    if cost["value"]:
        print(f"  an independent field costs {cost['value']:.1f} ± {cost['error']:.1f} times as much")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for number, (name, summary) in enumerate(zip(folders, results["ensembles"], strict=True)):
    points = [(int(q) + 0.1 * (number - 1), p["value"], p["error"]) for q, p in summary["charge_distribution"].items()]
    left.errorbar(*zip(*points, strict=True), fmt="o", ms=4, label=name)
    if name in comparisons:
        rows = comparisons[name]["observables"]
        right.plot([row["deviation"] for row in rows.values()], list(rows), "o", color=f"C{number}")
left.set(xlabel="$Q$", ylabel="$P(Q)$")
left.legend()
right.axvspan(-2, 2, color="grey", alpha=0.2)
right.set(xlabel="difference from sweep, in standard deviations")
figure.savefig("new_sampler.png")
