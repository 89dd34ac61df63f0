"""The bare mass at which two flavours of Wilson quarks are massless."""

import math

import numpy as np

# −m_c by β. Up to 6 from hep-lat/0510047; the others are read off the pion and PCAC masses of our own runs.
CRITICAL_MASSES = {
    1: 0.3204,
    2: 0.1968,
    3: 0.1351,
    4: 0.1033,
    5: 0.0840,
    6: 0.0719,
    8.45: 0.052,
    16: 0.0302,
    33.8: 0.0157,
}


def critical_mass(beta: float) -> float:
    """β·m_c varies slowly, and is interpolated in ln β."""
    betas = np.array(list(CRITICAL_MASSES))
    return -float(np.interp(math.log(beta), np.log(betas), betas * list(CRITICAL_MASSES.values()))) / max(beta, 1.0)
