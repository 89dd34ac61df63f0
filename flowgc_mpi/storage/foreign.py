"""Read a gauge field of this code or of another one, and export to .npy. Nothing here is collective."""

from __future__ import annotations

import io
import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_field
from flowgc_mpi.storage.text import read_bytes, read_text

_log = logging.getLogger("flowgc")


@dataclass(frozen=True)
class Hints:
    """What a file may not say: its extents (L0, L1), which of its fields is meant, and which of its μ is time."""

    size: Pair | None = None
    index: int | None = None
    time_axis: int | None = None


def is_native(path: Path) -> bool:
    return read_bytes(path, 4) == b"\x89HDF" or path.suffix == ".h5"


def _from_npy(path: Path, hints: Hints) -> tuple[np.ndarray, int]:
    """The field, and the direction that its layout calls time."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy array of numbers ({error}). Pickles are never loaded.") from None
    if array.dtype.kind not in "fc" or array.ndim not in (3, 4) or array.shape[-3] != 2 or array.size == 0:
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, "
            "not angles or complex links of shape (2, L, L) or (N, 2, L, L)"
        )
    fields = array if array.ndim == 4 else array[None]
    if hints.index is None and len(fields) > 1:
        raise InputError(f"{path} holds {len(fields)} fields. Choose one with --index, from 0 to {len(fields) - 1}.")
    if (hints.index or 0) >= len(fields):
        raise InputError(f"{path} has no field number {hints.index}: the last is number {len(fields) - 1}")
    field = fields[hints.index or 0]
    if array.dtype.kind == "f":
        return np.array(field, float), 0
    if not np.allclose(np.abs(field), 1, atol=1e-4):
        raise InputError(f"{path} holds complex numbers that are not U(1) links: their modulus is not 1")
    if hints.time_axis is None:
        _log.info("%s has complex links, read as [mu][x][t]: its last axis becomes direction 0 (see --time-axis)", path)
    return np.angle(np.array(field, complex)), 1


def _numbers(path: Path) -> list[list[float]]:
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            # Fortran writes exponents with a D, and word processors have a minus sign of their own.
            row = [float(word) for word in line.partition("#")[0].lower().replace("d", "e").replace("−", "-").split()]
        except ValueError:
            raise InputError(
                f"{path} is in no known format: line {number} is {line.strip()[:40]!r}, and a text field holds only "
                "numbers with a decimal point"
            ) from None
        if row:
            rows.append(row)
    return rows


def _from_text(path: Path, hints: Hints) -> np.ndarray:
    rows = _numbers(path)
    widths = [len(row) for row in rows]
    one_a_line = set(widths) == {1}
    if not one_a_line and not (widths[:1] == [1] and set(widths[1:]) == {2}):
        raise InputError(
            f"{path} is in no known format. "
            "A text field has one angle a line, or else the action and then two angles a line."
        )
    values = np.array(rows if one_a_line else rows[1:]).ravel()
    sites = len(values) // 2

    def arranged(size: Pair) -> np.ndarray:
        return values.reshape(*size, 2).transpose(2, 0, 1) if one_a_line else values.reshape(*size[::-1], 2).T

    if hints.size is not None:
        size = hints.size[::-1] if hints.time_axis == 1 else hints.size
        if 2 * size[0] * size[1] != len(values):
            raise InputError(
                f"{path} holds {len(values)} angles, and {size[0]}x{size[1]} needs {2 * size[0] * size[1]}"
            )
        return arranged(size)
    shapes = [(n, sites // n) for n in range(2, sites // 2 + 1) if sites % n == 0 and len(values) % 2 == 0]
    if not shapes or not np.isfinite(values).all():
        raise InputError(
            f"{path} holds {len(values)} numbers, which are not the finite angles of a lattice. Is it whole?"
        )
    # The file does not state its extents. Wrong ones scramble the plaquettes, which gives a rectangle away.
    order = {shape: float(np.cos(inner_plaquettes(arranged(shape))).mean()) for shape in shapes}
    best, square = max(shapes, key=order.__getitem__), (math.isqrt(sites),) * 2
    if square not in order or order[best] > order[square] + 4 / math.sqrt(sites):
        guess = best[::-1] if hints.time_axis == 1 else best
        raise InputError(
            f"{path} does not state its extents, and its {sites} sites do not form a square. "
            f"Give them with --size; {guess[0]}x{guess[1]} fits best."
        )
    return arranged(square)


def read_links(path: Path, hints: Hints | None = None) -> np.ndarray:
    """The link angles (2, L0, L1) in a file of any known format."""
    hints, time_axis = hints or Hints(), 0
    if is_native(path):
        links = read_field(Communicator(), path)[0]
    elif (magic := read_bytes(path, 6)) == b"\x93NUMPY":
        links, time_axis = _from_npy(path, hints)
    elif magic[:1] == b"\x80" or magic[:2] == b"PK":
        raise InputError(
            f"{path} is a pickle or an archive, and those are never loaded. Save the field with numpy.save."
        )
    else:
        links = _from_text(path, hints)
    if (time_axis if hints.time_axis is None else hints.time_axis) == 1:
        links = links[::-1].swapaxes(1, 2)
    if not np.isfinite(links).all():
        raise InputError(f"{path} holds angles that are not finite")
    if min(links.shape) < 2 or hints.size not in (None, links.shape[1:]):
        wanted = "x".join(map(str, hints.size)) if hints.size else "at least 2x2"
        raise InputError(f"{path} is a {links.shape[1]}x{links.shape[2]} field, not {wanted}")
    return np.ascontiguousarray(links)


def export_npy(sources: list[Path], target: Path, hints: Hints, stacked: bool) -> tuple[int, ...]:
    """Write the angles as (N, 2, L0, L1), or one field as (2, L0, L1). Returns the shape."""
    if target.exists():
        raise InputError(f"{target} exists already. Remove it, or choose another name.")
    first = read_links(sources[0], hints)
    shape, header = (len(sources), *first.shape) if stacked else first.shape, io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    same_size = Hints((first.shape[1], first.shape[2]), hints.index, hints.time_axis)
    with atomic.writing(target) as partial, partial.open("wb") as file:
        file.write(header.getvalue() + first.astype("<f8").tobytes())
        for source in sources[1:]:
            file.write(read_links(source, same_size).astype("<f8").tobytes())
    atomic.commit(target)
    return shape
