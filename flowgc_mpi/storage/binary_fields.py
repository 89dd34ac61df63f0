"""The binary fields of Fabian2598/SchwingerModel: one record for each link, with μ = 0 as time."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.text import read_bytes

MAGIC = bytes(12)  # the place of the first link
_RECORD = np.dtype([("x", "<i4"), ("t", "<i4"), ("mu", "<i4"), ("link", "<c16")])


def read_binary_field(path: Path) -> np.ndarray:
    """The complex links as [μ][t][x]."""
    content = read_bytes(path)
    records = np.frombuffer(content, _RECORD, len(content) // _RECORD.itemsize)
    place = tuple(records[name] for name in ("mu", "t", "x"))
    shape = (2, *(int(axis.max(initial=0)) + 1 for axis in place[1:]))
    is_whole = 2 * shape[1] * shape[2] * _RECORD.itemsize == len(content) and place[0].max() == 1
    if is_whole and min(axis.min() for axis in place) == 0:
        links = np.full(shape, np.nan, complex)
        links[place] = records["link"]
        return links
    raise InputError(
        f"{path} starts like a binary field of records (x, t, μ, Re U, Im U), but its {len(content)} bytes are not "
        "one record for each link of a lattice. Is it whole?"
    )
