"""Values that are known without a Markov chain, each with its error, by the path of its estimate."""

from __future__ import annotations

import math
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[3] / "tests"))
import reference

Exact = dict[str, tuple[float, float]]

# From tools/exact_values.py: pure-gauge draws, reweighted by dense determinants.
DENSE: dict[str, Exact] = {
    "wilson": {"plaquette": (0.71540, 0.00020), "charge_squared": (1.031, 0.006)},
    "signs": {"plaquette": (0.72771, 0.00050), "charge_squared": (0.131, 0.005), "sign": (0.718, 0.003)},
    "staggered": {"plaquette": (0.72241, 0.00023), "charge_squared": (0.799, 0.005), "condensate": (0.1463, 0.0003)},
    "twisted": {"plaquette": (0.75388, 0.00055), "charge_squared": (0.468, 0.006), "condensate": (0.1906, 0.0007)},
    "domain wall": {"plaquette": (0.74348, 0.00053), "charge_squared": (0.455, 0.007)},
    "short time": {"plaquette": (0.72194, 0.00057), "charge_squared": (0.673, 0.008), "condensate": (0.86333, 0.00032)},
    "rare signs": {"plaquette": (0.79277, 0.00075), "charge_squared": (0.0171, 0.0009), "sign": (0.99304, 0.00022)},
    "light staggered": {
        "plaquette": (0.91656, 0.00013),
        "charge_squared": (0.02212, 0.00049),
        "condensate": (0.02571, 0.00012),
    },
}


def quenched(extent: int, beta: float, theta: float | None = None) -> Exact:
    """The values of the pure gauge theory on a square lattice, from the character expansion."""
    volume, (plaquette, squared) = extent**2, reference.quenched_exact(extent, beta)
    values = {"plaquette": plaquette, "charge": 0.0, "charge_squared": squared, "susceptibility": squared / volume}
    angles = np.pi * (np.arange(256) + 0.5) / 256
    phases = np.array([reference.quenched_at_theta(volume, beta, angle)[0] for angle in angles])
    values |= {f"charge_distribution/{q}": np.mean(phases * np.cos(q * angles)) for q in range(-40, 41)}
    if theta is not None:
        phase, field = reference.quenched_at_theta(volume, beta, theta)
        values |= {"theta/phase": phase, "theta/free_energy": -math.log(phase) / volume, "theta/electric_field": field}
    return {path: (float(value), 1e-13) for path, value in values.items()}
