# %% [markdown]
# # From a run to a phase shift
#
# Two pions on a ring of length $L$ cannot have any momentum. Their wave must close on itself, and each time that they
# meet it is shifted by $2\delta(k)$:
#
# $$kL + 2\delta(k) = 2\pi n.$$
#
# So the energies of two pions give their scattering. The script runs as it is, cell by cell in an editor, or as a
# notebook after `jupytext --to ipynb phase_shift.py`. It takes under a minute on one core.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np

import flowgc_mpi as fg

L = 16
parameters = fg.Parameters(
    size=(32, L),
    beta=2.0,
    m0=-0.08,
    channels="pipi",
    sources=0,
    equations=False,
    replicas=8,
    thermalize=20,
    steps=100,
    measure_every=1,
    save_every=0,
    seed=1,
    out="runs/phase_shift",
)
outcome = fg.run(parameters)
if outcome.status != "complete":
    sys.exit(f"Stopped by {outcome.stopped_by}. The same command goes on from there.")

# %% [markdown]
# The channel `pipi` has the operators $\pi^+(p)\,\pi^+(-p)$ for $p = 0 \dots 3$, in units of $2\pi/L$. `analyze`
# finds the sums of those that make one level each. It turns each energy into $k$ by the energies of a single pion.

# %%
summary = fg.analyze(outcome.out)
pipi = summary["channels"]["pipi"]
print(*summary["warnings"], sep="\n")


def both_errors(estimate):
    return np.hypot(estimate["error"], estimate["systematic_error"])


levels = [n for n, shift in enumerate(pipi["phase_shifts"]) if shift["error"]]
for n in levels:
    energy, k, shift = (pipi[name][n] for name in ("energies", "momenta", "phase_shifts"))
    doubts = summary["doubts"].get(f"channels/pipi/phase_shifts/{n}", [])
    print(
        f"a·E = {energy['value']:.3f}, a·k = {k['value']:.3f}, δ = {shift['value']:.2f} ± {both_errors(shift):.2f}",
        *doubts,
    )

# %% [markdown]
# The matrix itself is a `Corr` of pyerrors, for an analysis of your own. The difference of neighbouring times takes
# away the constant that two pions add by going round the time direction in opposite ways.

# %%
matrix = fg.load_run(outcome.out).obs("channels.pipi")
lowest = (matrix - matrix.roll(-1)).Eigenvalue(t0=2, ts=4, state=0, sort=None)
effective = np.log(lowest[6] / lowest[7])
effective.gamma_method()
print(f"by pyerrors' GEVP, the lowest level has the effective energy {effective} at t = 6")

# %% [markdown]
# The levels lie above those of two free pions, so the pions repel each other. For light quarks in the continuum,
# $\delta$ is that of the sine-Gordon model. This lattice is coarse, and its quarks are not very light.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
mass = pipi["pion_energies"][0]["value"]
for n in levels:
    points = pipi["effective_energies"][n]
    values, errors = ([point[part] for point in points.values()] for part in ("value", "error"))
    left.errorbar([int(t) + 0.5 for t in points], values, errors, fmt="o", ms=4)
    shift = pipi["phase_shifts"][n]
    right.errorbar(pipi["momenta"][n]["value"] / mass, shift["value"], both_errors(shift), fmt="o")
for n, pion in enumerate(pipi["pion_energies"][: len(levels)]):
    left.axhline(2 * pion["value"], color="grey", ls="--", lw=1, label=None if n else "two free pions")
k = np.linspace(0.05, 2.5, 100)
right.plot(k, np.arctan(np.sin(np.pi / 3) / np.sinh(2 * np.arcsinh(k))), color="grey", label="sine-Gordon")
left.set(xlabel="$t/a$", ylabel="effective energy")
right.set(xlabel=r"$k/M_\pi$", ylabel=r"$\delta$")
left.legend()
right.legend()
figure.savefig("phase_shift.png")
