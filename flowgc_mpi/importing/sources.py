"""What is imported: the fields of many files in their natural order, and a list of ln q."""

from __future__ import annotations

import json
import logging
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.observables.batches import fields_at_once
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage.foreign import JUDGED, Hints, arrays_in, fields_in, named_array
from flowgc_mpi.storage.text_fields import LARGEST_TEXT
from flowgc_mpi.text import read_text


def _natural(path: Path) -> list[str | int]:
    """conf_9 comes before conf_10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path.absolute())))]


@contextmanager
def each_warning_once() -> Iterator[None]:
    """What is said of the first file holds for the rest."""
    log, said = logging.getLogger("flowgc"), set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.msg in said and record.msg != "%s"
        said.add(record.msg)
        return not known

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _reordering(paths: list[Path]) -> str:
    """Where the natural order overrules one that may be meant: that of names which differ by more than numbers."""
    for one, other in pairwise(paths):
        if _natural(one) > _natural(other) and _natural(one)[::2] != _natural(other)[::2]:
            return (
                f"files are taken in their natural order, so {other} comes before {one}. A list of ln q must have "
                "that order too."
            )
    return ""


class Sources:
    """`first` is the first of their `count` fields. `recorded` has the parameters in files of our own, as JSON."""

    def __init__(self, files: Sequence[str], hints: Hints) -> None:
        self._paths, self._hints = sorted(map(path_of, files), key=_natural), hints
        self.reordering = _reordering([path_of(file) for file in files])
        self.recorded: dict[str, Path] = {}
        self._starts = [0, *accumulate(map(self._count, self._paths))]
        self.count = self._starts[-1]
        named: dict[Path, Path] = {}
        for path in self._paths:
            if (other := named.setdefault(path.resolve(), path)) is not path:
                raise InputError(f"{path} is a duplicate: the same file is also given as {other}")
        self.first = self.field(0)
        self.size = (self.first.shape[1], self.first.shape[2])

    def _count(self, path: Path) -> int:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name its files, as in {path}/*")
        with fields_in(path, self._hints) as stack:
            if not stack.fields:
                raise InputError(f"{path} holds no field")
            if parameters := stack.attributes(0).get("parameters"):
                self.recorded.setdefault(parameters, path)
            return stack.fields

    def _place(self, number: int) -> tuple[int, int]:
        file = bisect_right(self._starts, number) - 1
        return file, number - self._starts[file]

    def name(self, number: int) -> str:
        file, index = self._place(number)
        is_alone = self._starts[file + 1] - self._starts[file] == 1
        return f"{self._paths[file]}" if is_alone else f"field {index} of {self._paths[file]}"

    def field(self, number: int) -> np.ndarray:
        file, index = self._place(number)
        with fields_in(self._paths[file], self._hints) as stack:
            first = max(min(index, stack.fields - JUDGED), 0)  # its neighbours help to judge its order and unit
            return stack.read(first, min(first + JUDGED, stack.fields))[index - first].copy()

    def have_log_q(self) -> bool:
        """Whether the first file has such a list beside its fields, or any is from a run that has one."""
        with arrays_in(self._paths[0]) as arrays:
            if arrays is not None:
                return any(re.fullmatch(r"(.*/)?(log|ln)_?q", name.lower()) for name in arrays)
        return any("log_q" in json.loads(parameters) for parameters in self.recorded)

    def batches(self) -> Iterator[np.ndarray]:
        """All the fields, as arrays (n, 2, L0, L1)."""
        count = fields_at_once(self.size[0] * self.size[1])
        for path in self._paths:
            with fields_in(path, self._hints) as stack:
                for first in range(0, stack.fields, count):
                    batch = stack.read(first, min(first + count, stack.fields))
                    if batch.shape[2:] != self.size:
                        raise InputError(
                            f"the fields have mixed sizes: {path} is {batch.shape[2]}x{batch.shape[3]}, and "
                            f"{self._paths[0]} is {self.size[0]}x{self.size[1]}"
                        )
                    yield batch


def _numbers_in_text(path: Path) -> np.ndarray:
    """Lines of words before the first number are a heading."""
    lines = [line.partition("#")[0].replace("−", "-") for line in read_text(path, LARGEST_TEXT).split("\n")]
    rows = [(number, words) for number, line in enumerate(lines, 1) if (words := re.findall(r'[^\s,;"]+', line))]
    values: list[float] = []
    for number, words in rows:
        try:
            values += [float(word.lower().replace("d", "e")) for word in words]
        except ValueError:
            if values or not words[0][0].isalpha():
                raise InputError(f"line {number} of {path} is no ln q: {lines[number - 1].strip()[:40]!r}") from None
        if len(words) > 1 and len(rows) > 1 and values:
            raise InputError(f"line {number} of {path} has {len(words)} numbers. Give one ln q a line, as in -12.5")
    return np.array(values)


def read_log_q(path: Path, count: int) -> np.ndarray:
    with arrays_in(path) as arrays:
        array = _numbers_in_text(path) if arrays is None else named_array(path, arrays, "log_q")
        shape = tuple(array.shape or ())
        if array.dtype.kind not in "fiu" or sum(extent > 1 for extent in shape) > 1:
            raise InputError(f"{path} holds {array.dtype} of shape {shape}, not a list of real numbers ln q")
        values = np.array(array[:] if shape else array[()], float).ravel()
    if len(values) != count:
        raise InputError(f"{path} has the wrong length: it holds {len(values)} values of ln q, for {count} fields")
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds a ln q that is not finite, for field {np.isfinite(values).argmin()}")
    return values
