"""The η as the pole of the flux's propagator in momentum space.

A plateau in time must start late, where the flux is noisy, because Wilson quarks couple neighbouring time slices. At
low momenta that coupling is only a part of the constant Z in G(p) = Z − A/(p̂² + M̂²), with p̂ = 2 sin(p/2).
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

from flowgc_mpi.analysis.estimates import estimate
from flowgc_mpi.analysis.reading import read_ensembles

MOMENTA = 6  # from 0 to 2.6 g, for a time extent of 12/g


def flux_pole(folder: Path) -> tuple[float, float] | None:
    """a·M and its error, or None if the run is too short. The modes count as independent, like a free field's."""
    (ensemble,) = read_ensembles([folder])
    (kind,) = (kind for kind in ensemble.kinds() if kind.name == "plaquette_correlator")
    data = ensemble.data(kind).with_columns(lambda table: {"modes": np.fft.rfft(table["plaquette_correlator"]).real})
    modes = [estimate(data.mean(lambda table, k=k: table["modes"][:, k])) for k in range(MOMENTA)]
    if not all(mode["error"] for mode in modes):
        return None

    def propagator(squares: np.ndarray, z: float, a: float, mass: float) -> np.ndarray:
        return z - a / (squares + (2 * np.sinh(mass / 2)) ** 2)

    squares = (2 * np.sin(math.pi * np.arange(MOMENTA) / ensemble.extent)) ** 2
    beta = ensemble.theory.beta
    values, errors = ([mode[key] for mode in modes] for key in ("value", "error"))
    try:
        best, covariance = curve_fit(propagator, squares, values, (1 / beta, beta**-2, beta**-0.5), errors, True)
    except RuntimeError:
        return None
    return abs(best[2]), math.sqrt(covariance[2, 2])
