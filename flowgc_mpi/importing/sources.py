"""The fields of many files, numbered through in the order of the files."""

from __future__ import annotations

import logging
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import InputError
from flowgc_mpi.importing.log_q import LOG_Q
from flowgc_mpi.importing.names import files_meant
from flowgc_mpi.observables.batches import fields_at_once
from flowgc_mpi.storage.arrays.formats import contents_of
from flowgc_mpi.storage.arrays.unpacking import Unpacker
from flowgc_mpi.storage.foreign import fields_in
from flowgc_mpi.storage.index_orders import IndexOrder, Sample, fields_to_judge, settled_order
from flowgc_mpi.storage.layouts import Layout
from flowgc_mpi.storage.stacks import Filling, Hints, Stack

_log = logging.getLogger("flowgc")
_MOST_NOTES = 5


@contextmanager
def each_warning_once() -> Iterator[None]:
    """What is said of the first file holds for the rest."""
    said = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.msg in said and record.msg != "%s"
        said.add(record.msg)
        return not known

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)


class Sources:
    """The `count` places for fields in the files, each with its `Filling` in `fillings`.

    `blocks` has, for each array, the extents of the axes that count its fields. `file_starts` are the numbers of the
    files' first places. `recorded` has the definitions in files of our own. `layouts` has the meaning
    of the axes for each shape of an array.
    """

    def __init__(self, files: Sequence[str], hints: Hints, unpacker: Unpacker) -> None:
        self._hints, self._unpacker = hints, unpacker
        self._orders: dict[IndexOrder, IndexOrder] = {}
        self._paths: list[Path] = []
        self._paths, self.reordering = files_meant(files, unpacker, self._obstacle)
        self.recorded: dict[Path, ChainDefinition] = {}
        self.blocks: list[tuple[int, ...]] = []
        self._block_names: list[tuple[str, ...]] = []  # the folders, the file, the groups and the array
        self.layouts: dict[tuple[int, ...], Layout] = {}
        self.file_starts = [0]
        self.fillings = self._survey()
        self.count = self.file_starts[-1]
        if self.count > 1 and (self.fillings != Filling.FIELD).all():
            raise InputError(f"no field was ever written to {self._files()}: all are zeros or another fill value")
        self._settle_order()
        self._model = int((self.fillings == Filling.FIELD).argmax())
        links = self.field(self._model)
        self.size = (links.shape[1], links.shape[2])

    @contextmanager
    def _open(self, path: Path) -> Iterator[Stack]:
        with fields_in(self._unpacker.plain(path), self._hints) as stack:
            stack.assume(self._orders, is_settled=len(self._paths) == 1)
            yield stack

    def _obstacle(self, path: Path) -> str:
        if path.is_dir():
            return f"{path} is a folder itself. Give a pattern such as '{path}/*'."
        try:
            with self._open(path) as stack:
                stack.sample()
        except InputError as error:
            return str(error)
        return ""

    def _survey(self) -> np.ndarray:
        fillings = []
        notes: list[str] = []
        for path in self._paths:
            with self._open(path) as stack:
                if not stack.count:
                    raise InputError(f"{path} holds no field")
                if (header := stack.header(0)) and (definition := header.definition):
                    self.recorded[path] = definition
                self._check_layouts(path, stack)
                self.blocks += stack.blocks
                self._block_names += [(*path.absolute().parts, *name.split("/")) for name in stack.names]
                self.file_starts.append(self.file_starts[-1] + stack.count)
                fillings.append(stack.fillings(0, stack.count))
                notes += stack.notes
        for note in notes[:_MOST_NOTES]:
            _log.warning("%s", note)
        if len(notes) > _MOST_NOTES:
            _log.warning("%d more such warnings are not shown", len(notes) - _MOST_NOTES)
        return np.concatenate(fillings)

    def _check_layouts(self, path: Path, stack: Stack) -> None:
        for shape, layout in stack.layouts.items():
            if (
                earlier := self.layouts.setdefault(shape, layout)
            ).field != layout.field and earlier.parts == layout.parts:
                raise InputError(
                    f"the index order of the shape {shape} is in doubt: {path} seems to be "
                    f"{layout.words(layout.order)}, and the files before it {earlier.words(earlier.order)}. "
                    "Save the fields as [field][mu][x0][x1]."
                )

    def _settle_order(self) -> None:
        """Judge the index order by the last files together, since one small field does not show it."""
        pool: Sample | None = None
        for path in reversed(self._paths):
            with self._open(path) as stack:
                sample = stack.sample()
            if sample is None or (pool and sample.order != pool.order):
                break
            pool = pool._replace(values=np.concatenate([sample.values, pool.values])) if pool else sample
            if len(pool.values) >= fields_to_judge(pool.values.shape[1] // 2):
                break
        if pool and not self._hints.keep_order:
            name = self._paths[0] if len(self._paths) == 1 else f"{self._paths[-1]}, like the files before it,"
            self._orders[pool.order] = settled_order(name, pool)

    def _files(self) -> str:
        first, last, count = self._paths[0], self._paths[-1], len(self._paths)
        return f"{first}" if count == 1 else f"the {count} files {first} to {last}"

    def _place(self, number: int) -> tuple[int, int]:
        file = bisect_right(self.file_starts, number) - 1
        return file, number - self.file_starts[file]

    def parts(self, count: int) -> list[np.ndarray] | None:
        """The numbers of the places in each folder, file, group or array, if there are `count` of one of these."""
        starts, names = np.cumsum([0, *map(prod, self.blocks)]), self._block_names
        for depth in range(1, max(map(len, names)) + 1):
            cuts = [k for k in range(1, len(names)) if names[k][:depth] != names[k - 1][:depth]]
            if len(cuts) + 1 == count:
                return np.split(np.arange(self.count), starts[cuts])
        return None

    def account(self) -> str:
        """What is read, from where, and in which order."""
        path = self._paths[self._place(self._model)[0]]
        with self._open(path) as stack:
            source = stack.account() if len(self._paths) == 1 else f"in this order; from {path}, {stack.account()}"
        return f"{self._files()}{':' if len(self._paths) == 1 else ','} {source}"

    def name(self, number: int) -> str:
        file, index = self._place(number)
        is_alone = self.file_starts[file + 1] - self.file_starts[file] == 1
        return f"{self._paths[file]}" if is_alone else f"field {index} of {self._paths[file]}"

    def field(self, number: int) -> np.ndarray:
        file, index = self._place(number)
        with self._open(self._paths[file]) as stack:
            return stack.read(index, index + 1)[0]

    def have_log_q(self) -> bool:
        """Whether the first file has such a list beside its fields, or any is from a run that has one."""
        if self.recorded:
            return any(definition.is_sampled for definition in self.recorded.values())
        with contents_of(self._unpacker.plain(self._paths[0])) as contents:
            names = [*contents.arrays, *contents.aliases] if contents else []
        return any(re.fullmatch(f"(.*/)?({LOG_Q.spellings})", name, re.IGNORECASE) for name in names)

    def batches(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The fields of these ascending numbers, as pairs of some numbers and their fields (n, 2, L0, L1)."""
        count = fields_at_once(self.size[0] * self.size[1])
        of_files = np.split(numbers, np.searchsorted(numbers, self.file_starts[1:-1]))
        for path, start, wanted in zip(self._paths, self.file_starts, of_files, strict=False):
            with self._open(path) as stack:
                for stretch in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
                    for part in (stretch[first : first + count] for first in range(0, len(stretch), count)):
                        batch = stack.read(int(part[0]) - start, int(part[-1]) + 1 - start)
                        if batch.shape[2:] != self.size:
                            raise InputError(
                                f"the fields have mixed sizes: {path} is {batch.shape[2]}x{batch.shape[3]}, and "
                                f"{self.name(self._model)} is {self.size[0]}x{self.size[1]}"
                            )
                        yield part, batch
