"""Pipes and compressed files as plain files, in which a reader can seek and which can be read twice."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from flowgc_mpi.errors import InputError
from flowgc_mpi.text import read_bytes

_Opener = Callable[[Path, str], Any]
_COMPRESSORS: dict[bytes, _Opener] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class PlainFile(NamedTuple):
    name: Path  # as the user knows it
    path: Path  # where its plain bytes are
    array: str | None  # the NAME of FILE:NAME


def split_name(given: Path) -> tuple[Path, str | None]:
    """The parts of FILE:NAME. A file that really has a colon in its name keeps it."""
    text = str(given)
    if not os.path.lexists(text):
        for place in (place for place, letter in enumerate(text) if letter == ":"):
            if place and Path(text[:place]).exists() and not Path(text[:place]).is_dir():
                return Path(text[:place]), text[place + 1 :] or None
    return given, None


def is_pipe(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo() or path.is_char_device()


class Unpacker:
    """The temporary copies of one command. A pipe's stays to the end; of compressed files only the last one's does."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._pipes: dict[Path, Path] = {}
        self._unpacked: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _copy(self, name: Path, source: Path, opener: _Opener) -> Path:
        try:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="flowgc-"))
            copy = Path(tempfile.mkdtemp(dir=self._folder)) / name.name
            content: IO[bytes]
            with opener(source, "rb") as content, copy.open("wb") as target:
                shutil.copyfileobj(content, target)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            room = f". Does {tempfile.gettempdir()} have room for it? TMPDIR names another folder."
            raise InputError(f"cannot unpack {name}: {error}{room if getattr(error, 'errno', 0) else ''}") from None
        return copy

    def plain(self, given: Path) -> PlainFile:
        name, array = split_name(given)
        if name not in self._pipes and is_pipe(name):
            self._pipes[name] = self._copy(name, Path("/dev/stdin") if str(name) == "-" else name, open)
            if not self._pipes[name].stat().st_size:
                raise InputError(f"nothing came through the pipe {name}")
        path = self._pipes.get(name, name)
        start = read_bytes(path, 6)
        opener = next((opener for magic, opener in _COMPRESSORS.items() if start.startswith(magic)), None)
        if opener and name not in self._unpacked:
            for copy in self._unpacked.values():
                shutil.rmtree(copy.parent, ignore_errors=True)
            self._unpacked = {name: self._copy(name, path, opener)}
        return PlainFile(name, self._unpacked.get(name, path), array)
