"""Shamir's domain-wall quarks, as an example of fermions of your own.

    flowgc run --fermions examples/domain_wall.py:domain_wall --size 8 --beta 2 --m0 0.1 --steps 200 --measure-every 2

The fifth dimension lies inside a site, whose components are [slice, spin]. m0 is the mass that couples the two walls.
"""

import numpy as np

from flowgc_mpi import Fermions

GAMMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
GAMMA5 = np.diag([1, -1])
RIGHT, LEFT = (np.eye(2) + GAMMA5) / 2, (np.eye(2) - GAMMA5) / 2


def shamir(slices: int, height: float) -> Fermions:
    """Each slice is a Wilson quark of the mass −height, and one more Wilson term runs along the slices."""
    each = np.eye(slices)
    along = np.kron(np.eye(slices, k=1), LEFT) + np.kron(np.eye(slices, k=-1), RIGHT)
    # The light quark is left-handed on the first slice, and right-handed on the last.
    quark = np.kron(each[:1], LEFT) + np.kron(each[-1:], RIGHT)
    antiquark = np.kron(each[:, -1:], LEFT) + np.kron(each[:, :1], RIGHT)
    return Fermions(
        name="domain_wall",
        on_site=(3 - height) * np.eye(2 * slices) - along,
        mass=antiquark @ quark,
        forward=[np.kron(each, -(np.eye(2) - gamma) / 2) for gamma in GAMMA],
        backward=[np.kron(each, -(np.eye(2) + gamma) / 2) for gamma in GAMMA],
        gamma=np.kron(each[::-1], GAMMA5),  # γ5 times the reflection of the slices
        regulator=1.0,  # the Pauli-Villars field, which cancels the heavy modes
        quark=quark,
        antiquark=antiquark,
    )


domain_wall = shamir(slices=4, height=1.0)
