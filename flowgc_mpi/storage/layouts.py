"""The meaning of the axes of an array of gauge fields."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Array
from flowgc_mpi.storage.index_orders import IndexOrder

_PART_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
_PROBED = 6  # entries along each axis


class Layout(NamedTuple):
    """The axes that count the fields, the three of one field, and the one for real and imaginary parts, if any."""

    lists: tuple[int, ...]
    field: tuple[int, ...]
    order: IndexOrder  # of the axes in `field`
    parts: int | None = None

    @property
    def is_known(self) -> bool:
        """Whether the fields are counted before their own axes or after them, as the manual has it."""
        return not any(self.field[0] < axis < self.field[-1] for axis in self.lists)

    @property
    def has_table_last(self) -> bool:
        """Whether two axes count the fields after their own, so that the writer may be column-major or not."""
        return len(self.lists) == 2 and self.lists[0] > self.field[-1]

    def words(self, order: IndexOrder) -> str:
        labels = dict(zip(self.field, order.labels(), strict=True)) | dict.fromkeys(self.lists, "field")
        labels |= {} if self.parts is None else {self.parts: "real or imaginary part"}
        return "".join(f"[{labels[axis]}]" for axis in sorted(labels))


def pair_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and the imaginary part, if the type is a pair of them."""
    names = {name.lower().strip("_"): name for name in dtype.names or () if dtype[name].kind == "f"}
    pairs = (pair for pair in _PART_NAMES if names.keys() == set(pair) and len(dtype.names or ()) == 2)
    return next(((names[real], names[imaginary]) for real, imaginary in pairs), None)


def _candidates(shape: tuple[int, ...], parts: int | None, is_reversed: bool) -> list[Layout]:
    """The layouts that the shape allows, the usual one first: fields are counted by the first axes, or by the last."""
    axes = tuple(axis for axis in range(len(shape)) if axis != parts)
    layouts = []
    for lists, field in ((axes[:-3], axes[-3:]), (axes[3:], axes[:3])) if 3 <= len(axes) <= 5 else ():
        extents = tuple(shape[axis] for axis in field)
        for places in ((0, 1, 2), (2, 0, 1)):
            if extents[places[0]] == 2 and min(extents) >= 2:
                order = IndexOrder(extents, places)
                layouts.append(Layout(lists, field, order.exchanged() if is_reversed else order, parts))
    return layouts


def _axes_of_two(array: Array) -> list[int]:
    return [axis for axis, extent in enumerate(array.shape) if extent == 2 and array.dtype.kind == "f"]


def could_be_fields(array: Array) -> bool:
    is_number = array.dtype.kind in "fc" or pair_names(array.dtype) is not None
    return is_number and any(_candidates(array.shape, parts, False) for parts in (None, *_axes_of_two(array)))


def _axis_of_parts(array: Array) -> int | None:
    """The axis along which the two numbers lie on the unit circle, as no angles do."""
    if not (axes := [axis for axis in _axes_of_two(array) if _candidates(array.shape, axis, False)]):
        return None
    corner = array[tuple(slice(0, min(extent, _PROBED)) for extent in array.shape)].astype(float)
    for axis in reversed(axes):
        moduli = np.hypot(*np.moveaxis(corner, axis, 0))
        written = moduli[moduli > 0]
        if len(written) and np.abs(written - 1).max() < 0.05:
            return axis
    return None


def rivals_of(taken: Layout, shape: tuple[int, ...], is_reversed: bool) -> list[Layout]:
    """The other layouts of this shape: the known ones, and those in which the counting axes part μ from the sites."""
    rivals = _candidates(shape, taken.parts, is_reversed)
    axes = tuple(sorted(taken.lists + taken.field))
    for field, places in (((axes[0], *axes[-2:]), (0, 1, 2)), ((*axes[:2], axes[-1]), (2, 0, 1))):
        order = IndexOrder(tuple(shape[axis] for axis in field), places)
        if order.shape[places[0]] == 2:
            rivals.append(Layout(tuple(axis for axis in axes if axis not in field), field, order, taken.parts))
    narrowest = min(*taken.order.extents, 3)  # an extent of 2 is far more often μ or a count
    return [rival for rival in rivals if rival.field != taken.field and min(rival.order.extents) >= narrowest]


def layout_of(name: object, array: Array, is_reversed: bool = False, may_be_column_major: bool = False) -> Layout:
    """The layout of an array. With `is_reversed`, the last of a field's axes is the writer's first."""
    if array.dtype.names and not pair_names(array.dtype):
        raise InputError(
            f"{name} holds a compound type of {', '.join(array.dtype.names)}. The parts of complex links must be "
            "called r and i, re and im, or real and imag. Or join them as real + 1j * imaginary, and save that array."
        )
    layouts = _candidates(array.shape, _axis_of_parts(array), is_reversed) if could_be_fields(array) else []
    if not layouts:
        raise InputError(
            f"{name} holds {array.dtype} of shape {array.shape}, not angles or complex links of shape (2, L0, L1) or "
            "(L0, L1, 2), with extents of at least 2, or a list of such fields, or chains of them"
        )
    # (L, L, 2, 2) is two fields of a column-major code rather than L fields of L×2 sites.
    wide = [layout for layout in layouts if min(layout.order.extents) > 2 and may_be_column_major]
    return (wide or layouts)[0]
