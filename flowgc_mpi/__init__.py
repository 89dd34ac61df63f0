"""Ensembles of the lattice Schwinger model. The names in `__all__` are the public API; see docs/api.md."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.version import VERSION

if TYPE_CHECKING:
    from flowgc_mpi.analysis.stored_run import load_run
    from flowgc_mpi.channels.operators import Channel, meson
    from flowgc_mpi.fermions.base import Fermions
    from flowgc_mpi.fermions.dirac import Dirac, log_det, overlap_index
    from flowgc_mpi.flows.base import Flow
    from flowgc_mpi.flows.tree import TreeFlow
    from flowgc_mpi.measurement.one_field import measure
    from flowgc_mpi.measurement.saved_fields import measure_run
    from flowgc_mpi.parameters.parameters import Parameters
    from flowgc_mpi.parameters.runfile import read_parameters
    from flowgc_mpi.parameters.training import TrainingParameters
    from flowgc_mpi.simulation.run import run
    from flowgc_mpi.storage.loading import load_links
    from flowgc_mpi.training.train import train
    from flowgc_mpi.views.json import analyze

__version__ = VERSION
__all__ = [
    "Channel",
    "Dirac",
    "Fermions",
    "Flow",
    "FlowgcError",
    "InputError",
    "Parameters",
    "TrainingParameters",
    "TreeFlow",
    "analyze",
    "load_links",
    "load_run",
    "log_det",
    "measure",
    "measure_run",
    "meson",
    "overlap_index",
    "read_parameters",
    "run",
    "train",
]

# Torch and pyerrors take seconds to load, so each name is imported when it is first used.
_HOMES = {
    "analysis.stored_run": ("load_run",),
    "views.json": ("analyze",),
    "channels.operators": ("Channel", "meson"),
    "fermions.base": ("Fermions",),
    "fermions.dirac": ("Dirac", "log_det", "overlap_index"),
    "flows.base": ("Flow",),
    "flows.tree": ("TreeFlow",),
    "measurement.one_field": ("measure",),
    "measurement.saved_fields": ("measure_run",),
    "storage.loading": ("load_links",),
    "parameters.parameters": ("Parameters",),
    "simulation.run": ("run",),
    "parameters.runfile": ("read_parameters",),
    "parameters.training": ("TrainingParameters",),
    "training.train": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
