"""What all HDF5 files of the project share: the format version, plain attributes, and errors that name the file."""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.storage.arrays.hdf5_datasets import FAILURES, missing_filter
from flowgc_mpi.version import VERSION

FORMAT_VERSION = 3
# A file gets the oldest format that says all of it. Format 3 has the layouts of 2, and keys that change their meaning.
_USUAL_FORMAT, _KEYS_OF_FORMAT_3 = 2, {"log_q", "fermions", "determinant"}
# From this layout on, HDF5 checksums all of its own metadata.
LAYOUT = ("v110", "v110")
SLACK = 1 << 16  # bytes reserved for that metadata
# Bytes. A larger buffer reads the neighbours of a narrow patch too. With none, a read may return only a part.
_READ_BUFFER = 64


def stamped(
    attributes: Mapping[str, Any], version: int = _USUAL_FORMAT, settings: Iterable[Mapping[str, Any]] = ()
) -> dict[str, Any]:
    """`settings` are those of the measurements in the file."""
    parameters = attributes.get("parameters", {})
    described = [json.loads(parameters) if isinstance(parameters, str) else parameters, *settings]
    if any(values.keys() & _KEYS_OF_FORMAT_3 for values in described):
        version = 3
    return {**attributes, "format_version": version, "version": VERSION}


def write_attributes(file: h5py.File, attributes: Mapping[str, Any]) -> None:
    """Strings get a fixed length, because those of variable length lie outside HDF5's checksums."""
    for name, value in attributes.items():
        if isinstance(value, str):
            encoded = value.encode("utf-8", "backslashreplace")
            file.attrs.create(name, encoded, dtype=h5py.string_dtype("utf-8", max(len(encoded), 1)))
        else:
            file.attrs[name] = value


def read_attributes(file: h5py.File) -> dict[str, Any]:
    values = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in values.items()}


def allocated_dataset(file: h5py.File, name: str, shape: tuple[int, ...], kind: str) -> h5py.Dataset:
    """A contiguous dataset whose place in the file is fixed at once, so that filling it changes nothing else."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, kind, dcpl=layout)


def require_known_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than the format {FORMAT_VERSION} of flowgc_mpi {VERSION}. "
            "Upgrade flowgc_mpi to read it."
        )


def _access() -> h5py.h5p.PropFAID:
    """The settings for `LAYOUT`, for the properties that `h5py.File` does not offer."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_libver_bounds(h5py.h5f.LIBVER_V110, h5py.h5f.LIBVER_V110)
    return access


def empty_file() -> bytes:
    image, access, creation = io.BytesIO(), _access(), h5py.h5p.create(h5py.h5p.FILE_CREATE)
    access.set_fileobj_driver(h5py.h5fd.fileobj_driver, image)
    creation.set_obj_track_times(False)  # older h5py would stamp the root, and equal fields would make unequal files
    h5py.File(h5py.h5f.create(repr(image).encode(), fcpl=creation, fapl=access)).close()
    return image.getvalue()


def open_partial(path: Path) -> h5py.File:
    """Open a file that no other process reads. Cluster file systems often lack the locks that HDF5 would take."""
    access = _access()
    access.set_file_locking(False, False)
    access.set_sieve_buf_size(0)  # or HDF5 would read and rewrite the 64 KB around each row of a narrow patch
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))


def is_ours(path: Path) -> bool:
    """Whether flowgc wrote the file. Another code may use one of our three marks, and damage may remove one."""
    with suppress(*FAILURES), path.open("rb") as handle:
        if handle.read(4) != b"\x89HDF":
            return False
        with h5py.File(handle, "r") as file:
            version, checksum, parameters = map(file.attrs.get, ("format_version", "checksum", "parameters"))
            is_stamped = isinstance(version, np.integer) and "version" in file.attrs
            has_checksum = isinstance(checksum, bytes) and re.fullmatch(b"[0-9a-f]{16}", checksum) is not None
            has_parameters = isinstance(parameters, bytes) and b'"algorithm"' in parameters
            return is_stamped + (has_checksum or {"checksum", "step"} <= file.keys()) + has_parameters >= 2
    return False


def _refuse_unknown_filters(path: Path, file: h5py.File) -> None:
    """A tool such as h5repack may have compressed a sound file."""
    if problem := file.visititems(lambda _, item: (isinstance(item, h5py.Dataset) and missing_filter(item)) or None):
        raise InputError(f"{path} {problem}")


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file of this project. Files are replaced and never changed, so reading needs no lock."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        # A Python file object keeps HDF5 from matching this handle with one that the caller has open.
        with path.open("rb", _READ_BUFFER) as handle, h5py.File(handle, "r") as file:
            if "format_version" not in file.attrs:
                raise DamagedFileError(f"{path} has no format_version: it is damaged, or was not written by flowgc")
            require_known_format(path, int(file.attrs["format_version"]))
            try:
                yield file
            except OSError:
                _refuse_unknown_filters(path, file)
                raise
    except PermissionError:
        raise InputError(f"cannot read {path}: permission denied") from None
    except FAILURES as error:
        raise DamagedFileError(f"{path} is damaged ({error})") from None
