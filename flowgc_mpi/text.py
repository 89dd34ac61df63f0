"""Read text files as editors on any system save them."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from itertools import takewhile
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError

UNREADABLE = "\ufffd"
_COMPRESSORS: tuple[tuple[bytes, Any], ...] = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma))
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _unpacked(path: Path, limit: int, name: object) -> bytes:
    """The file's bytes, from inside gzip, bzip2 or xz if need be. It is opened once, since it may be a pipe."""
    too_large = InputError(f"{name} is too large to be read as text: the limit is {limit / 2**20:g} MiB")
    try:
        with path.open("rb") as raw:
            opener = next((module.open for magic, module in _COMPRESSORS if raw.peek(6).startswith(magic)), None)
            if opener is None and path.stat().st_size > limit:
                raise too_large
            with opener(raw) if opener else raw as file:
                parts = [*takewhile(len, (file.read(1 << 20) for _ in range((limit >> 20) + 1)))]
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    if sum(map(len, parts)) > limit:
        raise too_large
    return b"".join(parts)


def read_text(path: Path, limit: int = 1 << 20, name: object = None) -> str:
    """The text with plain line ends. A byte of a legacy code page becomes UNREADABLE, since the page is unknown."""
    content = _unpacked(path, limit, name or path)
    encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[:200:2].count(0), content[1:200:2].count(0)
        encoding = "utf-8" if 4 * max(even, odd) <= len(content[:200]) else "utf-16-le" if odd > even else "utf-16-be"
    return re.sub("\r+\n?", "\n", content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a"))
