"""The gauge fields in arrays of angles or of complex links."""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Array, Choice, Contents, Wanted
from flowgc_mpi.storage.index_orders import KEEP_ORDER, IndexOrder, Sample, contest, fields_to_judge, settled_order
from flowgc_mpi.storage.layouts import Layout, could_be_fields, layout_of, pair_names, rivals_of
from flowgc_mpi.storage.stacks import Filling, Hints, Stack, oriented

LINKS = Wanted("links", "links", could_be_fields, lambda array: len(array.shape) == 3, needs_name=False)
_NUMBERS_AT_ONCE = 1 << 16
_CORNER_SIDES = {1: 32, 2: 16}  # of the corner by which a layout is judged, for one and two counting axes
_SMOOTH_BY_GAUGE = 0.35  # hot fields in an axial gauge reach nearly this plaquette in a wrong layout
_log = logging.getLogger("flowgc")


class _Block:
    """The fields of one array."""

    def __init__(self, array: Array, layout: Layout) -> None:
        self.array, self.layout = array, layout
        self.extents = tuple(array.shape[axis] for axis in layout.lists)
        self.is_complex = array.dtype.kind != "f" or layout.parts is not None

    def _boxes(self, first: int, last: int) -> Iterator[tuple[slice, ...]]:
        """Slices of the counting axes, which together hold these fields."""
        if len(self.extents) < 2:
            yield (slice(first, last),) * len(self.extents)
            return
        width = self.extents[1]
        while first < last:
            row, column = divmod(first, width)
            rows = 1 if column else max((last - first) // width, 1)
            columns = min(width - column, last - first)
            yield slice(row, row + rows), slice(column, column + columns)
            first += rows * columns

    def _box(self, box: tuple[slice, ...]) -> np.ndarray:
        lists, field, _, parts = self.layout
        chosen = dict(zip(lists, box, strict=True))
        values = self.array[tuple(chosen.get(axis, slice(0, n)) for axis, n in enumerate(self.array.shape))]
        if parts is not None:
            real, imaginary = values.transpose(parts, *lists, *field)
        elif names := pair_names(values.dtype):
            real, imaginary = (values[name].transpose(*lists, *field) for name in names)
        else:
            return np.ascontiguousarray(values.transpose(*lists, *field), complex if self.is_complex else float)
        return np.ascontiguousarray(np.stack([real, imaginary], -1), float).view(complex)

    def numbers(self, first: int, last: int) -> np.ndarray:
        """The angles or complex links, one field a row."""
        size = prod(self.layout.order.shape)
        return np.concatenate([self._box(box).reshape(-1, size) for box in self._boxes(first, last)])


def _is_link(numbers: np.ndarray) -> np.ndarray:
    return abs(abs(numbers) - 1) < 1.1e-4 if np.iscomplexobj(numbers) else np.isfinite(numbers)


def _angles(numbers: np.ndarray) -> np.ndarray:
    return np.angle(numbers) if np.iscomplexobj(numbers) else numbers


def _is_constant(numbers: np.ndarray) -> np.ndarray:
    return (numbers == numbers[:, :1]).all(axis=1) | np.isnan(numbers).all(axis=1)


def _fields_of_corner(corner: np.ndarray, layout: Layout) -> np.ndarray:
    order = layout.order._replace(shape=tuple(corner.shape[axis] for axis in layout.field))
    block = _Block(corner, layout._replace(order=order))
    numbers = block.numbers(0, prod(block.extents))
    return order.links(np.where(_is_link(numbers), _angles(numbers), 0))


def _settled_layout(name: object, array: Array, taken: Layout, rivals: list[Layout]) -> Layout:
    """The layout that the shape suggests, unless the plaquettes show that other axes count the fields."""
    if not rivals or not prod(array.shape):
        return taken
    corner = array[tuple(slice(0, min(extent, _CORNER_SIDES[len(taken.lists)])) for extent in array.shape)]
    fields = _fields_of_corner(corner, taken)
    contests = {rival: contest(fields, _fields_of_corner(corner, rival)) for rival in rivals}
    best = max(rivals, key=lambda rival: (contests[rival].is_certain, contests[rival].is_likely, contests[rival].rival))
    result = contests[best]
    comparison = (
        f"Read as {taken.words(taken.order)} its plaquette is about {result.taken:.2f}, and as "
        f"{best.words(best.order)} it is about {result.rival:.2f}."
    )
    # A slow chain in a smooth gauge is smooth along its steps too, so other extents need a far greater gain.
    ours, theirs = sorted(taken.order.extents), sorted(best.order.extents)
    is_as_plausible = ours == theirs or ours[0] == 2 < theirs[0]
    is_far_smoother = result.rival > 4 * result.taken
    is_clear = is_as_plausible or (is_far_smoother and result.rival > _SMOOTH_BY_GAUGE)
    if result.is_certain and is_clear and best.is_known:
        _log.warning("%s is read in the second of two index orders that its shape allows. %s", name, comparison)
        return best
    if result.is_certain and is_clear:
        axes = (*best.lists, *(best.field[axis] for axis in best.order.axes), *{best.parts} - {None})
        raise InputError(
            f"{name} seems to be in another index order. {comparison} Save array.transpose{axes} with numpy.save, "
            f"and give that file. {KEEP_ORDER}"
        )
    if result.is_likely and (is_as_plausible or is_far_smoother or 1 - result.rival < 0.4 * (1 - result.taken)):
        _log.warning("%s may be in another index order. %s The first is taken.", name, comparison)
    return taken


class ArrayStack(Stack):
    """The fields of one array, or of several that follow each other."""

    def __init__(
        self, name: object, contents: Contents, choice: Choice, hints: Hints, writers_time: int | None = None
    ) -> None:
        self._name, self._hints, self._words = name, hints, choice.words
        self._may_be_column_major = contents.may_be_column_major
        layouts: dict[tuple[int, ...], Layout] = {}
        self._blocks, has_rivals = [], False
        for array in choice.arrays.values():
            layout = layout_of(name, array, contents.is_reversed, contents.may_be_column_major)
            rivals = rivals_of(layout, array.shape, contents.is_reversed)
            has_rivals |= any(rival.is_known for rival in rivals)
            if array.shape not in layouts:
                layouts[array.shape] = layout if hints.keep_order else _settled_layout(name, array, layout, rivals)
            if layouts[array.shape].parts == layout.parts:
                layout = layouts[array.shape]
            self._blocks.append(_Block(array, layout))
        self.names, self.layouts = tuple(choice.arrays), layouts
        first = self._blocks[0]
        for key, block in zip(choice.arrays, self._blocks, strict=True):
            if (block.layout.order, block.is_complex) != (first.layout.order, first.is_complex):
                raise InputError(
                    f"{name} holds several arrays of mixed sizes or types: {first.array.dtype} {first.array.shape}, "
                    f"and {block.array.dtype} {block.array.shape}. Choose one as in {name}:{key}"
                )
        self.blocks = tuple(block.extents for block in self._blocks)
        self._starts = [0, *accumulate(map(prod, self.blocks))]
        self._suggested, self._is_assumed = first.layout.order, False
        # Complex links are the habit of the codes that put time last.
        self._writers_time = int(first.is_complex) if writers_time is None else writers_time
        self.notes = choice.notes
        is_plain = first.layout.parts is None and first.layout.lists in ((), (0,)) and not contents.is_reversed
        self.had_choice = len(contents.arrays) > 1 or not is_plain or has_rivals or 2 in first.layout.order.extents

    @property
    def count(self) -> int:
        return self._starts[-1]

    @property
    def _size(self) -> int:
        return prod(self._suggested.shape)

    def _numbers(self, first: int, last: int) -> np.ndarray:
        parts = []
        while first < last:
            block = bisect_right(self._starts, first) - 1
            start, end = self._starts[block], min(self._starts[block + 1], last)
            parts.append(self._blocks[block].numbers(first - start, end - start))
            first = end
        return np.concatenate(parts)

    def sample(self) -> Sample:
        """The last fields, which are the best thermalised, or if those were never written the ones before."""
        count, values = fields_to_judge(self._size // 2), np.empty((0, self._size))
        last = self.count
        while last > 0 and len(values) < count:
            numbers = self._numbers(max(last - count, 0), last)
            good = _angles(numbers[_is_link(numbers).all(axis=1) & ~_is_constant(numbers)])
            values = np.concatenate([good, values])
            last = last - count if len(good) else min(last - count, 3 * last // 4)
        return Sample(values[-count:], self._suggested, self._may_be_column_major)

    def assume(self, orders: Mapping[IndexOrder, IndexOrder], is_settled: bool) -> None:
        self._is_assumed = self._suggested in orders
        self._suggested = orders.get(self._suggested, self._suggested)
        if self._is_assumed and is_settled:
            self._order = self._suggested

    @cached_property
    def _order(self) -> IndexOrder:
        if self._hints.keep_order:
            return self._suggested
        return settled_order(self._name, self.sample(), doubts=not self._is_assumed)

    def account(self) -> str:
        block = self._blocks[0]
        kind = "complex links" if block.is_complex else "angles"
        shape = f" of shape {block.array.shape}" if len(self._blocks) == 1 else ""
        return f"{self._words or 'an array'}{shape}, as {kind} in the order {block.layout.words(self._order)}"

    def fillings(self, first: int, last: int) -> np.ndarray:
        """A field is half written if a gap follows, and it repeats its last number far more than the one before."""
        begin, end = max(first - 1, 0), min(last + 1, self.count)
        step = max(_NUMBERS_AT_ONCE // self._size, 1)
        fillings, blanks = np.empty(end - begin, int), np.empty(end - begin, int)
        for start in range(begin, end, step):
            numbers = self._numbers(start, min(start + step, end))
            place = slice(start - begin, start - begin + len(numbers))
            constant = np.where(_is_link(numbers[:, 0]), Filling.CONSTANT, Filling.UNWRITTEN)
            fillings[place] = np.where(_is_constant(numbers), constant, Filling.FIELD)
            blanks[place] = ((numbers == numbers[:, -1:]) | np.isnan(numbers)).sum(axis=1)
        is_field = fillings == Filling.FIELD
        is_torn = is_field[:-2] & is_field[1:-1] & ~is_field[2:] & (blanks[1:-1] > 1.1 * blanks[:-2] + self._size / 16)
        fillings[1:-1][is_torn] = Filling.UNWRITTEN
        return fillings[first - begin : last - begin]

    def read(self, first: int, last: int) -> np.ndarray:
        numbers = self._numbers(first, last)
        for good, problem in (
            (np.isfinite(numbers), "numbers that are not finite or were never written"),
            (_is_link(numbers), "complex numbers that are not U(1) links: their modulus is not 1"),
        ):
            if not good.all():
                place = f", in its field {first + good.all(axis=1).argmin()}" if self.blocks != ((),) else ""
                raise InputError(f"{self._name} holds {problem}{place}")
        return oriented(self._name, self._order.links(_angles(numbers)), self._writers_time, self._hints)


def stack_of_array(name: object, array: np.ndarray, hints: Hints, writers_time: int | None = None) -> ArrayStack:
    arrays: dict[str, Array] = {"": array}
    return ArrayStack(name, Contents(arrays), Choice(arrays, "", ()), hints, writers_time)
