"""Gauge fields as users hand them over: as a file, the folder of a run, or an array."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from flowgc_mpi.backend.adapters import on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parameters.declared import SIZE
from flowgc_mpi.parameters.options import converted, integer, switch
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage.export import Selection
from flowgc_mpi.storage.fields import FieldHeader
from flowgc_mpi.storage.foreign import links_from_array, read_links
from flowgc_mpi.storage.stacks import Hints


def make_hints(size: Any = None, index: Any = None, time_axis: Any = None, keep_order: Any = False) -> Hints:
    given = (("size", SIZE, size), ("index", integer(0), index), ("time_axis", integer(0, 1), time_axis))
    size, index, time_axis = (None if value is None else converted(name, kind, value) for name, kind, value in given)
    return Hints(size, index, time_axis, bool(keep_order) and converted("keep_order", switch, keep_order))


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def one_field(source: Any, hints: Hints) -> tuple[np.ndarray, FieldHeader]:
    """The angles of a file or an array, and what the file says of them."""
    if not is_path(source):
        array = on_host("the field", source)
        links = links_from_array("the array", array.astype(float) if array.dtype.kind in "iu" else array, hints)
        return links, FieldHeader((links.shape[1], links.shape[2]))
    if (path := path_of(source)).is_dir():
        raise InputError(f"{path} is a folder. measure_run measures the saved fields of a run.")
    return read_links(path, hints)


def load_links(
    path: str | os.PathLike[str],
    *,
    size: int | str | Pair | None = None,
    index: int | None = None,
    time_axis: int | None = None,
    keep_order: bool = False,
    thin: int = 1,
) -> np.ndarray:
    """The link angles (2, L0, L1) in a file of this code or another. Not collective.

    For the folder of a run, all its saved fields as (N, 2, L0, L1), replica by replica, or every `thin`-th of each.

    Args:
        path: a file, or the folder of a run
        size: the extents of a text file that is not square, time first
        index: which field of several, from 0
        time_axis: which direction of the file is time
        keep_order: whether to keep the file's index order, though another gives smoother fields
        thin: the distance between the fields that are taken from a run

    Example:
        >>> fields = flowgc_mpi.load_links("runs/first", thin=2)
    """
    source = path_of(path)
    hints = make_hints(size, index, time_axis, keep_order)
    thin = converted("thin", integer(1), thin)
    if source.is_dir():
        return Selection(source, hints, thin).array()
    if thin > 1:
        raise InputError(f"thin is for the folder of a run, and {source} is none")
    return read_links(source, hints)[0]
