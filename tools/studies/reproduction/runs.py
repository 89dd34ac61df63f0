"""The runs of the reproduction, by name, and the published values with which they are compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import flowgc_mpi

SHIPPED = Path(flowgc_mpi.__file__).parent / "flows" / "models"

# arXiv:2201.02216. Table I: m0, and (value, error) of the plaquette, ⟨Q²⟩ and a·m_PS.
MASSES = {3.0: -0.082626, 6.0: -0.034249, 8.45: 0.0}
TABLE_I = {
    3.0: {"plaquette": (0.82705, 0.00012), "charge_squared": (67.6, 11.2), "m_ps": (0.2241, 0.0038)},
    6.0: {"plaquette": (0.91659, 0.00010), "charge_squared": (24.3, 2.4), "m_ps": (0.1649, 0.0023)},
    8.45: {"plaquette": (0.94084, 0.00007), "charge_squared": (21.9, 2.5), "m_ps": (0.1951, 0.0017)},
}
# Its supplement, for the three couplings: acceptance and σ² of each test.
LEVELS = {
    "level2": ((0.5487, 0.6482, 0.8294), (1.4384, 0.8325, 0.1857)),
    "level3": ((0.6826, 0.6940, 0.8441), (0.6688, 0.6190, 0.1546)),
    "level4": ((0.9713, 0.9235, 0.9727), (0.0052, 0.0369, 0.0046)),
    "gc2": ((0.0786, 0.1192, 0.3345), (12.3774, 9.7119, 3.7260)),
}
# Its δβ, by the level that uses it and the term that it multiplies.
SHIFTS = {
    (4, 3): (-2.0037, -2.0182, -2.0087),
    (4, 2): (1.0027, 1.0061, 1.0083),
    (4, 1): (-0.0003, 0.0008, 0.0004),
    (3, 2): (-1.1730, -1.3635, -1.3534),
    (3, 1): (-0.0006, 0.0149, 0.0125),
    (2, 1): (-0.2482, -0.3082, -0.2863),
}
# Nf = 2 on 64×12 at κ = 0.25, by β: the data of J. F. Nieto Castellanos's thesis (Fabian2598/ThesisJaime). ⟨Q²⟩ and
# the condensate are summed from its tables by sector. The first is good to 2 %, and the second to its last digit.
THESIS = {
    2.0: {
        "m_ps": (0.5959, 0.0007),
        "m_pcac": (0.1866, 0.0026),
        "charge_squared": (10.87, 0.22),
        "condensate": (0.9166, 0.0001),
    },
    4.0: {
        "m_ps": (0.3797, 0.0011),
        "m_pcac": (0.0991, 0.0015),
        "charge_squared": (3.30, 0.07),
        "condensate": (0.8692, 0.0001),
    },
}
# 16², β = 2, κ = 0.276: arXiv:2202.11712, quoted at second hand.
NEAR_CRITICAL = {"charge_squared": (0.992, 0.001), "condensate": (0.83307, 0.00005)}
# −m_c, from hep-lat/0510047.
CRITICAL = {1.0: 0.3204, 2.0: 0.1968, 4.0: 0.1033, 5.0: 0.0840}


def mass_at(beta: float) -> float:
    """The paper's mass, or one with the same (m0 − m_c)·√β as it has at β = 3 and 6."""
    return MASSES[beta] if beta in MASSES else round(0.0915 / math.sqrt(beta) - CRITICAL[beta], 4)


