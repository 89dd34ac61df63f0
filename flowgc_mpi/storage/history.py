"""Tables with one row for each step: the history of a run, and its measurements. Nothing here is collective."""

from __future__ import annotations

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.storage import atomic, hdf5

Table: TypeAlias = dict[str, np.ndarray]

MEASUREMENTS = "measurements"
_CHUNK_BYTES = 1 << 13


@dataclass(frozen=True)
class History:
    """`parameters` define the chain, and `settings` are what its thermalisation tuned."""

    parameters: dict[str, Any]
    settings: dict[str, Any]
    steps: Table
    measurements: Table


def _table(group: h5py.Group) -> Table:
    table = {name: dataset[...] for name, dataset in group.items() if isinstance(dataset, h5py.Dataset)}
    if len({len(column) for column in table.values()}) > 1:
        raise ValueError("its columns differ in length")
    return table


def read_history(path: Path) -> History:
    """Read all of a file, which checks HDF5's checksums of the data."""
    with hdf5.reading(path) as file:
        attributes, steps = hdf5.read_attributes(file), _table(file)
        measurements = _table(file[MEASUREMENTS]) if MEASUREMENTS in file else {}
        history = History(json.loads(attributes["parameters"]), json.loads(attributes["settings"]), steps, measurements)
    if steps and not np.array_equal(steps.get("step", ()), np.arange(1, 1 + len(next(iter(steps.values()))))):
        raise DamagedFileError(f"{path} is damaged: its steps do not count up from 1")
    return history


def as_table(rows: list[dict[str, Any]]) -> Table:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def _append(group: h5py.Group, table: Table, kept: int) -> None:
    for name, column in table.items():
        if name not in group:
            rest = column.shape[1:]
            chunks = (max(1, _CHUNK_BYTES // (8 * int(np.prod(rest)))), *rest)
            group.create_dataset(name, (0, *rest), column.dtype, maxshape=(None, *rest), chunks=chunks, fletcher32=True)
    for name, dataset in group.items():
        if isinstance(dataset, h5py.Dataset):
            added = table.get(name, ())
            dataset.resize(kept + len(added), axis=0)
            if len(added):
                dataset[kept:] = added


def extend_history(
    path: Path,
    attributes: Mapping[str, Any],
    steps: Table,
    measurements: Table,
    after: int | None,
    keep_previous: bool = False,
) -> None:
    """Replace the file by a copy that has its rows up to the step `after`, or all of them, and then the new ones."""
    columns = [*steps.values(), *measurements.values()]
    with atomic.writing(path) as partial:
        if path.exists():
            shutil.copyfile(path, partial)
        else:
            partial.write_bytes(hdf5.empty_file())
        atomic.reserve(partial, sum(2 * column.nbytes + 3 * _CHUNK_BYTES for column in columns) + hdf5.SLACK)
        with hdf5.open_partial(partial) as file:
            known, wanted = hdf5.read_attributes(file), hdf5.stamped(attributes)
            hdf5.write_attributes(file, {name: value for name, value in wanted.items() if known.get(name) != value})
            if steps:
                _append(file, steps, after or 0)
            if measurements or MEASUREMENTS in file:
                group = file.require_group(MEASUREMENTS)
                measured = group["step"][...] if "step" in group else np.zeros(0)
                _append(group, measurements, len(measured) if after is None else int((measured <= after).sum()))
    atomic.commit(path, keep_previous)
