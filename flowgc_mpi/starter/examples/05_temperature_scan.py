"""The condensate against the temperature T = 1/L0, beside other people's values. About six minutes on one core.

usage: python 05_temperature_scan.py [STEPS]

1. Two Wilson flavours at β = 2 and κ = 0.25, against Ivan Hip's HMC (github.com/ihip/Schwinger). The lattice theory is
   the same, so each difference should be within three of its standard deviations.
2. One staggered flavour, against the exact curve of Sachs and Wipf for a massless quark in the continuum. The free
   value is subtracted, and a straight line through m/g = 0.05 and 0.1 is taken to m = 0. The lattice lifts an
   instanton's zero modes to an eigenvalue that falls with the spacing, and the line is right only if both masses are
   well above it. So β = 4 stays far below the curve, and a finer lattice at one temperature shows the approach.
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import flowgc_mpi as fg

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400
HIP = {(2, 128): (0.7652, 0.0006), (4, 64): (0.8698, 0.0016), (8, 32): (0.9139, 0.0008)}
MASSES = (0.05, 0.1)  # in units of g = 1/√β
STAGGERED = [(4.0, (2, 64)), (4.0, (4, 64)), (4.0, (8, 64)), (4.0, (16, 64)), (16.0, (8, 64))]


def measured(name: str, seed: int, size: tuple[int, int], **theory: object) -> np.ndarray:
    """An estimate and its error. The condensate needs no wall sources."""
    chain = {"replicas": 8, "thermalize": 20, "steps": steps, "measure_every": 1, "sources": 0, "save_every": 0}
    out = f"runs/temperature_scan/{size[0]}x{size[1]}_beta{theory['beta']:g}_m{theory['m0']:.3g}"
    outcome = fg.run(fg.Parameters(size=size, seed=seed, out=out, **chain, **theory))
    if outcome.status != "complete":  # Ctrl-C ends a run with a checkpoint, and raises nothing
        sys.exit(f"Stopped by {outcome.stopped_by} in {out}. The same command goes on from there.")
    summary = fg.analyze(out)
    for warning in summary["warnings"]:
        print(f"{out}: {warning}", file=sys.stderr)
    if doubts := summary["doubts"].get(name):
        print(f"{out}: {name} is in doubt: {', '.join(doubts)}", file=sys.stderr)
    return np.array([summary[name]["value"], summary[name]["error"]], float)


def sachs_wipf(length: float) -> float:
    """The condensate in units of g, at the temperature g/length."""
    integral, _ = quad(lambda x: 1 / -math.expm1(min(length * math.cosh(x) / math.sqrt(math.pi), 700)), 0, 20)
    return math.exp(np.euler_gamma + 2 * integral) / (2 * math.pi**1.5)


lines = ["size    condensate        Hip               difference in σ"]
for seed, (size, (theirs, their_error)) in enumerate(HIP.items(), 1):
    value, error = measured("condensate", seed, size, beta=2.0, m0=0.0)
    pull = (value - theirs) / math.hypot(error, their_error)
    lines.append(
        f"{f'{size[0]}x{size[1]}':8}{value:.4f} ± {error:.4f}   {theirs:.4f} ± {their_error:.4f}   {pull:+.1f}"
    )

lines.append("\nβ    T/g     m/g = 0.05        m/g = 0.1         m = 0             exact")
points = {}
for beta, size in STAGGERED:
    g, extent = 1 / math.sqrt(beta), size[0]
    theory = {"beta": beta, "fermions": "staggered", "flavours": 1}
    light, heavy = (
        measured("condensate_subtracted", 10 * extent + k, size, m0=mass * g, **theory) / g
        for k, mass in enumerate(MASSES)
    )
    for mass, point in zip(MASSES, (light, heavy), strict=True):
        points.setdefault(f"β = {beta:g}, m/g = {mass}", []).append((1 / (extent * g), *point))
    massless = (2 * light[0] - heavy[0], math.hypot(2 * light[1], heavy[1]))
    cells = "".join(f"{value:.4f} ± {error:.4f}   " for value, error in (light, heavy, massless))
    lines.append(f"{beta:<5g}{1 / (extent * g):<8g}{cells}{sachs_wipf(extent * g):.4f}")
print(*lines, sep="\n")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
temperatures = np.linspace(0.1, 1, 50)
axes.plot(temperatures, [sachs_wipf(1 / temperature) for temperature in temperatures], "k", label="exact, m = 0")
for label, rows in points.items():
    axes.errorbar(*zip(*rows, strict=True), fmt="o", label=label)
axes.set(xlabel="$T/g$", ylabel="subtracted condensate / $g$")
axes.legend()
figure.savefig("05_temperature_scan.png")
