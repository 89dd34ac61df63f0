"""Observables of one's own, for the --observe flag.

flowgc measure runs/tutorial --observe examples/own_observable.py:flux_squared
"""

import numpy as np


def flux_squared(field):
    """The mean of the squared plaquette angle. `field.links` is (2, L0, L1)."""
    time, space = field.links
    angles = time + np.roll(space, -1, 0) - np.roll(time, -1, 1) - space
    return np.mean(np.angle(np.exp(1j * angles)) ** 2)


def point_correlator(field):
    """The pion's correlator from a point source at the origin, with one value for each time."""
    sources = np.zeros((2, *field.links.shape), complex)
    sources[0, 0, 0, 0] = sources[1, 1, 0, 0] = 1
    return (np.abs(field.dirac.solve(sources)) ** 2).sum(axis=(0, 1, 3))
