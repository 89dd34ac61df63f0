"""The arrays of .npy and .npz files, read piece by piece, so that they may be larger than memory."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Array, Contents, Slices

MAGIC, ARCHIVE_MAGIC = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")
NO_PICKLES = "Pickles are never loaded. Save the field with numpy.save."
_FAILURES = (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
_LONGEST_DETOUR = 1 << 24  # bytes that may be read and not used


def _not_whole(name: object, error: Exception) -> InputError:
    return InputError(f"{name} is not a whole NumPy file of numbers ({error}). Save it again with numpy.save.")


class _StoredArray:
    """The array whose header comes next in an open file. Only a file of its own, and no member, `can_be_mapped`."""

    def __init__(self, name: object, file: IO[bytes], can_be_mapped: bool) -> None:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        self.shape, is_fortran, self.dtype = header(file)
        self._name, self._file, self._can_be_mapped = name, file, can_be_mapped
        self._start = file.tell()
        self.end = self._start + self.dtype.itemsize * math.prod(self.shape)
        faster = (self.shape[:axis] if is_fortran else self.shape[axis + 1 :] for axis in range(len(self.shape)))
        self._strides = tuple(self.dtype.itemsize * math.prod(extents) for extents in faster)

    def _bytes(self, offset: int, count: int) -> bytes:
        if not self._can_be_mapped:  # a member seeks by reading, and would take 16 MiB at once
            behind = self._file.tell() if self._file.tell() <= self._start + offset else 0
            for place in range(behind, self._start + offset, 1 << 18):
                self._file.seek(place)
        self._file.seek(self._start + offset)
        return self._file.read(count)

    @cached_property
    def _whole(self) -> np.ndarray:
        count = self.end - self._start
        data = np.memmap(self._file, "u1", "r", self._start, count) if self._can_be_mapped else self._bytes(0, count)
        return np.ndarray(self.shape, self.dtype, data, strides=self._strides)

    def __getitem__(self, slices: Slices) -> np.ndarray:
        shape = tuple(part.stop - part.start for part in slices)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        offset = sum(part.start * stride for part, stride in zip(slices, self._strides, strict=True))
        span = self.dtype.itemsize + sum((n - 1) * stride for n, stride in zip(shape, self._strides, strict=True))
        try:
            if span > 2 * self.dtype.itemsize * math.prod(shape) + _LONGEST_DETOUR:
                return np.array(self._whole[slices])
            return np.ndarray(shape, self.dtype, self._bytes(offset, span), strides=self._strides)
        except (*_FAILURES, TypeError) as error:
            raise _not_whole(self._name, error) from None


def _appended(name: object, file: IO[bytes], size: int, can_be_mapped: bool) -> tuple[list[Array], int]:
    """The arrays that follow each other in a file of so many bytes, and the number of bytes after the last."""
    arrays: list[Array] = []
    end = 0
    while end < size or not arrays:
        file.seek(end)
        try:
            array = _StoredArray(name, file, can_be_mapped)
            if array.dtype.hasobject:
                break
            if array.end > size:
                raise ValueError("it ends too early")
        except _FAILURES:
            if arrays:
                break
            raise
        arrays.append(array)
        end = array.end
    return arrays, size - end


def _trailing(name: object, count: int) -> tuple[str, ...]:
    note = f"{name} has {count} trailing bytes that are no whole array of numbers, and are left out. Was it cut short?"
    return (note,) if count else ()


def _of_npy(name: object, file: IO[bytes], size: int) -> Contents:
    arrays, rest = _appended(name, file, size, can_be_mapped=True)
    if not arrays:
        raise InputError(f"{name} holds Python objects. {NO_PICKLES}")
    return Contents({str(k): array for k, array in enumerate(arrays)}, notes=_trailing(name, rest), is_appended=True)


def _of_npz(name: object, archive: zipfile.ZipFile, files: ExitStack) -> Contents:
    members = archive.infolist()
    if any(member.filename.endswith(".pkl") for member in members):
        raise InputError(f"{name} is an archive of pickles, as torch.save writes it. {NO_PICKLES}")
    if not all(member.filename.endswith(".npy") or member.is_dir() for member in members):
        raise InputError(f"{name} is a zip archive, but none of NumPy's. Unpack it, and give its files.")
    if before := min((member.header_offset for member in members), default=0):
        raise InputError(
            f"{name} has {before} bytes before its last archive, as if numpy.savez had appended several arrays to one "
            "open file. NumPy reads only the last. Append with numpy.save, or write one file for each batch."
        )
    parts: dict[str, list[Array]] = {}
    notes: tuple[str, ...] = ()
    for member in (member for member in members if not member.is_dir()):
        found, rest = _appended(name, files.enter_context(archive.open(member)), member.file_size, can_be_mapped=False)
        parts.setdefault(member.filename[:-4], []).extend(found)
        notes += _trailing(f"{member.filename} in {name}", rest if found else 0)
    arrays = {
        key if len(found) == 1 else f"{key}/{number}": array
        for key, found in parts.items()
        for number, array in enumerate(found)
    }
    objects = {key: f"holds Python objects. {NO_PICKLES}" for key, found in parts.items() if not found}
    return Contents(arrays, objects, notes=notes)


@contextmanager
def numpy_contents(name: object, path: Path) -> Iterator[Contents]:
    with ExitStack() as files:
        try:
            file = files.enter_context(path.open("rb"))
            if file.read(len(MAGIC)) == MAGIC:
                contents = _of_npy(name, file, path.stat().st_size)
            else:
                contents = _of_npz(name, files.enter_context(zipfile.ZipFile(file)), files)
        except (*_FAILURES, RuntimeError) as error:
            raise _not_whole(name, error) from None
        yield contents
