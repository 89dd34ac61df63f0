"""The critical mass at β = 2, where the PCAC mass vanishes, with its error. About a minute on one core.

usage: python 01_mass_scan.py [STEPS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import flowgc_mpi as fg

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 150
masses, results = [-0.04, -0.07, -0.10, -0.13], []
for m0 in masses:
    parameters = fg.Parameters(
        size=(24, 16),
        beta=2.0,
        m0=m0,
        algorithm="sweep",
        domain=4,
        replicas=4,
        thermalize=40,
        steps=steps,
        measure_every=1,
        save_every=0,
        seed=len(results) + 1,  # another for each mass, so that the points are independent
        out=f"runs/mass_scan/m{m0}",
    )
    outcome = fg.run(parameters)
    if outcome.status != "complete":  # Ctrl-C ends a run with a checkpoint, and raises nothing
        sys.exit(f"Stopped by {outcome.stopped_by} at m0 = {m0}. The same command goes on from there.")
    summary = fg.analyze(outcome.out, fit_range=(5, 10))
    results.append(summary["m_pcac"])
    print(
        f"m0 = {m0}: m_PCAC = {results[-1]['value']:.4f} ± {results[-1]['error']:.4f}", *summary["warnings"], sep="\n  "
    )

# m_PCAC = slope·(m0 − m_c), to first order in the distance from m_c.
values, errors = (np.array([result[key] for result in results]) for key in ("value", "error"))
(slope, offset), covariance = np.polyfit(masses, values, 1, w=1 / errors, cov="unscaled")
gradient = np.array([offset / slope**2, -1 / slope])
chi_squared = (((values - slope * np.array(masses) - offset) / errors) ** 2).sum()
print(f"m_c = {-offset / slope:.4f} ± {np.sqrt(gradient @ covariance @ gradient):.4f}, χ²/dof = {chi_squared:.1f}/2")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.errorbar(masses, values, errors, fmt="o")
axes.plot([-offset / slope, max(masses)], [0, slope * max(masses) + offset])
axes.set(xlabel="$m_0$", ylabel=r"$am_\mathrm{PCAC}$", ylim=0)
figure.savefig("01_mass_scan.png")
