"""The binary fields of Fabian2598/SchwingerModel: one record for each link, with μ = 0 as time."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.unpacking import PlainFile
from flowgc_mpi.text import read_bytes

MAGIC = bytes(12)  # the place of the first link
_RECORD = np.dtype([("x", "<i4"), ("t", "<i4"), ("mu", "<i4"), ("link", "<c16")])


def read_binary_fields(file: PlainFile) -> np.ndarray:
    """The complex links as [field][μ][t][x]. Fields may have been appended to the first."""
    content = read_bytes(file.path)
    records = np.frombuffer(content, _RECORD, len(content) // _RECORD.itemsize)
    place = tuple(records[name] for name in ("mu", "t", "x"))
    shape = (2, *(int(axis.max(initial=0)) + 1 for axis in place[1:]))
    per_field = 2 * shape[1] * shape[2]
    is_whole = len(content) % (per_field * _RECORD.itemsize) == 0 and place[0].max(initial=0) == 1
    if is_whole and min(axis.min() for axis in place) == 0:
        links = np.full((len(records) // per_field, *shape), np.nan, complex)
        links[(np.arange(len(records)) // per_field, *place)] = records["link"]
        return links
    raise InputError(
        f"{file.name} starts like a binary field of records (x, t, μ, Re U, Im U), but its {len(content)} bytes are "
        "not one record for each link of a lattice. Is it whole? If it holds bare numbers, read them with "
        "numpy.fromfile, and save them in their shape with numpy.save."
    )
