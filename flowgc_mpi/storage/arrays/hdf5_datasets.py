"""One dataset of another program's HDF5 file.

HDF5 gives a fill value, and no error, for numbers that were never written or lie in a file that has gone. So the
places of a dataset's numbers are checked first, and what was never written is read as NaN.
"""

from __future__ import annotations

import importlib
import math
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.storage.arrays.contents import Slices

FAILURES = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)
_DEEPEST_NESTING = 8  # of virtual datasets; HDF5 crashes on one that is its own source


def open_foreign(path: Path) -> h5py.File:
    """The file, opened by its name, without which HDF5 finds none of the files that it refers to."""
    # A running writer holds the lock, and many cluster file systems have none.
    with suppress(OSError):
        return h5py.File(path, "r", locking=False)
    return h5py.File(path, "r")  # as this process may have opened it already


def missing_filter(dataset: h5py.Dataset) -> str:
    """Why this installation cannot unpack the dataset, or nothing."""
    creation = dataset.id.get_create_plist()
    for number, _, _, label in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # registers its filters
        if not h5py.h5z.filter_avail(number):
            called = f" ({label.decode(errors='replace').partition(';')[0]})" if label else ""
            return (
                f"is compressed by the HDF5 filter {number}{called}, which is not installed. "
                "`pip install hdf5plugin` brings the common ones."
            )
    return ""


def _prefixes(variable: str, folder: Path) -> list[Path]:
    given = os.environ.get(variable, "").replace("${ORIGIN}", str(folder))
    return [Path(prefix) for prefix in given.split(os.pathsep) if prefix]


def _source_file(dataset: h5py.Dataset, name: str) -> Path | None:
    """The file that HDF5 takes for a source of a virtual dataset, in HDF5's order of search."""
    own, source = Path(dataset.file.filename), Path(name.replace("%%", "%"))
    if name == ".":
        return own
    folders = [*_prefixes("HDF5_VDS_PREFIX", own.parent), own.parent, Path(), own.resolve().parent]
    absolute, relative = ([source], Path(source.name)) if source.is_absolute() else ([], source)
    return next((path for path in (*absolute, *(folder / relative for folder in folders)) if path.is_file()), None)


def _missing_source(dataset: h5py.Dataset, depth: int) -> str:
    if depth > _DEEPEST_NESTING:
        return "is its own source"
    for file_name, name in dict.fromkeys((one.file_name, one.dset_name) for one in dataset.virtual_sources()):
        if "%b" in file_name + name:  # a pattern, for as many sources as there are
            continue
        start = f"is virtual, and its source {name} in {'the same file' if file_name == '.' else file_name}"
        if (path := _source_file(dataset, file_name)) is None:
            return f"{start} is missing: there is no such file. Put it back beside the file that refers to it."
        try:
            with open_foreign(path) as file:
                source = file.get(name.replace("%%", "%"))
                problem = obstacle(source, depth + 1) if isinstance(source, h5py.Dataset) else "is missing."
        except FAILURES as error:
            problem = f"cannot be read ({error})"
        if problem:
            return problem if problem == "is its own source" and depth else f"{start} {problem}"
    return ""


def _missing_external(dataset: h5py.Dataset) -> str:
    folder = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()))
    needed = dataset.nbytes
    for name, offset, size in dataset.external:
        path, count = folder / name, min(size, needed)
        if count and (not path.is_file() or path.stat().st_size < offset + count):
            state = "too short" if path.is_file() else "missing"
            return f"keeps its numbers in the external file {name}, which is {state}."
        needed -= count
    return ""


def obstacle(dataset: h5py.Dataset, depth: int = 0) -> str:
    """Why the numbers of a dataset cannot be had, or nothing."""
    if dataset.is_virtual:
        return _missing_source(dataset, depth)
    return _missing_external(dataset) if dataset.external else missing_filter(dataset)


def _written_boxes(dataset: h5py.Dataset) -> np.ndarray | None:
    """The corners [box, first or beyond, axis] of the parts that have storage. None if all of the dataset has."""
    shape, boxes = dataset.shape, []
    if dataset.is_virtual:
        try:
            bounds = [source.vspace.get_select_bounds() for source in dataset.virtual_sources()]
        except FAILURES:  # a selection without an end
            return None
        boxes = [(first, np.add(last, 1)) for first, last in filter(None, bounds)]
        if any(max(beyond) > 2 * max(shape) for _, beyond in boxes):
            return None
    elif dataset.chunks:
        count = dataset.id.get_num_chunks()
        if count >= math.prod(-(-extent // chunk) for extent, chunk in zip(shape, dataset.chunks, strict=True)):
            return None
        chunks: list[h5py.h5d.StoreInfo] = []
        if hasattr(dataset.id, "chunk_iter"):  # newer, and linear in time
            dataset.id.chunk_iter(chunks.append)
        else:
            chunks = [dataset.id.get_chunk_info(number) for number in range(count)]
        boxes = [(chunk.chunk_offset, np.add(chunk.chunk_offset, dataset.chunks)) for chunk in chunks]
    elif dataset.external or dataset.id.get_storage_size():
        return None
    return np.array(boxes, int).reshape(len(boxes), 2, len(shape))


class Dataset:
    """A dataset as an `Array`. Elements that are small arrays themselves give further axes."""

    def __init__(self, name: str, dataset: h5py.Dataset) -> None:
        self._name, self._dataset = name, dataset
        self.shape: tuple[int, ...] = (*dataset.shape, *dataset.dtype.shape)
        self.dtype: np.dtype = dataset.dtype.base

    @cached_property
    def _boxes(self) -> np.ndarray | None:
        if problem := obstacle(self._dataset):
            raise InputError(f"{self._name} {problem}")
        return _written_boxes(self._dataset) if self._dataset.shape else None

    def _unwritten(self, slices: Slices, boxes: np.ndarray) -> np.ndarray:
        origin, shape = [part.start for part in slices], [part.stop - part.start for part in slices]
        inside = np.clip(boxes - origin, 0, shape)
        mask = np.ones(shape, bool)
        for first, beyond in inside[(inside[:, 1] > inside[:, 0]).all(axis=1)]:
            mask[tuple(map(slice, first, beyond))] = False
        return mask

    def __getitem__(self, slices: Slices) -> np.ndarray:
        outer, inner = slices[: self._dataset.ndim], slices[self._dataset.ndim :]
        try:
            boxes = self._boxes
            values = np.asarray(self._dataset[outer])
        except FAILURES as error:
            raise DamagedFileError(f"{self._name} is damaged ({error})") from None
        parts = [values[name] for name in self.dtype.names] if self.dtype.names else [values]
        for part in parts:
            if part.dtype.kind in "fc" and boxes is not None:
                part[self._unwritten(outer, boxes)] = np.nan
        return values[(slice(None),) * len(outer) + inner]
