"""Read a gauge field of this code or of another one, from a file or an array. Nothing here is collective."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import binary_fields, hdf5
from flowgc_mpi.storage.arrays import numpy_files
from flowgc_mpi.storage.fields import read_field, read_header
from flowgc_mpi.storage.index_orders import IndexOrder, better_order, refuse_degrees, refuse_order
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.text_fields import read_text_field
from flowgc_mpi.text import read_bytes

_log = logging.getLogger("flowgc")
JUDGED = 5  # fields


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
        links = links[..., ::-1, :, :].swapaxes(-1, -2)
    elif hints.time_axis is None and writers_time == 1:
        _log.warning(
            "%s is turned by a quarter, because codes that write this layout put time last. "
            "If its first direction is time, give --time-axis 0 (time_axis=0).",
            name,
        )
        x = -np.arange(links.shape[-2])
        links = np.stack([links[..., 1, :, :][..., x, :], -links[..., 0, :, :][..., x - 1, :]], -3).swapaxes(-1, -2)
    if hints.size not in (None, links.shape[-2:]):
        raise InputError(
            f"{name} is a {links.shape[-2]}x{links.shape[-1]} field, not {'x'.join(map(str, hints.size or ()))}"
        )
    return np.ascontiguousarray(links)


class Stack(NamedTuple):
    """The fields of a file or an array. `read(first, last)` gives those from first to last − 1 as (n, 2, L0, L1)."""

    fields: int
    read: Callable[[int, int], np.ndarray]
    attributes: Callable[[int], dict[str, Any]] = lambda _: {}  # of a field of this code


def _single(links: np.ndarray, attributes: dict[str, Any] | None = None) -> Stack:
    return Stack(1, lambda *_: links[None], lambda _: attributes or {})


def _judge(name: object, fields: np.ndarray, taken: IndexOrder) -> None:
    """Refuse degrees or another order, if most of the last few fields look so. One of many small ones may by chance."""
    refusals = []
    for values in (field.ravel() for field in fields[-JUDGED:]):
        try:
            refuse_degrees(name, taken.links(values))
            if better := better_order(values, taken):
                refusals.append(refuse_order(name, values, taken, *better))
        except InputError as error:
            refusals.append(error)
    if 2 * len(refusals) > min(len(fields), JUDGED):
        raise refusals[-1]


def _of_array(name: object, array: Any, hints: Hints, writers_time: int | None = None) -> Stack:
    """Of angles or complex links. The order and the unit are judged by the fields that are read first."""
    shape: tuple[int, ...] = tuple(array.shape or ())
    mu_first, mu_last = (len(shape) in (3, 4) and shape[place] == 2 for place in (-3, -1))
    if array.dtype.kind not in "fc" or not (mu_first or mu_last) or min(shape[-3:]) < 2:
        raise InputError(
            f"{name} holds {array.dtype} of shape {shape}, not angles or complex links of shape (2, L0, L1) or "
            "(L0, L1, 2), with extents of at least 2, or a list of such fields"
        )
    is_complex, is_list = array.dtype.kind == "c", len(shape) == 4
    taken = IndexOrder(shape[-3:], (0, 1, 2) if mu_first else (2, 0, 1))

    is_judged = False

    def read(first: int, last: int) -> np.ndarray:
        nonlocal is_judged
        fields = np.array(array[first:last] if is_list else array[:][None])

        def require(good: np.ndarray, problem: str) -> None:
            if not good.all():
                place = f", in its field {first + good.all(axis=(1, 2, 3)).argmin()}" if is_list else ""
                raise InputError(f"{name} holds {problem}{place}")

        require(np.isfinite(fields), "angles that are not finite")
        if is_complex:
            require(abs(abs(fields) - 1) < 1.1e-4, "complex numbers that are not U(1) links: their modulus is not 1")
        angles = np.angle(fields.astype(complex)) if is_complex else fields.astype(float)
        if not is_judged:
            _judge(name, angles, taken)
            is_judged = True
        # Complex links are the habit of the codes that put time last.
        time = int(is_complex) if writers_time is None else writers_time
        return _oriented(name, angles if mu_first else np.moveaxis(angles, 3, 1), time, hints)

    return Stack(shape[0] if is_list else 1, read)


def _one_of(name: object, stack: Stack, hints: Hints) -> tuple[np.ndarray, dict[str, Any]]:
    number = _chosen(name, stack.fields, hints.index)
    return stack.read(number, number + 1)[0], stack.attributes(number)


def links_from_array(name: object, array: Any, hints: Hints) -> np.ndarray:
    """The angles (2, L0, L1) of an array of angles or complex links. Only the chosen field of it is read."""
    return _one_of(name, _of_array(name, array, hints), hints)[0]


def named_array(path: Path, arrays: Mapping[str, Any], name: str) -> Any:
    if name in arrays or len(arrays) == 1:
        return arrays[name if name in arrays else next(iter(arrays))]
    raise InputError(f"{path} must hold one array, or one that is named {name}. It has: {', '.join(arrays) or 'none'}")


def _is_hdf5(path: Path) -> bool:
    return read_bytes(path, 4) == b"\x89HDF" or path.suffix == ".h5"


@contextmanager
def arrays_in(path: Path) -> Iterator[dict[str, Any] | None]:
    """Those of a NumPy or plain HDF5 file, by name. None for any other, and for one that is too damaged to tell."""
    with ExitStack() as files:
        arrays: dict[str, Any] | None = None
        if _is_hdf5(path):
            with suppress(OSError, KeyError, ValueError, RuntimeError, TypeError):
                file = files.enter_context(h5py.File(files.enter_context(path.open("rb"))))
                if not {"format_version", "checksum"} & file.attrs.keys():
                    items: dict[str, Any] = {}
                    file.visititems(items.__setitem__)
                    arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        elif read_bytes(path, 6).startswith(numpy_files.MAGICS):
            arrays = files.enter_context(numpy_files.numpy_arrays(path))
        elif read_bytes(path, 1) == b"\x80":
            raise InputError(f"{path} is a pickle. {numpy_files.NO_PICKLES}")
        try:
            yield arrays
        except OSError as error:
            raise DamagedFileError(f"{path} is damaged ({error})") from None


def _of_own_hdf5(path: Path, hints: Hints) -> Stack:
    with hdf5.reading(path) as file:
        is_pack = "links" in file and "checksum" in file
    if not is_pack:
        links, attributes = read_field(Communicator(), path)
        return _single(_oriented(path, links, 0, hints), attributes)
    pack = Pack.open(path)
    places = pack.filled()
    return Stack(
        len(places),
        lambda first, last: _oriented(path, pack.read(places[first:last]), 0, hints),
        lambda number: pack.attributes | {"step": int(pack.steps[places[number]])},
    )


@contextmanager
def fields_in(path: Path, hints: Hints) -> Iterator[Stack]:
    """Of a file in any known format."""
    with arrays_in(path) as arrays:
        if arrays is not None:
            yield _of_array(path, named_array(path, arrays, "links"), hints)
        elif _is_hdf5(path):
            yield _of_own_hdf5(path, hints)
        elif read_bytes(path, len(binary_fields.MAGIC)) == binary_fields.MAGIC:
            yield _of_array(path, binary_fields.read_binary_field(path), hints, writers_time=0)
        else:  # text is slow to read, and need not be read to be counted
            time_axis = int(hints.time_axis != 0)
            yield Stack(1, lambda *_: _oriented(path, read_text_field(path, hints.size, time_axis), 1, hints)[None])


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
    hints = hints or Hints()
    with fields_in(path, hints) as stack:
        return _one_of(path, stack, hints)


def links_of_run(out: Path, links: np.ndarray, hints: Hints) -> np.ndarray:
    """Apply the hints for a single field to one of a run."""
    return _oriented(out, links, 0, hints)
