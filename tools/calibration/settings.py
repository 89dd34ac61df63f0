"""What is calibrated. A new setting is a row of `SETTINGS`, and one of `RUNS` or `SAMPLES` if need be."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import flowgc_mpi

_COMMON = {"size": "24x8", "beta": 2.0, "m0": 0.1, "algorithm": "sweep", "thermalize": 30, "save_every": 0}
_COMMON |= {"measure_every": 2, "sources": 2, "replicas": 1}
_SIGNS = {"size": "16x8", "m0": -0.22, "flavours": 1}
_HMC = {"algorithm": "hmc", "md_steps": 4, "thermalize": 50, "measure_every": 1}
_FINE = {"size": "8x8", "beta": 3.0, "flavours": 0, "m0": None, "sources": 0, "measure_every": 8}
_LARGE = {"size": "192x192", "beta": 1.0, "m0": 0.0, "tiles": 4, "margin": 8, "square": 48, "measure_every": 1}
_DOMAIN_WALL = f"{Path(flowgc_mpi.__file__).parent}/starter/examples/domain_wall.py:domain_wall"
_STAGGERED = {"fermions": "staggered", "flavours": 1}
_SPARSE = {"size": "6x6", "beta": 6.0, "m0": 0.02, "domain": 5, "instantons": 1, "measure_every": 40}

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
    "small": {"size": "8x8", "steps": 1000, "measure_every": 1, "sources": 1},
    "large": _LARGE | {"thermalize": 6, "steps": 1},
    "staggered": {"fermions": "staggered", "steps": 600, "momenta": 1},
    "small_staggered": _STAGGERED | {"size": "8x8", "m0": 0.05, "steps": 600},
    "twisted": {"fermions": "twisted", "m0": -0.1968, "mu": 0.2, "steps": 600},
    "small_twisted": {"fermions": "twisted", "size": "8x8", "m0": -0.1968, "mu": 0.1, "steps": 600},
    "domain_wall": {"fermions": _DOMAIN_WALL, "size": "8x8", "steps": 250, "sources": 1},
    "short_time": {"size": "4x12", "steps": 1000},
    "sparse": _STAGGERED | _SPARSE | {"steps": 1600},
    "rare_signs": {"size": "5x7", "m0": -0.25, "flavours": 3, "steps": 1200, "measure_every": 4},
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

    A `sound` setting is one that should mostly get no warning. `options` go to `analyze`.
    """

    runs: tuple[str, ...]
    truth: tuple[str, ...]
    sound: bool
    options: dict[str, Any] | None = None


_TWO_FLAVOURS = ("long", "short", "stubs")
SETTINGS = {
    "Two flavours": Setting(("long",), _TWO_FLAVOURS, True, {"theta": 0.5}),
    "Other windows": Setting(("long",), _TWO_FLAVOURS, True, {"fit_range": (6, 9), "eta_fit_range": (5, 10)}),
    "Lighter quarks": Setting(("light",), ("light",), True),
    "One flavour, the gauge field": Setting(("signs_gauge",), ("signs_gauge",), True),
    "One flavour, with quarks": Setting(("signs",), ("signs",), False),
    "2+1 flavours": Setting(("two_plus_one",), ("two_plus_one",), True),
    "Lopsided replicas": Setting(("long", "stubs"), _TWO_FLAVOURS, True),
    "HMC": Setting(("hmc",), _TWO_FLAVOURS, True),
    "Slow HMC": Setting(("slow_hmc",), ("fine",), False),
    "Short runs": Setting(("short",), _TWO_FLAVOURS, False),
    "One large field": Setting(("large",), ("large",), False),
    "Tiny replicas": Setting(("stubs",), _TWO_FLAVOURS, False),
    "A good flow, the gauge field": Setting(("good_flow_gauge",), ("small",), True),
    "A good flow, with quarks": Setting(("good_flow",), ("small",), False),
    "A fair flow": Setting(("fair_flow",), ("small",), False),
    "A poor flow": Setting(("poor_flow",), ("small",), False),
}
