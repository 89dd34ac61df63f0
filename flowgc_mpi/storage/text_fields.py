"""Gauge fields as text, as other codes write them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.storage.arrays.unpacking import PlainFile
from flowgc_mpi.storage.index_orders import IndexOrder, Sample, better_order, rectangles, refuse_degrees, refuse_order
from flowgc_mpi.storage.stacks import Hints, Stack, oriented
from flowgc_mpi.storage.text_numbers import read_numbers, without_row_numbers

_X_Y_MU, _Y_X_MU = (2, 0, 1), (2, 1, 0)
_ONE_A_FILE = "A text file holds one field: split it, or save the fields as one array with numpy.save."


class _Angles(NamedTuple):
    values: np.ndarray
    axes: tuple[int, ...]  # the order that files of this look have
    extents: Pair | None  # of x and y, if the file states them


def _angles(file: PlainFile) -> _Angles:
    numbers, widths, lines = read_numbers(file, "a text field holds only numbers")
    if not len(numbers):
        raise InputError(f"{file.name} is in no known format: it is empty, or holds no numbers")
    if not np.isfinite(numbers).all():
        raise InputError(f"{file.name} holds angles that are not finite")
    if len(widths) > 1 and (widths[1:] == widths[1]).all():
        head, rest = numbers[: widths[0]], numbers[widths[0] :]
        if len(head) == 2 and (head >= 2).all() and (head % 1 == 0).all() and widths[1] <= 2:
            if 2 * head.prod() == len(rest):
                return _Angles(rest, _X_Y_MU, (int(head[0]), int(head[1])))
            raise InputError(
                f"{file.name} starts with the extents {head[0]:g} and {head[1]:g}, which need {2 * head.prod():g} "
                f"angles, but {len(rest)} follow. Is it whole?"
            )
        if (widths[0], widths[1]) == (1, 2):  # the action comes first
            return _Angles(rest, _Y_X_MU, None)
        if widths[0] == widths[1] and (table := without_row_numbers(numbers.reshape(len(widths), -1))).shape[1] <= 2:
            if table.shape[1] == 2 and np.allclose(np.hypot(*table.T), 1, atol=1e-3):
                raise InputError(
                    f"{file.name} seems to hold the real and imaginary parts of complex links, and a text field holds "
                    "angles. Write arctan2(imaginary, real) instead."
                )
            return _Angles(table.ravel(), _X_Y_MU, None)
    odd = np.flatnonzero(widths[1:] != np.bincount(widths).argmax()) + 1
    where = f": line {lines[odd[0]]} has {widths[odd[0]]} numbers" if len(odd) else ""
    raise InputError(
        f"{file.name} is in no known format{where}. A text field has one or two angles a line, and may start with a "
        f"line that has its two extents, or the action. Is it whole? {_ONE_A_FILE}"
    )


def _refuse_several(name: object, values: np.ndarray, order: IndexOrder) -> None:
    """Fields that follow each other look like one long field, with rough seams where each closes on itself."""
    links = order.links(values)[0]
    links = links if order.axes[1] == 0 else links[::-1].swapaxes(1, 2)  # the slowest direction comes first
    length = links.shape[1]

    def seams(last: np.ndarray, following: np.ndarray) -> np.ndarray:
        return np.cos(inner_plaquettes(np.stack([links[:, last], links[:, following]], 2).swapaxes(0, 1)))

    for extent in (extent for extent in range(2, length // 2 + 1) if length % extent == 0):
        starts = np.arange(0, length, extent)
        gains = seams(starts + extent - 1, starts) - seams(starts + extent - 1, (starts + extent) % length)
        if gains.mean() > max(0.1, 5 / math.sqrt(gains.size)):
            raise InputError(f"{name} seems to hold {len(starts)} fields, one after another. {_ONE_A_FILE}")


def _order_of(name: object, angles: _Angles, hints: Hints) -> IndexOrder:
    size, time_axis = hints.size, int(hints.time_axis != 0)  # the size has time first, which is x or y
    values, axes, stated = angles.values[None], angles.axes, angles.extents

    def as_size(extents: Pair) -> str:
        return "x".join(map(str, extents[::-1] if time_axis else extents))

    sites = values.size // 2
    given = size and ((size[1], size[0]) if time_axis else size)
    if values.size % 2 or not rectangles(sites):
        raise InputError(f"{name} holds {values.size} numbers, which are not the angles of a lattice. Is it whole?")
    extents = stated or given or (math.isqrt(sites),) * 2
    taken = IndexOrder.of((extents[0], extents[1]), axes) if extents[0] * extents[1] == sites else None
    if given and taken is None:
        needed = 2 * given[0] * given[1]
        several = f". {_ONE_A_FILE}" if values.size % needed == 0 else ""
        raise InputError(f"{name} holds {values.size} angles, and {as_size(given)} needs {needed}{several}")
    if taken and hints.keep_order:
        return taken
    if taken:
        refuse_degrees(name, taken.links(values))
    better = better_order(values, taken)
    if (best := better or taken) and best.axes == axes:
        _refuse_several(name, values, best)
    if taken and not better:
        return taken
    if better and (better.axes != axes or stated):
        raise refuse_order(name, values, taken or IndexOrder.of(better.extents, axes), better)
    problem = f"does not fit the size {as_size(given)}" if given else "does not state its extents, and is no square"
    if better is None:
        raise InputError(f"{name} {problem}. Give them with --size, time first.")
    turned = given and given[::-1] == better.extents
    other_axis = f" With its other direction as time, --time-axis {1 - time_axis}, it has that size." if turned else ""
    raise InputError(f"{name} {problem}: with time first, --size {as_size(better.extents)} fits best.{other_axis}")


class TextStack(Stack):
    """The one field of a text file. Text is slow to read, and need not be read to be counted."""

    def __init__(self, file: PlainFile, hints: Hints) -> None:
        self._file, self._hints = file, hints

    @cached_property
    def _field(self) -> Sample:
        angles = _angles(self._file)
        order = _order_of(self._file.name, angles, self._hints)
        return Sample(angles.values[None], order)

    def sample(self) -> Sample:
        return self._field

    def read(self, first: int, last: int) -> np.ndarray:
        return oriented(self._file.name, self._field.order.links(self._field.values), 1, self._hints)

    def account(self) -> str:
        return f"text, as angles in the order {self._field.order.order()}"
