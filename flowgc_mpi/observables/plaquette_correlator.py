"""The correlator of the plaquette angle: ⟨Φ(t0) Φ(t0 + t)⟩ / L1, with Φ the sum of wrap(θ_P) over a time slice.

The electric field has the quantum numbers of the η, so this has the same pole, and needs no quark propagator. It is
negative beyond its contact term at t = 0.
"""

from __future__ import annotations

import numpy as np

from flowgc_mpi.lattice.gauge import wrap
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


def autocorrelation(slices: np.ndarray) -> np.ndarray:
    """The mean over t0 of f(t0)·f(t0 + t), for real f (..., L0) on a periodic lattice."""
    extent = slices.shape[-1]
    return np.fft.irfft(np.abs(np.fft.rfft(slices)) ** 2, extent) / extent


class PlaquetteCorrelator(Observable):
    name = "plaquette_correlator"
    uses_quarks = False

    def measure(self, fields: Fields) -> Table:
        flux = fields.lattice.time_slices(wrap(fields.angles).sum(axis=2))
        return {"plaquette_correlator": autocorrelation(flux) / fields.lattice.size[1]}
