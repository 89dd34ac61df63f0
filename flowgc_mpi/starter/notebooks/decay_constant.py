# %% [markdown]
# # From a run to the pion's decay constant
#
# `flowgc analyze` does not compute the decay constant, so we take the correlators out and do it here. The script runs
# as it is, cell by cell in an editor, or as a notebook after `jupytext --to ipynb decay_constant.py`.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np

import flowgc_mpi as fg

T = 32
parameters = fg.Parameters(
    size=(T, 8),
    beta=2.0,
    m0=0.1,
    algorithm="sweep",
    replicas=8,
    thermalize=30,
    steps=300,
    measure_every=2,
    save_every=0,
    seed=1,
    out="runs/decay_constant",
)
outcome = fg.run(parameters)
if outcome.status != "complete":
    sys.exit(f"Stopped by {outcome.stopped_by}. The same command goes on from there.")

# %% [markdown]
# `values` has one row for each measured field. `obs` gives their mean as an object of pyerrors, which carries its
# fluctuations, so that whatever we compute from it gets the right error. It gives no warnings; `analyze` does.

# %%
run, summary = fg.load_run(outcome.out), fg.analyze(outcome.out)
print(run.names, run.values("pseudoscalar").shape, *summary["warnings"], sep="\n")
pseudoscalar, axial = run.obs("pseudoscalar", "axial")
pseudoscalar, axial = pseudoscalar.symmetric(), 0.5 * (axial - axial.reverse().roll(1))

# %% [markdown]
# At late times the charged pion alone is left. With $G = \langle 0|P|\pi\rangle$ and $\langle 0|A_0|\pi\rangle = f m$,
#
# $$C_{PP} = \frac{G^2}{m} e^{-mT/2} \cosh m(T/2 - t), \qquad |C_{AP}| = f G\, e^{-mT/2} \sinh m(T/2 - t).$$
#
# In two dimensions $f$ has no dimension. Ours is bare: the local current lacks its factor $Z_A$.

# %%
window = [9, 13]
masses = pseudoscalar.m_eff("cosh")
mass = masses.plateau(window, method="avg")


def decay_constant(t):
    decay, phase = np.exp(-mass * T / 2), mass * (T / 2 - t)
    overlap = np.sqrt(mass * pseudoscalar[t] / (decay * np.cosh(phase)))
    return abs(axial[t]) / (overlap * decay * np.sinh(phase))


times = range(2, T // 2 - 1)
effective = {t: decay_constant(t) for t in times}
f_pi = np.mean([effective[t] for t in range(window[0], window[1] + 1)])
for result in (masses, mass, f_pi, *effective.values()):
    result.gamma_method()
print(f"a·m_π = {mass}, where analyze has {summary['m_ps']['value']:.4f}; f_π = {f_pi}")

# %% [markdown]
# Both must be flat in the window. The errors are statistical, and cover no excited state.

# %%
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for axes, points, result, label in zip(
    panels, (masses, effective), (mass, f_pi), (r"$am_\pi$", r"$f_\pi$"), strict=True
):
    axes.errorbar(times, [points[t].value for t in times], [points[t].dvalue for t in times], fmt="o", ms=4)
    axes.fill_between(window, result.value - result.dvalue, result.value + result.dvalue, alpha=0.3)
    axes.set(xlabel="$t/a$", ylabel=f"effective {label}", title=f"{label} = {result}")
figure.savefig("decay_constant.png")
