"""The files history.h5 and measurements.h5. They are read and written whole. Nothing here is collective."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.fermions.select import record_of, recorded
from flowgc_mpi.records import TunedSettings
from flowgc_mpi.storage import atomic, hdf5
from flowgc_mpi.tables import Series, SeriesKind, Table, length, merged, select, stacked
from flowgc_mpi.theory import Quarks

_SERIES, _FORMAT_1 = "observables", "measurements"
# The columns of format 1's single table, by the observable that has them now.
_FORMAT_1_COLUMNS = {
    "wilson_loops": ("wilson_loops",),
    "condensate": ("condensate",),
    "correlators": ("pseudoscalar", "axial"),
}
_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class History:
    """The attributes `parameters`, which define the chain, and `settings`, which its thermalisation tuned, are JSON."""

    attributes: dict[str, Any]
    steps: Table = field(default_factory=dict)
    series: Sequence[Series] = ()

    @cached_property
    def definition(self) -> ChainDefinition:
        return ChainDefinition.from_json(json.loads(self.attributes["parameters"]))

    @property
    def settings(self) -> TunedSettings:
        return json.loads(self.attributes["settings"])

    @property
    def last_step(self) -> int:
        return length(self.steps)

    def until(self, step: int) -> History:
        series = merged(one.until(step) for one in self.series)
        return History(self.attributes, select(self.steps, slice(max(step, 0))), series)

    def extended(self, attributes: dict[str, Any], steps: Table, series: Sequence[Series]) -> History:
        return History(self.attributes | attributes, stacked([self.steps, steps]), merged([*self.series, *series]))


def _table(group: h5py.Group) -> Table:
    table = {name: dataset[...] for name, dataset in group.items() if isinstance(dataset, h5py.Dataset)}
    if len({len(column) for column in table.values()}) > 1:
        raise ValueError("its columns differ in length")
    return table


def _kind_from_json(name: str, text: str) -> SeriesKind:
    settings = json.loads(text)
    quarks = Quarks(tuple(settings["m0"]), settings["boundary"], recorded(settings)) if "m0" in settings else None
    others = (item for item in settings.items() if item[0] not in ("m0", "boundary", "fermions", "mu", "code"))
    return SeriesKind(name, quarks, frozenset(others), settings.get("code"))


def _settings_as_json(kind: SeriesKind) -> dict[str, Any]:
    _, quarks, others, code = kind
    settings = {"m0": list(quarks.masses), "boundary": quarks.boundary} | record_of(quarks.fermions) if quarks else {}
    return settings | dict(sorted(others)) | ({} if code is None else {"code": code})


def _format_1_kinds(definition: ChainDefinition) -> list[SeriesKind]:
    quarks = Quarks(definition.quarks.masses)
    return [SeriesKind(name, None if name == "wilson_loops" else quarks) for name in _FORMAT_1_COLUMNS]


def _read_series(file: h5py.File, attributes: dict[str, Any]) -> list[Series]:
    if _SERIES in file:
        described = [(hdf5.read_attributes(group), _table(group)) for group in file[_SERIES].values()]
        described.sort(key=lambda pair: pair[0]["number"])
        return [
            Series(_kind_from_json(about["name"], about["settings"]), table, about.get("chosen", 0.0))
            for about, table in described
        ]
    if _FORMAT_1 not in file:
        return []
    table = _table(file[_FORMAT_1])
    common = {"step": table["step"], "plaquette": table["wilson_loops"][:, 0, 0]}
    return [
        Series(kind, common | {column: table[column] for column in _FORMAT_1_COLUMNS[kind.name]})
        for kind in _format_1_kinds(History(attributes).definition)
    ]


def read_history(path: Path) -> History:
    """Read all of a file, which checks HDF5's checksums of the data."""
    with hdf5.reading(path) as file:
        attributes = hdf5.read_attributes(file)
        if "links" in file or "settings" not in attributes:
            raise ValueError("it holds no history")
        history = History(attributes, _table(file), _read_series(file, attributes))
    if history.steps and not np.array_equal(history.steps.get("step", ()), np.arange(1, history.last_step + 1)):
        raise DamagedFileError(f"{path} is damaged: its steps do not count up from 1")
    return history


def _write_table(group: h5py.Group, table: Table) -> None:
    for name, column in table.items():
        if column.size:
            rows = min(max(_CHUNK_BYTES // (column.itemsize * math.prod(column.shape[1:])), 1), len(column))
            group.create_dataset(name, data=column, chunks=(rows, *column.shape[1:]), fletcher32=True)
        else:
            group.create_dataset(name, data=column)


def _link_format_1_names(file: h5py.File, history: History, groups: list[h5py.Group]) -> None:
    """Give the columns that format 1 knew their names there too, as far as they have the steps of the correlators."""
    known = {
        series.kind.name: (series.table["step"], group)
        for series, group in zip(history.series, groups, strict=True)
        if series.kind in _format_1_kinds(history.definition)
    }
    if "correlators" in known:
        steps, correlators = known["correlators"]
        file[f"{_FORMAT_1}/step"] = correlators["step"]
        for name, (own_steps, group) in known.items():
            for column in _FORMAT_1_COLUMNS[name] if np.array_equal(own_steps, steps) else ():
                if column in group:
                    file[f"{_FORMAT_1}/{column}"] = group[column]


def write_history(path: Path, history: History, keep_previous: bool = False) -> None:
    """The file is made in memory, because HDF5 copes badly with a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=hdf5.LAYOUT) as file:
        settings = [_settings_as_json(series.kind) for series in history.series]
        hdf5.write_attributes(file, hdf5.stamped(history.attributes, settings=settings))
        _write_table(file, history.steps)
        groups, taken = [], []
        for number, series in enumerate(history.series):
            taken.append(re.sub(r"\W", "_", series.kind.name))
            repeat = taken.count(taken[-1])
            suffix = f".{repeat}" if repeat > 1 else ""
            groups.append(file.create_group(f"{_SERIES}/{taken[-1]}{suffix}"))
            about = {"name": series.kind.name, "settings": json.dumps(settings[number]), "number": number}
            hdf5.write_attributes(groups[-1], about | ({"chosen": series.chosen} if series.chosen else {}))
            _write_table(groups[-1], series.table)
        _link_format_1_names(file, history, groups)
    atomic.write_bytes(path, image.getbuffer(), keep_previous)
