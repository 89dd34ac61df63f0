"""Wilson quarks: D = (2 + m0) − ½ Σ_μ [(1 − γ_μ) U_μ(x) δ(x+μ̂, y) + (1 + γ_μ) U_μ*(x−μ̂) δ(x−μ̂, y)]."""

import numpy as np

from flowgc_mpi.fermions.base import Fermions

GAMMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
GAMMA5 = np.diag([1, -1])

WILSON = Fermions(
    name="wilson",
    on_site=2 * np.eye(2),
    forward=-(np.eye(2) - GAMMA) / 2,
    backward=-(np.eye(2) + GAMMA) / 2,
    gamma=GAMMA5,
)
