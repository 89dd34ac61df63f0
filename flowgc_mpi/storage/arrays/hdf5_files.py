"""The arrays of other programs' HDF5 files, among them MATLAB's -v7.3 and Julia's JLD and JLD2."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.storage.arrays.contents import Array, Contents
from flowgc_mpi.storage.arrays.hdf5_datasets import FAILURES, Dataset, open_foreign

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COLUMN_MAJOR_HEADERS = (b"MATLAB", b"HDF5-based Julia", b"Julia data file")
_BOOKKEEPING = ("#refs#", "#subsystem#", "_refs", "_types", "_creator", "_require")  # MATLAB's and Julia's groups


def is_hdf5(path: Path) -> bool:
    """Whether the signature stands at the start, or after a header of 512, 1024, … bytes."""
    with path.open("rb") as file:
        offset = 0
        while file.seek(offset) == offset and (found := file.read(len(_SIGNATURE))):
            if found == _SIGNATURE:
                return True
            offset = 2 * offset or 512
    return False


def _with_external_files_beside(dataset: h5py.Dataset) -> h5py.Dataset:
    """HDF5 looks for a dataset's raw files only in the working directory, unless it is told where."""
    file, name = dataset.file, dataset.name
    folder = Path(file.filename).absolute().parent
    if not all((folder / external).is_file() for external, _, _ in dataset.external):
        return dataset
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(folder))
    dataset.id.close()
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


class _Walk:
    """A walk through a file that follows every kind of link, and references."""

    def __init__(self, file_name: object) -> None:
        self._file_name = file_name
        self._names: dict[object, str] = {}  # of the objects that were met
        self.arrays: dict[str, Array] = {}
        self.aliases: dict[str, str] = {}
        self.unreadable: dict[str, str] = {}

    def group(self, group: h5py.Group, prefix: str = "") -> None:
        self._names[group.id] = prefix
        for key in group:
            if prefix or key not in _BOOKKEEPING:
                try:
                    self._item(f"{prefix}{key}", group[key])
                except FAILURES as error:
                    self.unreadable[f"{prefix}{key}"] = _why_lost(group.get(key, getlink=True), error)

    def _item(self, name: str, item: h5py.HLObject) -> None:
        if item.id in self._names:
            if self._names[item.id] in self.arrays:
                self.aliases[name] = self._names[item.id]
        elif isinstance(item, h5py.Group):
            self.group(item, f"{name}/")
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
                self._references(name, item)
            else:
                item = _with_external_files_beside(item) if item.external else item
                self._names[item.id] = name
                self.arrays[name] = Dataset(f"the array {name} of {self._file_name}", item)

    def _references(self, name: str, dataset: h5py.Dataset) -> None:
        """Take a cell array of MATLAB, or a vector of arrays of Julia. A rejected step may refer to an array again."""
        self._names[dataset.id] = name
        for number, reference in enumerate(dataset[...].ravel()):
            if reference:
                self._item(entry := f"{name}/{number}", dataset.file[reference])
                if entry in self.aliases:
                    self.arrays[entry] = self.arrays[self.aliases.pop(entry)]


def _why_lost(link: object, error: Exception) -> str:
    if isinstance(link, h5py.ExternalLink):
        return f"is an external link to {link.path} in {link.filename}, which is missing or cannot be opened."
    if isinstance(link, h5py.SoftLink):
        return f"is a soft link to {link.path}, which is missing."
    return f"cannot be read by h5py ({error}). Save it as a plain array of numbers."


@contextmanager
def hdf5_contents(name: object, path: Path) -> Iterator[Contents]:
    with ExitStack() as files:
        walk = _Walk(name)
        try:
            walk.group(files.enter_context(open_foreign(path)))
        except FAILURES as error:
            if "already open" in str(error) or "lock" in str(error).split():
                raise InputError(
                    f"{name} is marked as open for writing. If its writer has ended, `h5clear -s` removes the mark."
                ) from None
            raise DamagedFileError(f"{name} is damaged ({error})") from None
        with path.open("rb") as file:
            is_reversed = file.read(32).startswith(_COLUMN_MAJOR_HEADERS)
        yield Contents(walk.arrays, walk.unreadable, walk.aliases, is_reversed=is_reversed, may_be_column_major=True)
