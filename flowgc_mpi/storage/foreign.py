"""Read gauge fields of this code or of another one, from a file or an array. Nothing here is collective."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import binary_fields, hdf5
from flowgc_mpi.storage.array_fields import LINKS, ArrayStack, stack_of_array
from flowgc_mpi.storage.arrays.contents import choose
from flowgc_mpi.storage.arrays.formats import contents_of
from flowgc_mpi.storage.arrays.unpacking import PlainFile, Unpacker
from flowgc_mpi.storage.fields import FieldHeader, read_field, read_header
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.stacks import Filling, Hints, Stack, oriented
from flowgc_mpi.storage.text_fields import TextStack
from flowgc_mpi.text import read_bytes

_log = logging.getLogger("flowgc")


class _OwnField(Stack):
    def __init__(self, file: PlainFile, hints: Hints) -> None:
        links, self._header = read_field(Communicator(), file.path)
        self._links = oriented(file.name, links, 0, hints)

    def read(self, first: int, last: int) -> np.ndarray:
        return self._links[None]

    def account(self) -> str:
        return "a field of flowgc"

    def header(self, number: int) -> FieldHeader:
        return self._header


class _OwnPack(Stack):
    def __init__(self, file: PlainFile, hints: Hints) -> None:
        self._name, self._hints, self._pack = file.name, hints, Pack.open(file.path)
        self._places = self._pack.filled()
        self.blocks = ((len(self._places),),)

    def read(self, first: int, last: int) -> np.ndarray:
        return oriented(self._name, self._pack.read(self._places[first:last]), 0, self._hints)

    def account(self) -> str:
        return "a pack of flowgc"

    def header(self, number: int) -> FieldHeader:
        return self._pack.header._replace(step=int(self._pack.steps[self._places[number]]))


def _own_stack(file: PlainFile, hints: Hints) -> Stack:
    with hdf5.reading(file.path) as opened:
        is_pack = "links" in opened and "checksum" in opened
    return _OwnPack(file, hints) if is_pack else _OwnField(file, hints)


@contextmanager
def fields_in(file: PlainFile, hints: Hints) -> Iterator[Stack]:
    """The fields of a file in any known format."""
    if hdf5.is_ours(file.path):
        yield _own_stack(file, hints)
        return
    with contents_of(file) as contents:
        if contents is not None:
            yield ArrayStack(file.name, contents, choose(file.name, contents, LINKS, file.array), hints)
        elif read_bytes(file.path, len(binary_fields.MAGIC)) == binary_fields.MAGIC:
            yield stack_of_array(file.name, binary_fields.read_binary_fields(file), hints, writers_time=0)
        else:
            yield TextStack(file, hints)


def _chosen(name: object, count: int, index: int | None) -> int:
    if index is None and count > 1:
        raise InputError(f"{name} holds {count} fields. Choose one with --index, from 0 to {count - 1}.")
    if (index or 0) >= count:
        raise InputError(f"{name} has no field number {index or 0}: it holds {count}")
    return index or 0


def _check_filling(name: object, stack: Stack, number: int) -> None:
    """A first field that is constant is a cold start. A later one may be meant, but seldom is."""
    filling = stack.fillings(number, number + 1)[0] if stack.count > 1 else Filling.FIELD
    if filling == Filling.UNWRITTEN:
        raise InputError(f"field {number} of {name} was never written, or only in part: it holds a fill value")
    if filling == Filling.CONSTANT and number:
        _log.warning("field %d of %s is all zeros or another constant, as if it was never written", number, name)


def _one_of(name: object, stack: Stack, hints: Hints) -> tuple[np.ndarray, FieldHeader]:
    for note in stack.notes:
        _log.warning("%s", note)
    number = _chosen(name, stack.count, hints.index)
    _check_filling(name, stack, number)
    links = stack.read(number, number + 1)[0]
    if stack.had_choice:
        which = f"field {number} of {stack.count}" if stack.count > 1 else "the field"
        _log.info("%s: took %s from %s", name, which, stack.account())
    return links, stack.header(number) or FieldHeader((links.shape[1], links.shape[2]))


def links_from_array(name: object, array: np.ndarray, hints: Hints) -> np.ndarray:
    """The angles (2, L0, L1) of an array of angles or complex links."""
    return _one_of(name, stack_of_array(name, array, hints), hints)[0]


def plain_field(path: Path, hints: Hints) -> FieldHeader | None:
    """The header of a single field of this code that the hints leave as it is. None for any other."""
    if path.is_file() and not hints.index and not hints.time_axis and hdf5.is_ours(path):
        with suppress(InputError):
            header = read_header(path)
            if header.checksum and hints.size in (None, header.size):
                return header
    return None


def read_links(path: Path, hints: Hints | None = None) -> tuple[np.ndarray, FieldHeader]:
    """The link angles (2, L0, L1) in a file of any known format, and what the file says of them."""
    hints = hints or Hints()
    with Unpacker() as unpacker, fields_in(unpacker.plain(path), hints) as stack:
        return _one_of(path, stack, hints)


def links_of_run(out: Path, links: np.ndarray, hints: Hints) -> np.ndarray:
    """Apply the hints for a single field to one of a run."""
    return oriented(out, links, 0, hints)
