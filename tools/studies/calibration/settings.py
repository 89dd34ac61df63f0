"""What is calibrated. A new setting is a row of `SETTINGS`, and one of `RUNS` or `SAMPLES` if need be."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import flowgc_mpi
from studies.calibration.truths import DENSE, Exact, quenched

_COMMON = {"size": "24x8", "beta": 2.0, "m0": 0.1, "algorithm": "sweep", "thermalize": 30, "save_every": 0}
_COMMON |= {"measure_every": 2, "sources": 2, "replicas": 1}
_SIGNS = {"size": "16x8", "m0": -0.22, "flavours": 1}
_HMC = {"algorithm": "hmc", "md_steps": 4, "thermalize": 50, "measure_every": 1}
_FINE = {"size": "8x8", "beta": 3.0, "flavours": 0, "m0": None, "sources": 0, "measure_every": 8}
_LARGE = {"size": "192x192", "beta": 1.0, "m0": 0.0, "tiles": 4, "margin": 8, "square": 48, "measure_every": 1}
_DOMAIN_WALL = f"{Path(flowgc_mpi.__file__).parent}/starter/examples/domain_wall.py:domain_wall"
_STAGGERED = {"fermions": "staggered", "flavours": 1}
_SPARSE = {"size": "6x6", "beta": 6.0, "m0": 0.02, "domain": 5, "instantons": 1, "measure_every": 40}
_ORBITS = {"orbits": True, "measure_every": 1}

# The parameters of each run, where they differ from the common ones. `replicas` counts those of one ensemble.
_RUNS: dict[str, dict[str, Any]] = {
    "long": {"steps": 1000},
    "short": {"steps": 120},
    "stubs": {"steps": 8, "replicas": 8},
    "light": {"size": "24x12", "beta": 3.0, "m0": 0.0, "steps": 1000},
    "signs": _SIGNS | {"steps": 1000},
    "signs_gauge": _SIGNS | {"steps": 1500, "sources": 0, "measure_every": 1},
    "two_plus_one": {"m0": (0.1, 0.4), "flavours": (2, 1), "steps": 600, "momenta": 1},
    "hmc": _HMC | {"steps": 400},
    "slow_hmc": _HMC | _FINE | {"steps": 800, "md_steps": 3, "thermalize": 60},
    "fine": _FINE | {"steps": 400},
    "small": _ORBITS | {"size": "8x8", "steps": 1000, "sources": 1},
    "large": _LARGE | {"thermalize": 6, "steps": 1},
    "staggered": {"fermions": "staggered", "steps": 600, "momenta": 1},
    "small_staggered": _STAGGERED | {"size": "8x8", "m0": 0.05, "steps": 600},
    "twisted": {"fermions": "twisted", "m0": -0.1968, "mu": 0.2, "steps": 600},
    "small_twisted": {"fermions": "twisted", "size": "8x8", "m0": -0.1968, "mu": 0.1, "steps": 600},
    "domain_wall": {"fermions": _DOMAIN_WALL, "size": "8x8", "steps": 250, "sources": 1},
    "short_time": {"size": "4x12", "steps": 2000, "tune": False},  # each tuning would have a σ² of its own
    "sparse": _STAGGERED | _SPARSE | {"steps": 1600},
    "rare_signs": {"size": "5x7", "m0": -0.25, "flavours": 3, "steps": 1200, "measure_every": 4},
    "quenched_orbits": _FINE | _ORBITS | {"steps": 1000},
    "strided_orbits": _FINE | _ORBITS | {"size": "32x32", "beta": 2.0, "thermalize": 4, "steps": 100},
    "wilson_orbits": _ORBITS | {"size": "16x8", "beta": 4.0, "m0": 0.0, "steps": 300, "sources": 1},
    "staggered_orbits": _STAGGERED | _ORBITS | {"size": "8x8", "m0": 0.05, "steps": 300, "sources": 1},
    "signs_orbits": _ORBITS | {"size": "8x8", "m0": -0.25, "flavours": 1, "steps": 500, "sources": 1},
    "sparse_orbits": _STAGGERED | _SPARSE | {"orbits": True, "steps": 1600, "measure_every": 16},
}
RUNS = {name: _COMMON | values for name, values in _RUNS.items()}


class Samples(NamedTuple):
    """Exact pure-gauge draws at `beta` stand for a flow. They are reweighted to the theory of the run `small`."""

    beta: float
    count: int
    measured: bool = False


SAMPLES = {
    "good_flow_gauge": Samples(2.2, 1000),
    "good_flow": Samples(2.2, 1000, True),
    "fair_flow": Samples(1.9, 1000),
    "poor_flow": Samples(1.5, 1000),
}


class Setting(NamedTuple):
    """An ensemble takes its share of the replicas of each of the `runs`. The pool of the `truth` gives true values.

    A `sound` setting is one that should mostly get no warning. `options` go to `analyze`. The `exact` values, by the
    paths of their estimates, take the place of the pool's wherever they are more precise than one ensemble.
    """

    runs: tuple[str, ...]
    truth: tuple[str, ...]
    sound: bool
    options: dict[str, Any] | None = None
    exact: Exact | None = None


_TWO_FLAVOURS = ("long", "short", "stubs")


def _alone(run: str, sound: bool, exact: Exact | None = None, **options: Any) -> Setting:
    return Setting((run,), (run,), sound, options, exact)


SETTINGS = {
    "Two flavours": Setting(("long",), _TWO_FLAVOURS, True, {"theta": 0.5}),
    "Other fit ranges": Setting(("long",), _TWO_FLAVOURS, True, {"fit_range": (6, 9), "eta_fit_range": (5, 10)}),
    "Lighter quarks": _alone("light", True),
    "One flavour, the gauge field": _alone("signs_gauge", True),
    "One flavour, with quarks": _alone("signs", False),
    "2+1 flavours": _alone("two_plus_one", True),
    "Lopsided replicas": Setting(("long", "stubs"), _TWO_FLAVOURS, True),
    "HMC": Setting(("hmc",), _TWO_FLAVOURS, True),
    "Slow HMC": Setting(("slow_hmc",), ("fine",), False, exact=quenched(8, 3.0)),
    "Short runs": Setting(("short",), _TWO_FLAVOURS, False),
    "One large field": _alone("large", False),
    "Tiny replicas": Setting(("stubs",), _TWO_FLAVOURS, False),
    "A good flow, the gauge field": Setting(("good_flow_gauge",), ("small",), True, exact=DENSE["wilson"]),
    "A good flow, with quarks": Setting(("good_flow",), ("small",), False, exact=DENSE["wilson"]),
    "A fair flow": Setting(("fair_flow",), ("small",), False, exact=DENSE["wilson"]),
    "A poor flow": Setting(("poor_flow",), ("small",), False, exact=DENSE["wilson"]),
    "Staggered": _alone("staggered", True),
    "Staggered, 8×8": _alone("small_staggered", False, DENSE["staggered"]),
    "Twisted": _alone("twisted", True),
    "Twisted, 8×8": _alone("small_twisted", False, DENSE["twisted"]),
    "Domain walls": _alone("domain_wall", False, DENSE["domain wall"]),
    "A short time": _alone("short_time", False, DENSE["short time"]),
    "Sparse, light quarks": _alone("sparse", False, DENSE["light staggered"]),
    "Rare signs": _alone("rare_signs", False, DENSE["rare signs"]),
    "Orbits, quenched": _alone("quenched_orbits", True, quenched(8, 3.0, 2.0), theta=2.0),
    "Orbits with a stride": _alone("strided_orbits", False, quenched(32, 2.0, 0.5), theta=0.5),
    "Orbits, Wilson": _alone("wilson_orbits", False, theta=2.0),
    "Orbits, staggered": _alone("staggered_orbits", False, DENSE["staggered"], theta=2.0),
    "Orbits with signs": _alone("signs_orbits", False, DENSE["signs"], theta=2.0),
    "Orbits, sparse": _alone("sparse_orbits", False, DENSE["light staggered"], theta=2.0),
}
