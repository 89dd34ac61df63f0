"""What `load_run` costs beyond reading its file."""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from tabulation import table

from flowgc_mpi import load_run
from flowgc_mpi.storage.history import History, write_history
from flowgc_mpi.tables import Series, SeriesKind
from flowgc_mpi.theory import Quarks

_FIELDS, _EXTENT = 10**5, 32


def _write(out: Path) -> None:
    random = np.random.default_rng(0).random
    steps = {"step": np.arange(1, _FIELDS + 1), "plaquette": random(_FIELDS)}
    shapes = {
        "correlators": dict.fromkeys(("pseudoscalar", "axial", "vector"), (_EXTENT,)),
        "loops": dict.fromkeys(("pseudoscalar_loops", "scalar_loops"), (_EXTENT,)),
        "condensate": {"condensate": ()},
    }
    quarks = Quarks((0.1,))
    series = [
        Series(
            SeriesKind(name, quarks), steps | {column: random((_FIELDS, *shape)) for column, shape in columns.items()}
        )
        for name, columns in shapes.items()
    ]
    parameters = {"size": [_EXTENT, _EXTENT], "beta": 2.0, "m0": 0.1, "algorithm": "sweep", "seed": 1}
    write_history(out / "history.h5", History({"parameters": json.dumps(parameters), "settings": "{}"}, steps, series))


def _with_h5py(out: Path) -> object:
    arrays = []
    with h5py.File(out / "history.h5") as file:
        file.visititems(lambda _, item: arrays.append(item[...]) if isinstance(item, h5py.Dataset) else None)
    return arrays


def _with_load_run(out: Path) -> object:
    run = load_run(out)
    return [run.values(name) for name in run.names]


def _seconds(read: Callable[[Path], object], out: Path) -> float:
    started = time.process_time()
    read(out)
    return time.process_time() - started


def reading(device: str) -> None:
    """load_run and all the values of 10⁵ measured fields, against h5py (10 seconds)."""
    readers = {"h5py": _with_h5py, "`load_run`, and `values` of every name": _with_load_run}
    with tempfile.TemporaryDirectory() as out:
        _write(Path(out))
        seconds = np.median([[_seconds(read, Path(out)) for read in readers.values()] for _ in range(3)], axis=0)
    print(table(["Reader", "CPU seconds"], [[name, f"{s:.2f}"] for name, s in zip(readers, seconds, strict=True)]))