@dataclass(frozen=True)
class Campaign:
    """The quick one goes through the same code on small lattices with few steps. Its numbers mean nothing."""

    quick: bool

    @property
    def size(self) -> int:
        return 32 if self.quick else 128

    @property
    def scan_size(self) -> int:
        return 16 if self.quick else 64

    @property
    def scan_betas(self) -> tuple[float, ...]:
        return (2.0, 8.45) if self.quick else (1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.45)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (16, 32, 48) if self.quick else (32, 64, 96, 128)

    @property
    def heavier(self) -> tuple[float, ...]:
        """What the mass scan adds to m0."""
        return (0.1,) if self.quick else (-0.015, 0.03, 0.07, 0.15)

    def runs(self) -> dict[str, dict[str, Any]]:
        """The parameters of each run, with the longest runs first."""
        runs: dict[str, dict[str, Any]] = {}

        def add(name: str, size: Any, beta: float, thermalize: int, steps: int, **more: Any) -> None:
            values = {"size": size, "beta": beta, "thermalize": thermalize, "steps": steps, "save_every": 0}
            values |= {"algorithm": "flowgc"} | more
            values |= {} if {"m0", "kappa"} & more.keys() else {"m0": mass_at(beta)}
            values |= {"hmc_acceptance": 0.94}
            values |= {"block": 8} if size == 16 else {}
            if self.quick:
                values |= {"thermalize": 4, "steps": 16} | (
                    {"measure_every": 2, "sources": 1} if "measure_every" in more else {}
                )
            runs[name] = values

        for beta in MASSES:
            add(f"flowgc_{beta:g}", self.size, beta, 400, 6000, measure_every=30)
        for beta in MASSES:
            add(f"sweep_{beta:g}", self.size, beta, 40, 1000, algorithm="sweep")
        add("large", 32 if self.quick else 512, 8.45, 6, 60, algorithm="sweep")
        # Half the lattice spacing of β = 8.45, with the m0 that halves the PCAC mass.
        add("fine", 32 if self.quick else 256, 33.8, 20, 300, algorithm="sweep", m0=0.0102, domain=16, measure_every=10)
        for beta in (3.0, 8.45):
            add(f"hmc_{beta:g}", self.size, beta, 20, 150, algorithm="hmc")
        for algorithm, steps in (("flowgc", 30000), ("sweep", 30000), ("hmc", 4000)):
            add(f"critical_{algorithm}", 16, 2.0, 200, steps, algorithm=algorithm, kappa=0.276)
        for beta in self.scan_betas:
            add(f"scan_hmc_{beta:g}", self.scan_size, beta, 40, 700 if beta >= 6 else 200, algorithm="hmc")
            add(f"scan_flowgc_{beta:g}", self.scan_size, beta, 200, 1500)
        for beta in MASSES:
            add(
                f"tiled_{beta:g}",
                self.size,
                beta,
                30,
                300,
                algorithm="sweep",
                tiles=(2, 1),
                margin=8 if self.quick else 16,
            )
            add(f"gc2_{beta:g}", self.size, beta, 100, 500, algorithm="gc2")
            add(f"short_gc2_{beta:g}", self.size, beta, 100, 500, algorithm="gc2", trajectory_length=0.15)
        for beta, size in product((3.0, 8.45), self.sizes):
            if size != self.size:
                add(f"volume_gc2_{beta:g}_{size}", size, beta, 100, 500, algorithm="gc2")
            for block in (8, 16, 32):
                if size % (2 * block) == 0 and (size, block) != (self.size, 16):
                    add(f"volume_{block}_{beta:g}_{size}", size, beta, 100, 400, block=block)
        for beta, shift in product(MASSES, self.heavier):
            add(
                f"mass_{beta:g}_{shift:g}",
                self.scan_size,
                beta,
                100,
                1000,
                m0=round(MASSES[beta] + shift, 6),
                measure_every=20,
            )
        measured = {"algorithm": "sweep", "measure_every": 1, "replicas": 2 if self.quick else 16}
        for beta in THESIS:
            add(f"thesis_{beta:g}", (64, 12), beta, 60, 600, kappa=0.25, domain=6, sources=8, **measured)
        add("condensate", 16, 2.0, 100, 9000, kappa=0.276, sources=1, instantons=2, **measured)
        # A model for β = 6.29 is rejected so often at 8.45 that only a part of the domains is renewed.
        model = str(SHIPPED / "l8_beta6.29.safetensors")
        add("partial", self.scan_size, 8.45, 20, 300, flow=model, n1=4, tune=False)
        return runs
