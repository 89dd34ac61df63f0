"""The pion masses against which the conversions of `flowgc plan` are fitted and tested, in a quarter of a core-hour.

tools/env python tools/pion_masses.py > tests/data/pion_masses.csv
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import flowgc_mpi as fg
from flowgc_mpi.fermions.critical import critical_mass

_BETAS = (1, 2, 4, 8, 16, 32)
_QUARK_MASSES = (0.05, 0.12, 0.3, 0.7, 1.5, 2.8)  # m/g
_HEAVIEST = 0.65  # a·m, which gives a·m_PS above 1
# The fermions, and the angle by which their mass is twisted.
_KINDS = (("wilson", 0), ("staggered", 0), ("twisted", 90), ("twisted", 45))


def points() -> Iterator[fg.Parameters]:
    """Lattices with m_PS·L of about 6 or more."""
    for beta, mass_over_g, (kind, degrees) in product(_BETAS, _QUARK_MASSES, _KINDS):
        mass, angle = mass_over_g / math.sqrt(beta), math.radians(degrees)
        if mass > _HEAVIEST or (degrees == 45 and beta not in (1, 4, 16)):
            continue
        pion = 2 * mass_over_g ** (2 / 3) / math.sqrt(beta)
        size = (max(16 * round(1 / pion), 32), max(8 * math.ceil(0.75 / pion), 16))
        m0 = round(mass * math.cos(angle) + (0 if kind == "staggered" else critical_mass(beta)), 5)
        mu = round(mass * math.sin(angle), 5) if degrees else None
        out = f"runs/pion_masses/{kind}{degrees}_beta{beta}_m{mass_over_g}"
        chain = {"algorithm": "sweep", "thermalize": 15, "steps": 40, "measure_every": 1, "sources": 2, "save_every": 0}
        yield fg.Parameters(size=size, beta=beta, fermions=kind, m0=m0, mu=mu, seed=1, out=out, **chain)


def main() -> None:
    print("fermions,beta,m0,mu,extent,m_ps,error")
    for p in points():
        if pion := fg.analyze(fg.run(p).out).get("m_ps"):
            row = (p.fermions, p.beta, p.m0, p.mu or 0, p.size[1], round(pion["value"], 4), round(pion["error"], 4))
            print(*row, sep=",", flush=True)


if __name__ == "__main__":
    main()
