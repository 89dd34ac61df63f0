"""Gauge fields as text, as other codes write them."""

from __future__ import annotations

import math
import re
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.storage.index_orders import IndexOrder, better_order, rectangles, refuse_degrees, refuse_order
from flowgc_mpi.text import UNREADABLE, read_text

LARGEST_TEXT = 1 << 28  # bytes; that is enough for 2048²
_X_Y_MU, _Y_X_MU = (2, 0, 1), (2, 1, 0)


class _Numbers(NamedTuple):
    values: np.ndarray
    axes: tuple[int, ...]  # the order that files of this look have
    extents: Pair | None  # of x and y, if the file states them


def _parse(path: Path) -> tuple[np.ndarray, int, set[int]]:
    """All the numbers, how many of them the first line has, and how many the other lines have."""
    text = read_text(path, LARGEST_TEXT)
    numbers = array("d")
    first = 0
    widths = set()
    for line in re.finditer(r"[^\n]+", text):
        # Fortran writes exponents with a D, and word processors have a minus sign of their own.
        words = line[0].partition("#")[0].lower().replace("d", "e").replace("−", "-").split()
        try:
            numbers.extend(map(float, words))
        except ValueError:
            shown = line[0].strip()[:40]
            readable = UNREADABLE not in shown and shown.replace("\t", " ").isprintable()
            number = text.count("\n", 0, line.start()) + 1
            raise InputError(
                f"{path} is in no known format: line {number} is {repr(shown) if readable else 'not text'}, and a "
                "text field holds only numbers with a decimal point"
            ) from None
        if words and first:
            widths.add(len(words))
        first = first or len(words)
    return np.frombuffer(numbers), first, widths


def _numbers(path: Path) -> _Numbers:
    numbers, first, widths = _parse(path)
    head, rest = numbers[:first], numbers[first:]
    if not np.isfinite(numbers).all():
        raise InputError(f"{path} holds angles that are not finite")
    if widths in ({1}, {2}):
        if first == 2 and (head >= 2).all() and (head % 1 == 0).all() and 2 * head.prod() == len(rest):
            return _Numbers(rest, _X_Y_MU, (int(head[0]), int(head[1])))
        if (first, widths) == (1, {2}):  # the action comes first
            return _Numbers(rest, _Y_X_MU, None)
        if widths == {first}:
            return _Numbers(numbers, _X_Y_MU, None)
    raise InputError(
        f"{path} is in no known format. A text field has one or two angles a line, and may start with a line that has "
        "its two extents, or the action. Is it whole?"
    )


def read_text_field(path: Path, size: Pair | None, time_axis: int) -> np.ndarray:
    """The angles as [μ][x][y]. `size` has time first, and `time_axis` says whether that is x or y."""
    values, axes, stated = _numbers(path)

    def as_size(extents: Pair) -> str:
        return "x".join(map(str, extents[::-1] if time_axis else extents))

    sites = len(values) // 2
    given = size and ((size[1], size[0]) if time_axis else size)
    if len(values) % 2 or not rectangles(sites):
        raise InputError(f"{path} holds {len(values)} numbers, which are not the angles of a lattice. Is it whole?")
    extents = stated or given or (math.isqrt(sites),) * 2
    taken = IndexOrder.of((extents[0], extents[1]), axes) if extents[0] * extents[1] == sites else None
    if given and taken is None:
        raise InputError(f"{path} holds {len(values)} angles, and {as_size(given)} needs {2 * given[0] * given[1]}")
    if taken:
        refuse_degrees(path, taken.links(values))
    better, plaquette = better_order(values, taken) or (None, 0.0)
    if taken and not better:
        return taken.links(values)
    if better and (better.axes != axes or stated):
        raise refuse_order(path, values, taken or IndexOrder.of(better.extents, axes), better, plaquette)
    problem = f"does not fit the size {as_size(given)}" if given else "does not state its extents, and is no square"
    if better is None:
        raise InputError(f"{path} {problem}. Give them with --size, time first.")
    turned = given and given[::-1] == better.extents
    other_axis = f" With its other direction as time, --time-axis {1 - time_axis}, it has that size." if turned else ""
    raise InputError(f"{path} {problem}: with time first, --size {as_size(better.extents)} fits best.{other_axis}")
