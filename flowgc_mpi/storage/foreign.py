"""Read a gauge field of this code or of another one, from a file or an array. Nothing here is collective."""

from __future__ import annotations

import logging
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import hdf5
from flowgc_mpi.storage.fields import read_field, read_header
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.readings import Reading, better_reading, refuse_degrees, refuse_order
from flowgc_mpi.storage.text_fields import read_text_field
from flowgc_mpi.text import read_bytes

_log = logging.getLogger("flowgc")
_NO_PICKLES = "Pickles are never loaded. Save the field with numpy.save."


@dataclass(frozen=True)
class Hints:
    """What a file may not say: its extents (L0, L1), which of its fields is meant, and which of its μ is time."""

    size: Pair | None = None
    index: int | None = None
    time_axis: int | None = None


def _chosen(name: object, count: int, index: int | None) -> int:
    if index is None and count > 1:
        raise InputError(f"{name} holds {count} fields. Choose one with --index, from 0 to {count - 1}.")
    if (index or 0) >= count:
        raise InputError(f"{name} has no field number {index or 0}: it holds {count}")
    return index or 0


def _oriented(name: object, links: np.ndarray, writers_time: int, hints: Hints) -> np.ndarray:
    """Put time first. The writer's time gets there by a quarter turn, which keeps Q, and a named one by an exchange."""
    if hints.time_axis == 1:
        links = links[::-1].swapaxes(1, 2)
    elif hints.time_axis is None and writers_time == 1:
        _log.warning(
            "%s is turned by a quarter, because codes that write this layout put time last. "
            "If its first direction is time, give --time-axis 0 (time_axis=0).",
            name,
        )
        x = -np.arange(links.shape[1])
        links = np.stack([links[1, x].T, -links[0, x - 1].T])
    if hints.size not in (None, links.shape[1:]):
        raise InputError(
            f"{name} is a {links.shape[1]}x{links.shape[2]} field, not {'x'.join(map(str, hints.size or ()))}"
        )
    return np.ascontiguousarray(links)


def links_from_array(name: object, array: Any, hints: Hints) -> np.ndarray:
    """The angles (2, L0, L1) of an array of angles or complex links. Only the chosen field of it is read."""
    shape: tuple[int, ...] = tuple(array.shape or ())
    mu_first, mu_last = (len(shape) in (3, 4) and shape[place] == 2 for place in (-3, -1))
    if array.dtype.kind not in "fc" or not (mu_first or mu_last) or min(shape[-3:]) < 2:
        raise InputError(
            f"{name} holds {array.dtype} of shape {shape}, not angles or complex links of shape (2, L0, L1) or "
            "(L0, L1, 2), with extents of at least 2, or a list of such fields"
        )
    number = _chosen(name, shape[0] if len(shape) == 4 else 1, hints.index)
    field = np.array(array[number] if len(shape) == 4 else array[...])
    if not np.isfinite(field).all():
        raise InputError(f"{name} holds angles that are not finite")
    is_complex = field.dtype.kind == "c"
    if is_complex and not np.allclose(np.abs(field), 1, atol=1e-4):
        raise InputError(f"{name} holds complex numbers that are not U(1) links: their modulus is not 1")
    values = (np.angle(field.astype(complex)) if is_complex else field.astype(float)).ravel()
    taken = Reading(field.shape, (0, 1, 2) if mu_first else (2, 0, 1))
    refuse_degrees(name, taken.links(values))
    if better := better_reading(values, taken):
        raise refuse_order(name, values, taken, *better)
    # Complex links are the habit of the codes that put time last.
    return _oriented(name, taken.links(values), int(is_complex), hints)


def _the_links(path: Path, arrays: Mapping[str, Any]) -> Any:
    if "links" in arrays or len(arrays) == 1:
        return arrays["links" if "links" in arrays else next(iter(arrays))]
    raise InputError(f"{path} must hold one array, or one that is named links. It has: {', '.join(arrays) or 'none'}")


def _from_numpy(path: Path, hints: Hints, archive: bool) -> np.ndarray:
    try:
        if not archive:
            return links_from_array(path, np.load(path, mmap_mode="r", allow_pickle=False), hints)
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as arrays:
            if not all(member.endswith(".npy") for member in arrays.zip.namelist()):
                raise InputError(f"{path} is an archive, but none of NumPy's. {_NO_PICKLES}")
            return links_from_array(path, _the_links(path, arrays), hints)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy file of numbers ({error}). {_NO_PICKLES}") from None


def _from_plain_hdf5(path: Path, hints: Hints) -> np.ndarray | None:
    """None for a file of this code, and for one that is too damaged to tell."""
    with (
        suppress(OSError, KeyError, ValueError, RuntimeError, TypeError),
        path.open("rb") as handle,
        h5py.File(handle) as file,
    ):
        if not {"format_version", "checksum"} & file.attrs.keys():
            datasets: dict[str, Any] = {}
            file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
            return links_from_array(path, _the_links(path, datasets), hints)
    return None


def _from_own_hdf5(path: Path, hints: Hints) -> tuple[np.ndarray, dict[str, Any]]:
    with hdf5.reading(path) as file:
        is_pack = "links" in file and "checksum" in file
    if not is_pack:
        _chosen(path, 1, hints.index)
        return read_field(Communicator(), path)
    pack = Pack.open(path)
    place = pack.filled()[_chosen(path, len(pack.filled()), hints.index)]
    return pack.read(np.array([place]))[0], pack.attributes | {"step": int(pack.steps[place])}


def plain_field(path: Path, hints: Hints) -> tuple[Pair, dict[str, Any]] | None:
    """The extents and attributes of a single field of this code that the hints leave as it is. None for any other."""
    if path.is_file() and not hints.index and not hints.time_axis and read_bytes(path, 4) == b"\x89HDF":
        with suppress(InputError):
            size, attributes = read_header(path)
            if "checksum" in attributes and hints.size in (None, size):
                return size, attributes
    return None


def read_links(path: Path, hints: Hints | None = None) -> tuple[np.ndarray, dict[str, Any]]:
    """The link angles (2, L0, L1) in a file of any known format, and the attributes of a file of this code."""
    hints, magic = hints or Hints(), read_bytes(path, 6)
    if magic.startswith(b"\x89HDF") or path.suffix == ".h5":
        if (plain := _from_plain_hdf5(path, hints)) is not None:
            return plain, {}
        links, attributes = _from_own_hdf5(path, hints)
        return _oriented(path, links, 0, hints), attributes
    if magic.startswith((b"\x93NUMPY", b"PK")):
        return _from_numpy(path, hints, archive=magic.startswith(b"PK")), {}
    if magic.startswith(b"\x80"):
        raise InputError(f"{path} is a pickle. {_NO_PICKLES}")
    _chosen(path, 1, hints.index)
    return _oriented(path, read_text_field(path, hints.size, int(hints.time_axis != 0)), 1, hints), {}


def links_of_run(out: Path, links: np.ndarray, hints: Hints) -> np.ndarray:
    """Apply the hints for a single field to one of a run."""
    return _oriented(out, links, 0, hints)
