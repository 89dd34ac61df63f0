"""The arrays of .npy and .npz files, read row by row, so that they may be larger than memory."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from flowgc_mpi.errors import InputError

MAGICS = (b"\x93NUMPY", b"PK")
NO_PICKLES = "Pickles are never loaded. Save the field with numpy.save."


class _Rows:
    """An array in C's order that can be sliced along its first axis."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self._start, self.shape, self.dtype = file, file.tell(), shape, dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last, _ = rows.indices(self.shape[0])
        size = self.dtype.itemsize * math.prod(self.shape[1:])
        self._file.seek(self._start + first * size)
        return np.frombuffer(self._file.read((last - first) * size), self.dtype).reshape(last - first, *self.shape[1:])


def _array(file: IO[bytes], size: int, path: Path | None = None) -> Any:
    """Of a file of so many bytes. One in Fortran's order is mapped if it has a path, and else read whole."""
    is_first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = header(file)
    if dtype.hasobject:
        return np.empty(0, object)
    if file.tell() + dtype.itemsize * math.prod(shape) > size:
        raise ValueError("it ends too early")
    if shape and not is_fortran:
        return _Rows(file, shape, dtype)
    file.seek(0)
    return np.load(path, mmap_mode="r", allow_pickle=False) if path else np.load(file, allow_pickle=False)


@contextmanager
def numpy_arrays(path: Path) -> Iterator[dict[str, Any]]:
    """By name. Each has a `shape` and a `dtype`, and can be sliced."""
    try:
        with ExitStack() as files:
            file = files.enter_context(path.open("rb"))
            is_archive = file.read(2) == b"PK"
            file.seek(0)
            if is_archive:
                archive = files.enter_context(zipfile.ZipFile(file))
                if not all(name.endswith(".npy") for name in archive.namelist()):
                    raise InputError(f"{path} is an archive, but none of NumPy's. {NO_PICKLES}")
                arrays = {
                    member.filename[:-4]: _array(files.enter_context(archive.open(member)), member.file_size)
                    for member in archive.infolist()
                }
            else:
                arrays = {"": _array(file, path.stat().st_size, path)}
            if arrays and all(array.dtype.hasobject for array in arrays.values()):
                raise ValueError("it holds Python objects")
            yield arrays
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy file of numbers ({error}). {NO_PICKLES}") from None
