"""The format of a file, told by its content."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager, nullcontext

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays import matlab_files, numpy_files
from flowgc_mpi.storage.arrays.contents import Contents
from flowgc_mpi.storage.arrays.hdf5_files import hdf5_contents, is_hdf5
from flowgc_mpi.storage.arrays.safetensors_files import is_safetensors, safetensors_contents
from flowgc_mpi.storage.arrays.unpacking import PlainFile
from flowgc_mpi.text import read_bytes

_CONVERT = "Save its numbers with numpy.save, or in HDF5."
_NOT_READ = {
    rb"\x80[\x02-\x05]": f"a pickle. {numpy_files.NO_PICKLES}",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it, as in <(zstd -dc FILE).",
    rb"\x04\x22\x4d\x18": "compressed by LZ4. Unpack it, as in <(lz4 -dc FILE).",
    rb"7z\xbc\xaf|Rar!|.{257}ustar": "an archive of tar, 7-Zip or RAR. Unpack it, and give its files or their folder.",
    rb"Octave-1-|# Created by Octave": "in a format of Octave's own. Save it there with save -v7.",
    rb"7JL": "from Julia's Serialization, which only Julia reads. Save it there with JLD2 or HDF5.",
    rb"CDF[\x01\x02\x05]": "a classic NetCDF file. `nccopy -k nc4` makes an HDF5 file of it.",
    rb"PAR1|ARROW1": f"a table of Parquet or Arrow. {_CONVERT}",
    rb"\x45\x67\x89\xab": f"a LIME file. {_CONVERT}",
    rb"RD[XA][23]\n|X\n\0\0\0": f"a file of R. {_CONVERT}",
    rb"SIMPLE  =": f"a FITS file. {_CONVERT}",
    rb'\s*(\{\s*"|\[\s*\[)': f"JSON. {_CONVERT}",
}


def contents_of(file: PlainFile) -> AbstractContextManager[Contents | None]:
    """The contents of a file of arrays. None for a file that may be text."""
    start = read_bytes(file.path, 512)
    if start.startswith((numpy_files.MAGIC, *numpy_files.ARCHIVE_MAGIC)):
        return numpy_files.numpy_contents(file.name, file.path)
    if is_hdf5(file.path):
        return hdf5_contents(file.name, file.path)
    if start.startswith(matlab_files.MAGIC):
        return nullcontext(matlab_files.matlab_contents(file.name, file.path))
    if is_safetensors(start):
        return safetensors_contents(file.name, file.path)
    for magic, words in _NOT_READ.items():
        if re.match(magic, start, re.DOTALL):
            raise InputError(f"{file.name} is {words}")
    if file.name.suffix in (".h5", ".hdf5") and (not start or b"\0" in start):
        return hdf5_contents(file.name, file.path)  # which says what is wrong with it
    if file.array:
        raise InputError(f"{file.name} holds no named arrays, so it has none that is called {file.array}")
    return nullcontext()
