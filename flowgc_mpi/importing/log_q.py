"""The list of ln q that comes with a flow's samples."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Array, Wanted, choose, whole
from flowgc_mpi.storage.arrays.formats import contents_of
from flowgc_mpi.storage.arrays.unpacking import PlainFile
from flowgc_mpi.storage.text_numbers import read_numbers, without_row_numbers

_log = logging.getLogger("flowgc")


def _is_list(array: Array) -> bool:
    return array.dtype.kind in "fiu" and sum(extent > 1 for extent in array.shape) <= 2


LOG_Q = Wanted("log_q", r"(log|ln)[_ ]?\(?q\)?", _is_list, lambda array: set(array.shape) <= {1}, needs_name=True)


def _in_text(file: PlainFile, count: int) -> np.ndarray:
    values, widths, lines = read_numbers(file, "should be one ln q, as in -12.5", LOG_Q.spellings)
    if len(widths) <= 1:
        return values
    if (widths == widths[0]).all():
        table = without_row_numbers(values.reshape(len(widths), -1))
        if table.shape[1] == 1 or table.size == count:
            return table
    line = int((widths > 1).argmax())
    raise InputError(
        f"line {lines[line]} of {file.name} has {widths[line]} numbers. Give one ln q a line, as in -12.5, or call "
        "its column log_q in a heading"
    )


def _in_arrays(file: PlainFile) -> list[np.ndarray] | None:
    with contents_of(file) as contents:
        if contents is None:
            return None
        choice = choose(file.name, contents, LOG_Q, file.array)
        for note in choice.notes:
            _log.warning("%s", note)
        for array in choice.arrays.values():
            if not _is_list(array):
                raise InputError(
                    f"{file.name} holds {array.dtype} of shape {array.shape}, not a list of real numbers ln q"
                )
        if len(contents.arrays) > 1:
            _log.info("%s: took ln q from %s", file.name, choice.words or "its one list")
        return [whole(array).astype(float) for array in choice.arrays.values()]


def _in_order_of_fields(name: object, table: np.ndarray, blocks: Sequence[tuple[int, ...]]) -> np.ndarray:
    """The values of a table whose rows and columns are those of the fields' arrays, or the other way round."""
    if len(set(blocks)) == 1 and len(blocks[0]) == 1:
        shape = (len(blocks), blocks[0][0])
    elif {block[1:] for block in blocks} == {blocks[0][1:]} and len(blocks[0]) == 2:
        shape = (sum(block[0] for block in blocks), blocks[0][1])
    else:
        shape = None
    if shape not in (table.shape, table.shape[::-1]):
        raise InputError(
            f"{name} holds ln q in the shape {table.shape}, which is not that of the fields. Give them as one list, "
            "in the order of the fields."
        )
    return (table if table.shape == shape else table.T).ravel()


def read_log_q(file: PlainFile, blocks: Sequence[tuple[int, ...]], kept: np.ndarray, needs_table: bool) -> np.ndarray:
    """The ln q of each place in the `blocks` of fields. The file may leave out the places that are not `kept`.

    With `needs_table`, the fields have no evident sequence that a list could follow.
    """
    count = sum(int(np.prod(block)) for block in blocks)
    parts = [np.squeeze(part) for part in _in_arrays(file) or [_in_text(file, count)]]
    if needs_table and any(part.ndim < 2 for part in parts):
        raise InputError(
            f"{file.name} holds ln q as one list, but two axes count the fields, and either may run faster. "
            f"Give ln q in the shape {blocks[0]}."
        )
    own_blocks = [[block] for block in blocks] if len(parts) == len(blocks) else [list(blocks)] * len(parts)
    values = np.concatenate(
        [
            _in_order_of_fields(file.name, part, own) if part.ndim == 2 else part.ravel()
            for part, own in zip(parts, own_blocks, strict=True)
        ]
    )
    if len(values) not in (count, len(kept)):
        raise InputError(
            f"{file.name} has the wrong length: it holds {len(values)} values of ln q, for {len(kept)} fields"
        )
    log_q = np.full(count, np.nan)
    log_q[kept] = values[kept] if len(values) == count else values
    if not (is_finite := np.isfinite(log_q[kept])).all():
        raise InputError(
            f"{file.name} holds a ln q that is not finite or was never written, for field {kept[is_finite.argmin()]}"
        )
    if len(kept) > 2 and not log_q[kept[-2:]].any() and np.count_nonzero(log_q[kept]) > len(kept) / 2:
        raise InputError(f"{file.name} ends in zeros, as if the ln q of the last fields had never been written")
    return log_q
