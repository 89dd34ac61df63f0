"""Staggered quarks: D = m0 + ½ Σ_μ η_μ(x) [U_μ(x) δ(x+μ̂, y) − U_μ*(x−μ̂) δ(x−μ̂, y)], which holds two tastes."""

import numpy as np

from flowgc_mpi.fermions.base import Fermions

_X0, _X1 = np.indices((2, 2))

STAGGERED = Fermions(
    name="staggered",
    on_site=np.array([[0]]),
    forward=np.full((2, 1, 1), 0.5),
    backward=np.full((2, 1, 1), -0.5),
    gamma=np.array([[1]]),
    signs=np.array([np.ones((2, 2)), (-1) ** _X0, (-1) ** (_X0 + _X1)]),  # η_0, η_1 and Γ
    tastes=2,
)
